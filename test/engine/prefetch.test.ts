import { expect, it } from 'vitest';
import { Bench, PAGE } from './bench.js';

const MIB = 2 ** 20;

it('lets other work run during a long prefetch, even when every page hits', async () => {
  const bench = await Bench.create({ dramBytes: 4 * MIB, volumes: { a: { sizeBytes: 8 * MIB } } });
  await bench.run(bench.volume().prefetch(0, 3 * MIB));
  bench.arrayCalls('read');
  const pageReads = () => bench.engine.status().pageReads;
  const before = pageReads();
  let readMeanwhile;
  bench.world.after(0, () => (readMeanwhile = pageReads() - before));
  await bench.run(bench.volume().prefetch(0, 3 * MIB));
  expect([readMeanwhile, pageReads() - before, bench.arrayCalls('read')]).toEqual([MIB / PAGE, (3 * MIB) / PAGE, []]);
});
