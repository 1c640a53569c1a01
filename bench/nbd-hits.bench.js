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

/** Written pages stay in NVRAM while they are dirty. Once they are clean, a read moves them to DRAM. */
async function startOurs(lab, tier) {
  const flags = tier === 'NVRAM' ? ['--idle-flush', 'off'] : [];
  const backing = lab.image(RANGE_BYTES);
  const server = await lab.hibachi({ name: `hibachi, from ${tier}`, backing, cacheBytes: 4 * RANGE_BYTES, flags });
  await sweep(server, 'write', RANGE_BYTES);
  if (tier === 'DRAM') await server.drain();
  await sweep(server, 'read', RANGE_BYTES);
  return Object.assign(server, { filled: await server.status() });
}

export async function run(args) {
  const { rounds, seconds, only } = readArguments(args, { rounds: 7, seconds: 2, only: '' });
  await inLab(async (lab) => {
    const ours = [await startOurs(lab, 'DRAM'), await startOurs(lab, 'NVRAM')];
    const peers = [
      await lab.nbdkit(NBDKIT_MEMORY, ['memory', String(RANGE_BYTES)]),
      ...(await cacheFilters(lab, () => ['file', lab.image(RANGE_BYTES)])),
    ];
    for (const peer of peers) for (const direction of ['write', 'read']) await sweep(peer, direction, RANGE_BYTES);
    const servers = [...ours, ...peers];
    for (const server of servers) server.freeze();
    for (const [title, shape, targets] of ROWS.filter(([title]) => title.includes(only))) {
      const measure = (time) => (server) =>
        measureAlone(server, () => fio(server, { rw: 'randread', size: RANGE_BYTES, ...shape, ...lasting(time) }));
      await interleave(servers, 1, measure(seconds / 2));
      const samples = await interleave(servers, rounds, measure(seconds));
      for (const [index, server] of ours.entries()) {
        printComparison(title, [server, ...peers], [samples[index], ...samples.slice(ours.length)], targets);
      }
    }
    for (const server of ours) {
      server.thaw();
      console.log(`${server.name}: ${describeHits(server.filled, await server.status())}.`);
    }
  });
}
