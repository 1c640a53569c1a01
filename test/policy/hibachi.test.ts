import { describe, expect, it } from 'vitest';
import { findPolicy } from '../../src/policy/registry.js';
import { Mirror, range } from './mirror.js';

/** M pages of DRAM and N of NVRAM, with the gate off. Pages 10 apart form no run. */
function cache(m, n, settings = {}) {
  return new Mirror(findPolicy('hibachi'), m, n, { obp: 'off', ...settings });
}
const desired = (mirror) => mirror.policy.gauges().desiredCleanPages;
const times = (count, key) => Array(count).fill(key);

describe('right prediction', () => {
  it('evicts the least frequent clean page, however recent', () => {
    expect(cache(2, 1).read(10, 10, 20, 20, 30, 40).dropped).toEqual([30]);
  });

  it('evicts the least recent among equal counts', () => {
    expect(cache(2, 1).read(10, 20, 30, 40, 50).dropped).toEqual([10, 20]);
  });

  it('writes back the least recently written page', () => {
    expect(cache(1, 2).write(10, 20, 10, 30).writes).toEqual([[20, 1]]);
  });

  it('halves counts, rounding up, when their mean passes the threshold', () => {
    // Page 10 alone: 6 reads pass 5.5 and leave 3, so 4 reads of page 20 outrank it. Five reads stay 5.
    expect(cache(1, 1).read(...times(6, 10), ...times(4, 20), 30).dropped).toEqual([10]);
    expect(cache(1, 1).read(...times(5, 10), ...times(4, 20), 30).dropped).toEqual([20]);
    // At a threshold of 4, 5 reads leave 3 and not 2, which outranks the 2 reads of page 20.
    expect(cache(1, 1, { 'aging-threshold': '4' }).read(...times(5, 10), 20, 20, 30).dropped).toEqual([20]);
  });

  it('halves the counts of ghosts too', () => {
    // Dirty page 10 leaves with a count of 4. It returns with 4 + 1, or after an aging with 2 + 1.
    const ghosted = () => cache(2, 1).write(10).read(10, 10, 10, 10).write(20).forgetAll(20);
    expect(ghosted().read(10, ...times(4, 30), ...times(6, 40), 50).dropped).toEqual([10, 20, 30]);
    const aged = ghosted()
      .read(...times(6, 60))
      .forgetAll(60);
    expect(aged.read(10, ...times(4, 30), ...times(6, 40), 50).dropped).toEqual([10, 20, 60, 10]);
  });

  it('is LRU when switched off', () => {
    expect(cache(2, 1, { prediction: 'off' }).read(10, 10, 20, 20, 30, 40).dropped).toEqual([10]);
  });
});

describe('right reaction', () => {
  it("leaves a dirty page's place alone on a read", () => {
    expect(cache(1, 2).write(10, 20).read(10).write(30).writes).toEqual([[10, 1]]);
  });

  it('keeps a written-back page whose count is above the least frequent clean page, which leaves', () => {
    const mirror = cache(1, 1).read(50).write(10).read(10, 10).write(20);
    expect(mirror.writes).toEqual([[10, 1]]);
    expect(mirror.contents()).toEqual({ dram: [10], nvram: [], dirty: [20] });
  });

  it('drops a written-back page whose count is only equal', () => {
    expect(cache(1, 1).read(50).write(10).read(10).write(20).dropped).toEqual([10]);
  });

  it('does not count writes', () => {
    expect(cache(1, 1).read(50).write(10, 10, 10, 20).dropped).toEqual([10]);
  });

  it('treats reads and writes alike when switched off', () => {
    const off = { reaction: 'off' };
    expect(cache(1, 2, off).write(10, 20).read(10).write(30).writes).toEqual([[20, 1]]);
    expect(cache(1, 1, off).read(50).write(10).read(10, 10).write(20).dropped).toEqual([10]);
  });
});

describe('right adjustment', () => {
  it('starts Ĉ at M, and evicts a dirty page for a read while the clean cache is no larger', () => {
    const mirror = cache(2, 2).read(10, 20).write(30, 40);
    expect(desired(mirror)).toBe(2);
    expect(mirror.read(50).writes).toEqual([[30, 1]]);
  });

  it('evicts a clean page once the clean cache is larger than Ĉ', () => {
    const mirror = cache(2, 2).read(10, 20, 30).write(40).read(50);
    expect([mirror.dropped, mirror.writes]).toEqual([[10], []]);
  });

  it('grows Ĉ by 1 on a hit in the clean ghost, up to S', () => {
    const mirror = cache(1, 2).read(10, 20, 30, 40, 50, 60);
    expect([10, 20, 30].map((key) => desired(mirror.read(key)))).toEqual([2, 3, 3]);
  });

  it('gives a ghost its count back', () => {
    // Page 10 returns with 2, and so outlasts two pages that were read once.
    expect(cache(1, 1).read(10, 20, 30, 10, 40, 50).dropped).toEqual([10, 20, 30, 40]);
  });

  it('shrinks Ĉ on a hit in the dirty ghost by twice the ratio of the ghosts, and at least by 2', () => {
    const afterDirtyGhostHit = (dirtyGhosts, cleanGhosts) => {
      // Eight hits in the clean ghost take Ĉ from 2 to 10.
      const mirror = cache(2, 30).read(...range(5000, 40, 10), ...range(5000, 8, 10));
      expect(desired(mirror)).toBe(10);
      // Empty the cache, and thin out the clean ghost by restoring its pages, which does not move Ĉ.
      const ghosts = mirror.dropped.filter((key) => !mirror.page(key));
      mirror.forgetAll(...mirror.entries.keys());
      for (const key of ghosts.slice(cleanGhosts)) mirror.restoreDirty(key);
      mirror.forgetAll(...mirror.entries.keys());
      // Overfill NVRAM, so that page 1000 is the first dirty ghost, and write it again.
      return desired(mirror.write(...range(1000, 30 + dirtyGhosts, 10), 1000));
    };
    expect(afterDirtyGhostHit(2, 1)).toBe(10 - 2);
    expect(afterDirtyGhostHit(2, 5)).toBe(10 - 2 * 2);
    expect(afterDirtyGhostHit(1, 8)).toBe(2);
  });

  it('keeps S ghosts', () => {
    expect(desired(cache(1, 1).read(10, 20, 30, 40, 10))).toBe(2);
    expect(desired(cache(1, 1).read(10, 20, 30, 40, 50, 10))).toBe(1);
  });

  it('holds Ĉ at M when switched off', () => {
    expect(desired(cache(1, 1, { adjustment: 'off' }).read(10, 20, 30, 10))).toBe(1);
  });
});

