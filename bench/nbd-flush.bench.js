import { existsSync, readFileSync, statSync } from 'node:fs';
import { CACHE_FILTER, cacheFilters, fio, lasting, SLOW_DISK, slowDisk } from './support/nbd.js';
import { interleave, printComparison, readArguments, spread, verdict } from './support/rounds.js';
import { inLab, measureAlone, MEDIA, MIB, output } from './support/servers.js';

export const summary = 'a write and a flush at depth 1, before a disk that takes 8 ms a request';

const RANGE_BYTES = 16 * MIB;

/** By everyone, the file system's journal included, to the device under this path. NaN where there is no device. */
function deviceBytesWritten(path) {
  const { dev } = statSync(path);
  const stat = `/sys/dev/block/${(dev >> 8) & 0xfff}:${(dev & 0xff) | ((dev >> 12) & 0xfff00)}/stat`;
  return existsSync(stat) ? 512 * Number(readFileSync(stat, 'utf8').trim().split(/\s+/)[6]) : NaN;
}

async function compare(lab, place, medium, { rounds, seconds }) {
  const disk = await slowDisk(lab);
  const ours = await lab.hibachi({ backing: disk.uri, cacheBytes: 16 * RANGE_BYTES, medium });
  const servers = [ours, ...(await cacheFilters(lab, () => SLOW_DISK, medium))];
  // Past the first MiB, whose fingerprint the cache keeps.
  const range = { offset: MIB, size: RANGE_BYTES };
  for (const server of servers) {
    await fio(server, { rw: 'randwrite', bs: '64k', end_fsync: 1, ...range });
    server.freeze();
  }
  await output('sync', ['--file-system', medium]);

  const samples = await interleave(servers, rounds, (server) =>
    measureAlone(server, async () => {
      const [sinceMs, bytesBefore] = [Date.now(), deviceBytesWritten(medium)];
      const sample = await fio(server, { rw: 'randwrite', bs: '4k', fsync: 1, ...range, ...lasting(seconds) });
      return {
        ...sample,
        p99Us: sample.flushP99Us,
        deviceBytes: (deviceBytesWritten(medium) - bytesBefore) / sample.requests,
        diskRequests: disk.requests().filter(({ startMs }) => startMs > sinceMs).length,
      };
    }),
  );
  printComparison(`A 4 KiB write and a flush, ${place} (p99 of the flush)`, servers, samples, { [CACHE_FILTER]: 8 });
  const diskRequests = samples[0].reduce((sum, sample) => sum + sample.diskRequests, 0);
  console.log(
    `hibachi sent the slow disk ${diskRequests} requests under load. Target ${verdict(0, diskRequests === 0)}.`,
  );
  const deviceBytes = samples[0].map((sample) => sample.deviceBytes);
  if (deviceBytes.every(Number.isFinite)) console.log(`Device bytes for each commit: ${spread(deviceBytes)}.`);
  console.log();
}

export async function run(args) {
  const options = readArguments(args, { rounds: 7, seconds: 2 });
  await inLab((lab) => compare(lab, 'cache on a disk file', MEDIA.disk, options));
  await inLab((lab) => compare(lab, 'cache on tmpfs (emulated NVRAM)', MEDIA.tmpfs, options));
}
