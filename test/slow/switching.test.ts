import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, it, onTestFinished } from 'vitest';
import { findServer } from '../../src/server/control/client.js';
import { ENGINE_SETTINGS } from '../../src/engine/settings.js';
import { POLICIES } from '../../src/policy/registry.js';
import { startNbdServer } from '../../src/frontend/nbd/server.js';
import { bytesOf, connect, DATA, DATA_AT, expectData, MIB, until } from '../appliance/fixtures.js';
import { sparseFile } from '../support/loop-device.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';
import { makeCache, serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';

const MODES = ENGINE_SETTINGS.mode.type.placeholder.split('|');

/** Two connections write and verify a range each until they are told to stop. */
function startFio(uri) {
  const job =
    '--rw=randwrite --bsrange=512-64k --iodepth=8 --size=8M --offset_increment=8M --numjobs=2 --rate_iops=1000';
  const verify =
    '--verify=crc32c --verify_backlog=64 --verify_fatal=1 --verify_state_save=0 --time_based --runtime=500';
  const args = `--name=load --ioengine=nbd --uri=${uri} --thread --group_reporting --output-format=json ${job} ${verify}`;
  const fio = spawn('fio', args.split(' '), { cwd: scratchFolder() });
  onTestFinished(() => void fio.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) fio[name].on('data', (text) => (output[name] += text));
  const result = once(fio, 'close').then(() => ({
    ...JSON.parse(output.stdout.slice(output.stdout.indexOf('{\n'))).jobs[0],
    stderr: output.stderr,
  }));
  return { result, isRunning: () => fio.exitCode === null, stop: () => (fio.kill('SIGINT'), result) };
}

describeWith(['fio'], 'under verifying fio load', () => {
  it('every mode and policy switch, an attach and a detach cause no error and no wrong byte', async () => {
    const { cache } = await makeCache({ size: '4M', backingSize: '16M' });
    const server = await serve(cache, ['--dram', '2M']);
    const [control, fio] = [await findServer(cache), startFio(server.uri)];
    const traffic = async () => {
      const { pageWrites, arrayBytesWritten } = (await control.status()).volumes[0];
      return pageWrites + arrayBytesWritten / 4096;
    };
    const moreLoad = async () => {
      const before = await traffic();
      await until(async () => !fio.isRunning() || (await traffic()) > before + 800);
      if (!fio.isRunning()) throw new Error(`fio ended: ${(await fio.result).stderr}`);
    };
    const set = async (key, value) => {
      await moreLoad();
      await control.set({ key, value });
      expect((await control.status()).settings[key]).toBe(value);
    };

    // Each mode is entered from each other one.
    for (const [index, from] of MODES.entries()) {
      for (const to of MODES.slice(index + 1)) for (const mode of [from, to, from]) await set('mode', mode);
    }
    await set('mode', 'write-back');
    for (const { name } of POLICIES.filter(({ simulatorOnly }) => !simulatorOnly).toReversed())
      await set('policy', name);
    for (const [key, value] of Object.entries({ obp: 'off', bypass: '64k', 'max-dirty': '512k' }))
      await set(key, value);

    const second = sparseFile(8 * MIB);
    const uri = (await succeed(['attach', cache, second, '--name', 'second'])).trim().split('\n').at(-1);
    const host = await connect(uri);
    await host.write(DATA_AT, DATA);
    await host.close();
    await moreLoad();
    await succeed(['detach', cache, 'second']);
    await moreLoad();

    const { error, read, stderr } = await fio.stop();
    expect({ error, stderr }).toEqual({ error: 0, stderr: expect.not.stringMatching(/verify|error/i) });
    expect(read.io_bytes).toBeGreaterThan(8 * MIB);
    expectData(bytesOf(second));
    expect((await server.stop()).code).toBe(0);
  });

  it('that load fails against a disk that drops writes', async () => {
    const device = Object.assign(new MemoryDevice(16 * MIB), { write: () => undefined });
    const server = await startNbdServer({
      exports: exportTable({ device }),
      addresses: [{ host: '127.0.0.1', port: 0 }],
    });
    onTestFinished(() => server.close(0));
    expect((await startFio(server.uris('device')[0]).result).error).not.toBe(0);
  });
});
