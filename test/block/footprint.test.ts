import { expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { Footprint } from '../../src/block/footprint.js';

it.each([1, 2, 3])('a sweep finds every cached page of its range, in bounded steps (seed %i)', (seed) => {
  const [random, footprint, cached] = [new Random(seed), new Footprint(), new Set()];
  const somewhere = () => random.pick([0, 2 ** 23 - 2000, 2 ** 32 - 2000, 2 ** 45]) + random.below(20_000);
  for (let round = 0; round < 60; round++) {
    for (const key of Array.from({ length: 10 }, somewhere)) {
      footprint.mark(key);
      cached.add(key);
    }
    const first = somewhere();
    const end = first + random.pick([1, 300, 30_000, 2 ** 33]);
    const wanted = [...cached].filter((key) => key >= first && key < end).sort((a, b) => a - b);
    const found = [];
    for (let key = first, looks = 0; key < end; looks = 0) {
      key = footprint.sweep(key, end, 1000, (each) => {
        looks++;
        if (cached.has(each)) found.push(each);
        if (random.chance(0.5)) cached.delete(each);
        return cached.has(each);
      });
      expect(looks).toBeLessThan(1256);
    }
    expect(found).toEqual(wanted);
  }
});