describe('right transformation', () => {
  it('writes back a run of 11 whole, ahead of an older page', () => {
    expect(cache(1, 12).write(900, ...range(100, 11), 500).writes).toEqual([[100, 11]]);
  });

  it('does not write back a run of 10', () => {
    expect(cache(1, 11).write(900, ...range(100, 10), 500).writes).toEqual([[900, 1]]);
  });

  const short = { 'run-threshold': '2' };

  it('takes the longest run, and joins two when the page between them is written', () => {
    expect(cache(1, 9, short).write(1, 2, 3, 4, 20, 21, 23, 24, 22, 500).writes).toEqual([[20, 5]]);
  });

  it('splits a run when a page in it is forgotten', () => {
    const mirror = cache(1, 9, short)
      .write(...range(1, 9))
      .forgetAll(4);
    expect(mirror.write(500, 600).writes).toEqual([[5, 5]]);
  });

  it("drops the run's least frequent page and keeps the rest as clean", () => {
    const mirror = cache(2, 3, short).write(1, 2, 3).read(1, 3).write(500);
    expect(mirror.contents()).toEqual({ dram: [1, 3], nvram: [], dirty: [500] });
  });

  it('puts the rest first in line among pages of their count', () => {
    // Page 50 has the same count as pages 2 and 3 and is older, yet outlasts them.
    const mirror = cache(3, 3, short).read(50).write(1, 2, 3).read(1, 2, 3).write(500).forgetAll(500);
    expect(mirror.read(60, 70, 80, 90, 95, 99).dropped).toEqual([1, 500, 3, 2, 50]);
  });

  it('releases at most 16,384 pages of a longer run', () => {
    expect(cache(1, 20_000).write(...range(0, 20_001)).writes).toEqual([[0, 16_384]]);
  });

  it('goes on in ascending order once a drain is under way', () => {
    const mirror = cache(1, 8).write(50, 51, 90, 10, 70, 30, 31);
    mirror.drain();
    expect(mirror.writes.join(' ')).toBe('50,2 10,1 30,2 70,1 90,1');
  });

  it('writes back single pages when switched off', () => {
    expect(cache(1, 12, { transformation: 'off' }).write(900, ...range(100, 11), 500).writes).toEqual([[900, 1]]);
  });
});

describe('placement', () => {
  it("puts a missed read in DRAM, and DRAM's least frequent page in free NVRAM", () => {
    expect(cache(2, 2).read(10, 10, 20, 30).contents()).toEqual({ dram: [10, 30], nvram: [20], dirty: [] });
  });

  it('swaps a page in NVRAM with the least frequent in DRAM once its count is higher', () => {
    const mirror = cache(1, 1).read(10, 20, 20);
    expect(mirror.read(10).contents().dram).toEqual([20]);
    expect(mirror.read(10).contents()).toEqual({ dram: [10], nvram: [20], dirty: [] });
    expect(mirror.counters).toMatchObject({ dramReadHits: 1, nvramReadHits: 2 });
  });

  it('moves a page that is read in NVRAM to DRAM if there is room', () => {
    expect(cache(1, 1).read(10, 20).forgetAll(20).read(10).contents().dram).toEqual([10]);
  });

  it('moves a clean page to DRAM when a write finds the room there', () => {
    expect(cache(1, 1).read(10, 20).write(20).contents()).toEqual({ dram: [10], nvram: [], dirty: [20] });
  });

  it('with replication, serves a dirty page from a copy that costs a clean page its place', () => {
    const run = (replication) => cache(2, 1, { replication }).read(50, 60).write(10).read(10, 10).write(10).read(10);
    expect(run('off').counters).toMatchObject({ dramReadHits: 0, nvramReadHits: 3 });
    expect(run('on').counters).toMatchObject({ dramReadHits: 1, nvramReadHits: 2 });
    expect([run('off').dropped, run('on').dropped]).toEqual([[], [50]]);
  });
});
