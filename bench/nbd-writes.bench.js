import { setTimeout as sleep } from 'node:timers/promises';
import { openNbdBacking } from '../dist/src/backing/nbd-backing.js';
import { CACHE_FILTER, cacheFilters, fio, lasting } from './support/nbd.js';
import { interleave, printComparison, readArguments } from './support/rounds.js';
import { inLab, measureAlone, MEDIA, MIB } from './support/servers.js';

export const summary = "writes that fit the buffer, against nbdkit's cache filter on the same medium";

const RANGE_BYTES = 256 * MIB;
const PLACES = [
  ['cache on a disk file', MEDIA.disk],
  ['cache on tmpfs (emulated NVRAM)', MEDIA.tmpfs],
];
const SHAPES = [
  ['4 KiB writes, depth 32', { bs: '4k', iodepth: 32 }, 0.9],
  ['256 KiB writes, depth 8', { bs: '256k', iodepth: 8 }, 0.6],
];

async function startContenders(lab, medium) {
  const servers = [
    await lab.hibachi({ backing: lab.image(RANGE_BYTES), cacheBytes: 4 * RANGE_BYTES, medium }),
    ...(await cacheFilters(lab, () => ['file', lab.image(RANGE_BYTES)], medium)),
  ];
  for (const server of servers) server.freeze();
  return servers;
}

/** fio can flush only after a count of writes, so a second connection keeps the time. A flush covers both. */
async function flushingEverySecond(server, load) {
  const client = await openNbdBacking(server.uri, { reconnect: false });
  const loaded = load();
  // Starting at the half keeps the flushes inside a round of whole seconds.
  for (let dueMs = performance.now() + 500; ; dueMs += 1000) {
    if (await Promise.race([loaded, sleep(Math.max(1, dueMs - performance.now()))])) break;
    await client.flush();
  }
  await client.close();
  return loaded;
}

export async function run(args) {
  const { rounds, seconds, only } = readArguments(args, { rounds: 7, seconds: 2, only: '' });
  for (const [place, medium] of PLACES) {
    for (const [work, shape, target] of SHAPES) {
      const title = (phase) => `${work}, ${place}, ${phase}`;
      const [first, warmed, flushed] = ['first pass', 'warmed, no flushes', 'a flush every second'].map(title);
      const write = (server, more) => fio(server, { rw: 'randwrite', size: RANGE_BYTES, ...shape, ...more });
      const onePass = (server) => measureAlone(server, () => write(server));

      if (first.includes(only)) {
        const samples = [[], [], []];
        let servers;
        for (let round = 0; round < rounds; round++) {
          await inLab(async (lab) => {
            servers = await startContenders(lab, medium);
            for (const [index, server] of servers.entries()) samples[index].push(await onePass(server));
          });
        }
        printComparison(first, servers, samples);
      }
      if (!warmed.includes(only) && !flushed.includes(only)) continue;
      await inLab(async (lab) => {
        const servers = await startContenders(lab, medium);
        const compare = async (heading, load, targets) => {
          if (!heading.includes(only)) return;
          const samples = await interleave(servers, rounds, (server) => measureAlone(server, () => load(server)));
          printComparison(heading, servers, samples, targets);
        };
        const timed = (server) => write(server, lasting(seconds));
        await interleave(servers, 2, onePass);
        await compare(warmed, timed, { [CACHE_FILTER]: target });
        await compare(flushed, (server) => flushingEverySecond(server, () => timed(server)));
      });
    }
  }
}
