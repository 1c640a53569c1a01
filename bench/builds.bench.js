import { join } from 'node:path';
import { fio, lasting, sweep } from './support/nbd.js';
import { interleave, printComparison, readArguments } from './support/rounds.js';
import { inLab, measureAlone, MEDIA, MIB } from './support/servers.js';

export const summary = 'this build against the one in another checkout (--against FOLDER), in one interleaved run';
export const long = true;

const RANGE_BYTES = 128 * MIB;
const SMALL = { bs: '4k', iodepth: 32 };
const LARGE = { bs: '256k', iodepth: 8 };
const HITS = [
  ['4 KiB, depth 32', { rw: 'randread', ...SMALL }],
  ['256 KiB, depth 8', { rw: 'randread', ...LARGE }],
];
const WRITES = [
  ['4 KiB, depth 32', { rw: 'randwrite', ...SMALL }],
  ['256 KiB, depth 8', { rw: 'randwrite', ...LARGE }],
  ['4 KiB and a flush', { rw: 'randwrite', bs: '4k', fsync: 1 }],
];

/** Title, where the cache lies, its flags, how it is filled, and the jobs. */
const SET_UPS = [
  ['Hits in DRAM', MEDIA.tmpfs, ['--dram', '256M'], 'read', HITS],
  ['Hits in emulated NVRAM', MEDIA.tmpfs, ['--dram', '4K'], 'write', HITS],
  ['Hits on a drive', MEDIA.disk, ['--dram', '4K', '--driver', 'direct'], 'write', HITS.slice(0, 1)],
  ['Writes to emulated NVRAM', MEDIA.tmpfs, [], 'write', WRITES],
  ['Writes to a drive', MEDIA.disk, ['--driver', 'direct'], 'write', [WRITES[0], WRITES[2]]],
];

export async function run(args) {
  const { against, rounds, seconds, only } = readArguments(args, { against: '', rounds: 7, seconds: 1, only: '' });
  if (against === '') throw new Error('name a built checkout with --against FOLDER');
  for (const [title, medium, flags, direction, jobs] of SET_UPS.filter(([title]) => title.includes(only))) {
    await inLab(async (lab) => {
      const servers = [];
      for (const [name, main] of [['this build'], ['the other', join(against, 'dist', 'cli', 'main.js')]]) {
        const options = { name, main, backing: lab.image(2 * RANGE_BYTES), cacheBytes: 512 * MIB, medium };
        const server = await lab.hibachi({ ...options, flags: [...flags, '--idle-flush', 'off'] });
        for (let pass = 0; pass < 2; pass++) await sweep(server, direction, RANGE_BYTES);
        server.freeze();
        servers.push(server);
      }
      for (const [work, job] of jobs) {
        const load = (server) =>
          measureAlone(server, () => fio(server, { ...job, size: RANGE_BYTES, ...lasting(seconds) }));
        await interleave(servers, 1, load);
        printComparison(`${title}: ${work}`, servers, await interleave(servers, rounds, load));
      }
    });
  }
}
