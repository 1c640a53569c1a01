import { expect, it } from 'vitest';
import { Bench } from './bench.js';

const MIB = 2 ** 20;

it('lets other work run during a long prefetch, even when every page hits', async () => {
  const bench = await Bench.create({ dramBytes: 4 * MIB, volumes: { a: { sizeBytes: 8 * MIB } } });
  await bench.run(bench.volume().prefetch(0, 3 * MIB));
  bench.arrayCalls('read');
  const prefetching = bench.volume().prefetch(0, 3 * MIB);
  const order = [];
  bench.world.after(0, () => order.push('other work'));
  await bench.run(prefetching.then(() => order.push('prefetch')));
  expect([order, bench.arrayCalls('read')]).toEqual([['other work', 'prefetch'], []]);
});
