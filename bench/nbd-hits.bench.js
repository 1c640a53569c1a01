import { CACHE_FILTER, cacheFilters, describeHits, fio, lasting, NBDKIT_MEMORY, sweep } from './support/nbd.js';
import { interleave, printComparison, readArguments } from './support/rounds.js';
import { inLab, measureAlone, MIB } from './support/servers.js';

export const summary = 'read hits over NBD, against nbdkit';

const RANGE_BYTES = 256 * MIB;
const ROWS = [
  ['4 KiB read hits, depth 32', { bs: '4k', iodepth: 32 }, { [CACHE_FILTER]: 1.3, [NBDKIT_MEMORY]: 1.3 }],
  ['4 KiB read hits, depth 1', { bs: '4k', iodepth: 1 }, { [NBDKIT_MEMORY]: 1 }],
  ['256 KiB read hits, depth 8', { bs: '256k', iodepth: 8 }, { [NBDKIT_MEMORY]: 1 }],
];

export async function run(args) {
  const { rounds, seconds, only } = readArguments(args, { rounds: 7, seconds: 2, only: '' });
  await inLab(async (lab) => {
    const ours = await lab.hibachi({ backing: lab.image(RANGE_BYTES), cacheBytes: 4 * RANGE_BYTES });
    const servers = [
      ours,
      await lab.nbdkit(NBDKIT_MEMORY, ['memory', String(RANGE_BYTES)]),
      ...(await cacheFilters(lab, () => ['file', lab.image(RANGE_BYTES)])),
    ];
    for (const server of servers) {
      await sweep(server, 'write', RANGE_BYTES);
      await sweep(server, 'read', RANGE_BYTES);
    }
    const before = await ours.status();
    for (const server of servers) server.freeze();
    for (const [title, shape, targets] of ROWS.filter(([title]) => title.includes(only))) {
      const measure = (time) => (server) =>
        measureAlone(server, () => fio(server, { rw: 'randread', size: RANGE_BYTES, ...shape, ...lasting(time) }));
      await interleave(servers, 1, measure(seconds / 2));
      printComparison(title, servers, await interleave(servers, rounds, measure(seconds)), targets);
    }
    ours.thaw();
    console.log(`In hibachi, ${describeHits(before, await ours.status())}.`);
  });
}
