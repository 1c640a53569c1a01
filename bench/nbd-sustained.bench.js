import { describeHits, fio, lasting, slowDisk, sweep } from './support/nbd.js';
import { figure, median, printTable, readArguments, spread, verdict } from './support/rounds.js';
import { inLab, MEDIA, MIB } from './support/servers.js';

export const summary =
  "random writes of ten times the buffer's size to the slow disk, with hits on a second connection";

const HOT = { offset: 1020 * MIB, size: MIB };
/** At 8 ms a request the second takes minutes, hence its small cache. */
const ROWS = [
  ['64 KiB writes, depth 32, 32 MiB cache', '64k', 32 * MIB],
  ['4 KiB writes, depth 32, 8 MiB cache', '4k', 8 * MIB],
];

async function measure(lab, bs, cacheBytes, { seconds, medium }) {
  const disk = await slowDisk(lab);
  const server = await lab.hibachi({ backing: disk.uri, cacheBytes, medium: MEDIA[medium] });
  const hits = () => fio(server, { rw: 'randread', bs: '4k', ...HOT, ...lasting(seconds) });
  await sweep(server, 'read', HOT.size, HOT.offset);
  await hits();
  const idle = [await hits(), await hits(), await hits()];

  const before = await server.status();
  const [startMs, ioSize] = [Date.now(), 10 * before.nvramBytes];
  let endMs;
  const writing = fio(server, { rw: 'randwrite', bs, iodepth: 32, size: HOT.offset, io_size: ioSize });
  writing.finally(() => (endMs = Date.now())).catch(() => undefined);
  const loaded = [];
  while (endMs === undefined) loaded.push(await hits());
  const writes = await writing;

  const overlapMs = (request) => Math.max(0, Math.min(request.endMs, endMs) - Math.max(request.startMs, startMs));
  const busyMs = disk.requests().reduce((sum, request) => sum + overlapMs(request), 0);
  const p99 = (samples) => median(samples.map((sample) => sample.p99Us));
  return {
    busyPercent: (100 * busyMs) / (endMs - startMs),
    p99Ratio: p99(loaded) / p99(idle),
    longestSeconds: writes.maxUs / 1e6,
    note: `${figure(writes.perSecond)} writes a second; the hits' p99 was ${figure(p99(idle))} µs idle and ${figure(p99(loaded))} µs loaded; ${describeHits(before, await server.status())}.`,
  };
}

export async function run(args) {
  const options = readArguments(args, { rounds: 1, seconds: 2, medium: 'disk', only: '' });
  for (const [title, bs, cacheBytes] of ROWS.filter(([title]) => title.includes(options.only))) {
    const samples = [];
    while (samples.length < options.rounds) samples.push(await inLab((lab) => measure(lab, bs, cacheBytes, options)));
    const [busy, ratios, waits] = ['busyPercent', 'p99Ratio', 'longestSeconds'].map((key) =>
      samples.map((s) => s[key]),
    );
    printTable(
      `${title} on ${options.medium}`,
      ['Measure', 'Result', 'Target'],
      [
        ['The disk is busy', spread(busy, '%'), verdict('90%', median(busy) >= 90)],
        ['p99 of hits, loaded to idle', spread(ratios, '×'), verdict('3×', median(ratios) <= 3)],
        ['Longest write', spread(waits, ' s'), verdict('5 s', Math.max(...waits) <= 5)],
      ],
    );
    console.log(`Last round: ${samples.at(-1).note}\n`);
  }
}
