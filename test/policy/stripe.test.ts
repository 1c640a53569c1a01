import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { findPolicy } from '../../src/policy/registry.js';
import { Mirror, range } from './mirror.js';

/** The paper's stripe: five chunks of 128 pages. */
const STRIPE = 640;
const at = (stripe, ...pages) => pages.map((page) => stripe * STRIPE + page);

function cache(m, n, settings = {}, geometry = undefined) {
  return new Mirror(findPolicy('stripe'), m, n, { obp: 'off', ...settings }, () => geometry);
}
const written = (mirror) => mirror.writes.flatMap(([key, pages]) => range(key, pages));

describe('the dirty side of stripe', () => {
  it('writes back all of the fullest stripe, in order, ahead of an older and emptier one', () => {
    const mirror = cache(1, 6).write(...at(10, 0), ...at(20, 9, 1, 5, 2), ...at(30, 0), ...at(40, 0));
    expect(mirror.writes.map(([key, pages]) => [key - 20 * STRIPE, pages]).join(' ')).toBe('1,2 5,1 9,1');
  });

  it('of two alike, takes the one that has been left alone longer', () => {
    expect(written(cache(1, 4).write(...at(10, 0), ...at(20, 0, 1), ...at(10, 1), 0))).toEqual(at(20, 0, 1));
  });

  it('spares a stripe whose pages are rewritten', () => {
    const mirror = cache(1, 4).write(...at(10, 0, 1, 0, 1, 0, 1), ...at(20, 0, 1), 0);
    expect(written(mirror)).toEqual(at(20, 0, 1));
  });

  it('prefers a stripe that moves fewer members', () => {
    expect(written(cache(1, 6).write(...at(10, 0, 128, 256), ...at(20, 0, 1, 2), 0))).toEqual(at(20, 0, 1, 2));
  });

  it('takes ripe neighbours along, but not an unripe one', () => {
    const filler = range(100 * STRIPE, 66, 2 * STRIPE);
    const keys = [...at(9, 0, 1, 2), ...at(10, ...range(0, 7)), ...at(11, 0, 1, 2), ...filler, ...at(12, 0), 0];
    const all = { 'stripe-samples': '100' };
    expect(written(cache(1, 80, all).write(...keys))).toEqual(keys.slice(0, 13));
    expect(written(cache(1, 80, { ...all, 'stripe-neighbours': '0' }).write(...keys))).toEqual(keys.slice(3, 10));
  });

  it('writes a stream in whole stripes', () => {
    const mirror = cache(1, 2000).write(...range(0, 10_000));
    expect(mirror.writes.length).toBeGreaterThan(2);
    for (const [key, pages] of mirror.writes) expect([key % STRIPE, pages % STRIPE]).toEqual([0, 0]);
  });

  it("follows the volume's geometry and offset", () => {
    const geometry = { level: 6, chunkBytes: 2 ** 20, dataDisks: 3, offsetBytes: 2 ** 20 };
    const mirror = cache(1, 2000, {}, geometry).write(...range(0, 10_000));
    expect(mirror.writes.length).toBeGreaterThan(2);
    for (const [key, pages] of mirror.writes) expect((key + pages + 256) % 768).toBe(0);
  });

  it('releases at most 16,384 pages at once', () => {
    expect(cache(1, 20_000).write(...range(0, 20_001)).writes).toEqual([[0, 25 * STRIPE]]);
  });
});

describe('the clean side of stripe', () => {
  it('keeps frequent pages through a scan, and a new page until its second read', () => {
    const hot = range(0, 300);
    const mirror = cache(200, 200);
    let hotHits = 0;
    for (let round = 0; round < 10; round++) {
      const before = mirror.counters.readHits;
      hotHits = mirror.read(...hot).counters.readHits - before;
      // Longer than the cache, so that LRU would keep no hot page.
      for (const key of range(1000 * (round + 1), 500)) mirror.read(key, key - 2);
      expect(mirror.counters.readHits - before - hotHits).toBeGreaterThan(450);
    }
    expect(hotHits).toBeGreaterThan(270);
  });

  it('learns to keep written pages where they are read back', () => {
    const mirror = cache(300, 100).read(...range(1e6, 400), ...range(1e6, 400));
    const before = mirror.counters.readHits;
    for (const key of range(0, 5000)) mirror.write(key + 250).read(key);
    expect(mirror.counters.readHits - before).toBeGreaterThan(3500);
  });

  it('runs up no claim on NVRAM while the gate is shut, to be paid in one burst of write-back', () => {
    const mirror = cache(20, 100, { obp: '0' }).write(...range(1e6, 100, 2 * STRIPE));
    const random = new Random(1);
    for (let count = 0; count < 3000; count++) mirror.read(random.below(130));
    expect(mirror.write(2e6).counters.pagesWrittenBack).toBeLessThanOrEqual(2);
  });

  it('lends NVRAM to reads, and leaves a quarter to dirty pages', () => {
    const mirror = cache(20, 100).write(...range(1e6, 100, 2 * STRIPE));
    const random = new Random(1);
    for (let count = 0; count < 3000; count++) mirror.read(random.below(130));
    expect(mirror.policy.gauges()).toMatchObject({ dirtyPages: 25, cleanPages: 95, desiredCleanPages: 95 });
  });
});
