// The memory that `serve` says it needs, against its peak in a cgroup of just that size.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, it, onTestFinished } from 'vitest';
import { openNbdBacking } from '../../src/backing/nbd-backing.js';
import { connect, MIB, newCache } from '../appliance/fixtures.js';
import { sparseFile } from '../support/loop-device.js';
import { HIBACHI } from '../support/run.js';
import { serve, statusOf } from '../support/serve.js';
import { describeWith } from '../support/tools.js';

const CLIENTS = 8;
const READ_BYTES = 32 * MIB;
const ARRAY_BYTES = 4096 * MIB;

/**
 * A new cgroup that is limited to `bytes`, or `undefined` where none can be made. Version 1 nests it in the test's own.
 * Version 2 lets a group with processes have no limited children, so there it stands beside the test's own.
 */
function limitedGroup(bytes) {
  const groups = readFileSync('/proc/self/cgroup', 'utf8');
  const version1 = /^\d+:memory:(.*)$/m.exec(groups)?.[1];
  const parent = version1
    ? join('/sys/fs/cgroup/memory', version1)
    : join('/sys/fs/cgroup', join(/^0::(.*)$/m.exec(groups)[1], '..'));
  try {
    const group = mkdtempSync(join(parent, 'hibachi-test-'));
    onTestFinished(() => rmdirSync(group));
    writeFileSync(join(group, version1 ? 'memory.limit_in_bytes' : 'memory.max'), String(bytes), { flag: 'r+' });
    return group;
  } catch {
    return undefined;
  }
}

async function readsAndLeaves(uri, client) {
  const buffer = Buffer.alloc(READ_BYTES);
  let block = client;
  const read = (host) => host.read(((block += CLIENTS) * READ_BYTES) % ARRAY_BYTES, buffer);
  for (let round = 0; round < 3; round++) {
    const host = await openNbdBacking(uri, { reconnect: false });
    await Promise.all([read(host), read(host), read(host)]);
    const pending = [read(host), read(host), read(host), read(host)];
    await pending[0];
    await Promise.allSettled([...pending, host.close()]);
  }
}

describeWith(['root'], 'a 16 MiB cache', () => {
  it('stays within the memory that it states while eight clients read 32 MiB at a time and hang up', async (context) => {
    const { cache } = await newCache({ sizeBytes: 16 * MIB, backing: sparseFile(ARRAY_BYTES) });
    const unlimited = await serve(cache);
    const { memoryNeededBytes } = await statusOf(cache);
    await unlimited.stop();

    const group = limitedGroup(memoryNeededBytes);
    if (!group) context.skip('no memory cgroup can be made here');
    const words = [process.execPath, HIBACHI, 'serve', cache, '--nbd', '127.0.0.1:0'];
    const server = spawn('sh', ['-c', 'echo $$ >"$0/cgroup.procs" && exec "$@"', group, ...words]);
    const exited = once(server, 'exit');
    onTestFinished(async () => void (server.kill('SIGKILL'), await exited));
    let log = '';
    server.stderr.on('data', (text) => (log += text));
    const [uri] = await Promise.race([once(createInterface(server.stdout), 'line'), exited]);
    expect(uri, log).toEqual(expect.stringMatching(/^nbd:/));

    await Promise.all(Array.from({ length: CLIENTS }, (_, client) => readsAndLeaves(uri, client)));
    await (await connect(uri)).read(0, Buffer.alloc(4096));
    const peakBytes = 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, 'utf8'))[1]);
    console.log(`peak ${Math.round(peakBytes / MIB)} MiB of the stated ${Math.round(memoryNeededBytes / MIB)} MiB`);
    expect(peakBytes).toBeLessThan(memoryNeededBytes);
    server.kill();
    expect(await exited).toEqual([0, null]);
  });
});
