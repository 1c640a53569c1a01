import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { openNbdBacking } from '../dist/index.js';
import { fio, slowDisk, sweep } from './support/nbd.js';
import { interleave, median, printTable, readArguments, spread, verdict } from './support/rounds.js';
import { inLab, MIB } from './support/servers.js';

export const summary = 'how long a host goes unanswered through a restart and through a freeze';
export const long = true;

const TARGET_SECONDS = 3;
const PAGE = Buffer.alloc(4096, 1);
const UNIT_FLAGS = ['--keep-dirty', '--hold', '--dram', '128M'];

/** The longest time between two answers that a host gets while `work` runs. It connects again as often as it takes. */
async function longestSilenceSeconds(uri, request, work) {
  let [lastMs, longestMs, answers, isDone] = [0, 0, 0, false];
  const host = (async () => {
    while (!isDone) {
      const disk = await openNbdBacking(uri, { reconnect: false }).catch(() => undefined);
      try {
        while (!isDone) {
          await request(disk);
          if (answers++ > 0) longestMs = Math.max(longestMs, performance.now() - lastMs);
          lastMs = performance.now();
          await sleep(2);
        }
      } catch {
        await sleep(10);
      }
      await disk?.close().catch(() => undefined);
    }
  })();
  const nextAnswer = async () => {
    for (const before = answers; answers === before;) await sleep(10);
  };
  await nextAnswer();
  await work();
  await nextAnswer();
  isDone = true;
  await host;
  return longestMs / 1000;
}

async function restarts(lab, rounds) {
  const start = async (name) => ({
    name,
    server: await lab.hibachi({ backing: lab.image(4096 * MIB), cacheBytes: 1024 * MIB, flags: UNIT_FLAGS }),
  });
  const caches = [await start('warm'), await start('empty')];
  await sweep(caches[0].server, 'write', 1024 * MIB);
  await caches[0].server.drain();
  await sweep(caches[0].server, 'write', 256 * MIB);
  const rows = [];
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    const [warm, empty] = await interleave(caches, rounds, (cache) =>
      longestSilenceSeconds(
        cache.server.uri,
        (disk) => disk.read(0, Buffer.alloc(PAGE.length)),
        async () => {
          cache.server.child.kill(signal);
          await once(cache.server.child, 'exit');
          cache.server = await cache.server.serve();
        },
      ),
    );
    rows.push(row(`A restart after ${signal}, warm 1 GiB cache`, warm, 'an empty cache', empty));
  }
  return rows;
}

/** One round: with the freeze, and without, under random writes that outrun the disk. */
async function freeze(lab) {
  const server = await lab.hibachi({ backing: (await slowDisk(lab)).uri, cacheBytes: 64 * MIB });
  fio(server, { rw: 'randwrite', bs: '4k', iodepth: 8, size: 1024 * MIB, rate_iops: 200 }).catch(() => undefined);
  const during = (work) => longestSilenceSeconds(server.uri, (disk) => disk.write(0, PAGE), work);
  const without = await during(() => sleep(4000));
  return [await during(() => server.command('freeze', '--', 'sleep', '1')), without];
}

function row(title, seconds, peer, peerSeconds) {
  const ratios = seconds.map((value, round) => value / peerSeconds[round]);
  const target = verdict(`${TARGET_SECONDS} s`, median(seconds) < TARGET_SECONDS);
  return [title, spread(seconds), `${spread(ratios, '×')} ${peer}`, target];
}

export async function run(args) {
  const { rounds, only } = readArguments(args, { rounds: 7, only: '' });
  const rows = 'restart'.includes(only) ? await inLab((lab) => restarts(lab, rounds)) : [];
  if ('freeze'.includes(only)) {
    const [samples] = await interleave([freeze], rounds, inLab);
    const [frozen, without] = [0, 1].map((at) => samples.map((sample) => sample[at]));
    rows.push(row('A freeze before the slow disk', frozen, 'no freeze', without));
  }
  printTable('From one answer to the next', ['Event', 'Longest, seconds', 'Ratio, round by round', 'Target'], rows);
}
