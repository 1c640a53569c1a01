import { describe, expect, it } from 'vitest';
import { findPolicy } from '../../src/policy/registry.js';
import { testContract } from './contract.js';
import { Mirror, range } from './mirror.js';

const cache = (name, dram, nvram, settings) => new Mirror(findPolicy(name), dram, nvram, settings);
const times = (count, key) => Array(count).fill(key);

describe.each(['nvcache', 'dram-first', 'scm-first', 'bidirectional'])('the write buffer of %s', (name) => {
  it('is held to its share, and gives up its longest run first', () => {
    const mirror = cache(name, 4, 100, { 'write-buffer': '20' }).write(...range(1000, 8, 2), ...range(0, 12));
    expect(mirror.writes).toEqual([]);
    expect(mirror.write(500).writes).toEqual([[0, 12]]);
  });

  it('works off what recovery left above its share', () => {
    const mirror = cache(name, 4, 100, { 'write-buffer': '20' });
    for (const key of range(0, 30, 2)) mirror.restoreDirty(key);
    expect(mirror.write(...range(1000, 15, 2)).contents().dirty).toHaveLength(20);
  });
});

describe('dram-first', () => {
  it("moves DRAM's victims to NVRAM, whose victims leave", () => {
    const mirror = cache('dram-first', 2, 2).read(1, 2, 3, 4, 5);
    expect(mirror.contents()).toMatchObject({ dram: [4, 5], nvram: [2, 3] });
  });

  it('refreshes a page in NVRAM, and never moves it back', () => {
    const mirror = cache('dram-first', 2, 2).read(1, 2, 3, 4, ...times(20, 1), 5);
    expect(mirror.contents()).toMatchObject({ dram: [4, 5], nvram: [1, 3] });
  });

  it("takes a write's room from NVRAM", () => {
    const mirror = cache('dram-first', 2, 2).read(1, 2, 3, 4).write(9);
    expect(mirror.contents()).toEqual({ dram: [3, 4], nvram: [2], dirty: [9] });
  });
});

describe('scm-first', () => {
  it('puts new pages in NVRAM although DRAM is empty', () => {
    expect(cache('scm-first', 2, 2).read(1, 2, 3).contents()).toMatchObject({ dram: [], nvram: [2, 3] });
  });

  it("promotes at the seventh reference, and moves DRAM's victim back", () => {
    const mirror = cache('scm-first', 1, 4).read(...times(6, 1));
    expect(mirror.contents().dram).toEqual([]);
    expect(mirror.read(1).contents().dram).toEqual([1]);
    expect(mirror.read(...times(7, 2), 1).contents()).toMatchObject({ dram: [2], nvram: [1] });
  });

  it('caches in DRAM while the gate is shut', () => {
    expect(cache('scm-first', 2, 2, { obp: '0' }).read(1, 2, 3).contents()).toMatchObject({ dram: [2, 3], nvram: [] });
  });
});

describe('bidirectional', () => {
  it.each([
    [{}, 4],
    [{ 'bidirectional-threshold': '1' }, 1],
  ])('with %j, returns a page after more than %i reads in NVRAM', (settings, reads) => {
    const mirror = cache('bidirectional', 1, 4, settings).read(...times(9, 1), 2, ...times(reads, 1));
    expect(mirror.contents()).toMatchObject({ dram: [2], nvram: [1] });
    expect(mirror.read(1).contents()).toMatchObject({ dram: [1], nvram: [2] });
  });
});

describe('nvcache', () => {
  it('writes nothing to NVRAM while the data fits in DRAM, unless small-bypass is off', () => {
    const inserts = (settings) => cache('nvcache', 8, 8, settings).read(...range(0, 8)).counters.nvramInserts;
    expect(inserts({ obp: 'off' })).toBe(0);
    expect(inserts({ obp: 'off', 'small-bypass': 'off' })).toBe(8);
  });

  it('admits one page for ten lookups', () => {
    expect(cache('nvcache', 2, 500).read(...range(0, 1005)).counters.cleanAdmitted).toBe(100);
  });

  it('evicts the least frequent of the idle pages, not the least recent', () => {
    const mirror = cache('nvcache', 1, 3, { obp: 'off', 'lfru-window': '0' }).read(1, 1, 1, 2, 2, 3, 3, 3, 4, 5);
    expect(mirror.dropped).toEqual([2]);
  });

  it('refuses a new page rather than evict one that was reused within the window, but never a write', () => {
    const mirror = cache('nvcache', 1, 2, { obp: 'off', 'lfru-window': '10' }).read(1, 1, 2, 2, 3, 4);
    expect(mirror.contents()).toMatchObject({ dram: [4], nvram: [1, 2] });
    expect(mirror.write(9).contents()).toEqual({ dram: [4], nvram: [2], dirty: [9] });
  });
});

describe.each([
  ['nvcache', { 'small-bypass': 'off', 'lfru-window': '100', 'write-buffer': '100' }],
  ['scm-first', { 'scm-first-threshold': '0' }],
])('%s with %j', (name, settings) => testContract(findPolicy(name), settings, 12));
