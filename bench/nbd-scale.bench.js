import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { formatSize, parseSize } from '../dist/src/base/units.js';
import { describeHits, fio, lasting, sweep } from './support/nbd.js';
import { figure, interleave, printComparison, readArguments, verdict } from './support/rounds.js';
import { inLab, measureAlone, MEDIA, MIB } from './support/servers.js';

export const summary = 'read hits over 8 GiB of DRAM and 8 GiB of emulated NVRAM, against a small cache';
export const long = true;

/** Page numbers here are past 2^32. */
const OFFSET_BYTES = 20 * 2 ** 40;

/** A server whose NVRAM is full of written pages and whose DRAM is full of read ones. */
async function startFull(lab, tierBytes) {
  const array = await lab.nbdkit('array', ['null', '30T']);
  const report = join(lab.folder(), 'pauses.json');
  const server = await lab.hibachi({
    name: `${formatSize(tierBytes)} of each`,
    backing: array.uri,
    cacheBytes: tierBytes,
    medium: MEDIA.tmpfs,
    flags: ['--dram', String(tierBytes)],
    nodeFlags: ['--import', new URL('support/pause-probe.js', import.meta.url).href],
    env: { PAUSE_REPORT: report },
  });
  const status = await server.status();
  const [written, read] = [status.nvramBytes, status.dramBytes].map((bytes) => Math.floor(bytes / MIB) * MIB);
  await sweep(server, 'write', written, OFFSET_BYTES);
  await sweep(server, 'read', read, OFFSET_BYTES + written);
  const takePauses = async () => {
    rmSync(report, { force: true });
    server.child.kill('SIGUSR2');
    while (!existsSync(report)) await sleep(5);
    return JSON.parse(readFileSync(report, 'utf8'));
  };
  return Object.assign(server, { rangeBytes: written + read, takePauses, filled: await server.status() });
}

export async function run(args) {
  const { rounds, seconds, size } = readArguments(args, { rounds: 7, seconds: 10, size: '8G' });
  await inLab(async (lab) => {
    const servers = [await startFull(lab, parseSize(size)), await startFull(lab, 64 * MIB)];
    const samples = await interleave(servers, rounds, (server) =>
      measureAlone(server, async () => {
        // The time that it was frozen is no pause of its own.
        await sleep(50);
        await server.takePauses();
        const load = { rw: 'randread', bs: '4k', iodepth: 32, offset: OFFSET_BYTES, size: server.rangeBytes };
        return { ...(await fio(server, { ...load, ...lasting(seconds) })), ...(await server.takePauses()) };
      }),
    );
    printComparison('4 KiB read hits, depth 32, before `nbdkit null 30T`', servers, samples, {
      [servers[1].name]: 0.7,
    });
    for (const [index, server] of servers.entries()) {
      server.thaw();
      const longest = (key) => Math.max(...samples[index].map((sample) => sample[key]));
      console.log(`${server.name}: ${describeHits(server.filled, await server.status())}.`);
      console.log(`  Longest garbage collection: ${figure(longest('collectionMs'))} ms.`);
      const turnMs = longest('eventLoopMs');
      console.log(
        `  Longest turn of the event loop, for any cause: ${figure(turnMs)} ms. Target ${verdict('10 ms', turnMs <= 10)}.`,
      );
    }
  });
}
