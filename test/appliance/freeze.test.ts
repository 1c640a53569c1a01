import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { sparseFile } from '../support/loop-device.js';
import { hibachi } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import { bytesOf, connect, dirtyCache, expectData, expectRefusal, MIB, newCache, until } from './fixtures.js';

const PAGE = 4096;

/** Freezes for a pipeline that runs until it is ended. Gives the outcome, and a check that all of the pipeline has gone. */
async function freezeForever(cache, folder) {
  const pidFile = join(folder, 'pid');
  const script = 'sh -c \'echo $$ >"$0"; exec sleep 600\' "$0" | cat';
  const outcome = hibachi(['freeze', cache, '--', 'sh', '-c', script, pidFile]);
  const pid = await until(() => existsSync(pidFile) && readFileSync(pidFile, 'utf8').trim());
  const hasEnded = () => !existsSync(`/proc/${pid}/exe`);
  return async () => ({ ...(await outcome), ended: await until(hasEnded) });
}

describe('freeze', () => {
  it('lets a command copy two volumes as of one instant, under load', async () => {
    const { folder, cache, backing } = await newCache({ sizeBytes: 32 * MIB });
    const backings = [backing, sparseFile(32 * MIB, folder, 'b.img')];
    await succeed(['attach', cache, backings[1], '--name', 'b']);
    const server = await serve(cache);
    const hosts = await Promise.all(server.uris.map(connect));
    // Write number n goes to place n % 200: so a copy is of one instant if it holds 200 consecutive numbers.
    const placeOf = (number) => [number % 2, 2 * MIB + ((number * 37) % 200) * 3 * PAGE];
    let [written, isRunning] = [0, true];
    const load = (async () => {
      while (isRunning) {
        const [volume, at] = placeOf(++written);
        await hosts[volume].write(at, new Uint8Array(new Uint32Array(PAGE / 4).fill(written).buffer));
      }
    })();
    await until(() => written > 200);
    const script = 'cp "$0" "$0.copy"; sleep 0.3; cp "$1" "$1.copy"';
    const { code, stderr } = await hibachi(['freeze', cache, '--', 'sh', '-c', script, ...backings]);
    isRunning = false;
    await load;
    expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringMatching(/still for the whole command/) });
    const numbers = Array.from({ length: 200 }, (_, index) => placeOf(index))
      .map(([volume, at]) => bytesOf(`${backings[volume]}.copy`, at, 4).readUInt32LE())
      .sort((a, b) => a - b);
    expect(numbers).toEqual(numbers.map((_, index) => numbers[0] + index));
    expect(written).toBeGreaterThan(numbers[199]);
  });

  it('ends the command if the buffer overflows, and no write fails', async () => {
    const { folder, cache } = await newCache({ sizeBytes: 4 * MIB });
    const host = await connect((await serve(cache)).uri);
    const outcome = await freezeForever(cache, folder);
    expect(await succeed(['status', cache])).toMatch(/Volume +default, ok, write-back, frozen/);
    await expectRefusal(['flush', cache], [/keeping volume default still/]);
    await host.write(0, Buffer.alloc(8 * MIB, 1));
    const stderr = expect.stringMatching(/filled the write buffer.*do not trust what it made/);
    expect(await outcome()).toMatchObject({ code: 1, ended: true, stderr });
  });

  it.each([
    ['SIGKILL', /the server stopped/, null],
    ['SIGTERM', /the server is stopping/, 0],
  ])('ends the command if the server gets %s', async (signal, cause, serverCode) => {
    const { folder, cache } = await newCache();
    const server = await serve(cache);
    const outcome = await freezeForever(cache, folder);
    expect((await server.stop(signal)).code).toBe(serverCode);
    expect(await outcome()).toMatchObject({ code: 1, ended: true, stderr: expect.stringMatching(cause) });
  });

  it('works with no server, passes arguments as they are, and fails with its command', async () => {
    const { folder, cache, backing } = await dirtyCache();
    const copy = join(folder, 'a $(copy); --volume');
    await succeed(['freeze', cache, '--', 'cp', '--', backing, copy]);
    expectData(bytesOf(copy));
    writeFileSync(copy, '');
    await expectRefusal(['freeze', cache, '--', 'sh', '-c', 'exit 3'], [/sh failed with exit code 3/]);
    await expectRefusal(['freeze', cache, '--', copy], [/cannot run .*ermission denied/]);
  });
});
