import { describe, expect, it } from 'vitest';
import { findPolicy } from '../../src/policy/registry.js';
import { Mirror, range } from './mirror.js';

const cache = (name, m, n, settings) => new Mirror(findPolicy(name), m, n, settings);

describe('hybrid-lru', () => {
  it('does not refresh a dirty page on a read', () => {
    expect(cache('hybrid-lru', 1, 2).write(10, 20).read(10).write(30).writes).toEqual([[10, 1]]);
  });

  it('keeps a written-back page only while the cache has free room', () => {
    const mirror = cache('hybrid-lru', 1, 1).write(10, 20, 30);
    expect(mirror.contents()).toEqual({ dram: [10], nvram: [], dirty: [30] });
  });

  it('lends free NVRAM to clean pages, of which the least recent gives way to a write', () => {
    const mirror = cache('hybrid-lru', 1, 2).read(10, 20, 30, 10).write(40);
    expect(mirror.contents()).toEqual({ dram: [10], nvram: [30], dirty: [40] });
  });
});

describe('hybrid-arc', () => {
  it('refreshes a dirty page on a read', () => {
    expect(cache('hybrid-arc', 1, 2).write(10, 20).read(10).write(30).writes).toEqual([[20, 1]]);
  });

  it('gives clean pages more room for each hit in their ghost, until a dirty page must go', () => {
    const mirror = cache('hybrid-arc', 1, 2).write(80, 90).read(10, 20);
    expect(mirror.writes).toEqual([]);
    expect(mirror.read(10).writes).toEqual([[80, 1]]);
    expect(mirror.policy.gauges().desiredCleanPages).toBe(1);
    expect(mirror.write(80).policy.gauges().desiredCleanPages).toBe(0);
  });
});

describe('dram-only', () => {
  it('holds M pages, and writes back a dirty one that it evicts', () => {
    const mirror = cache('dram-only', 2, 100).write(10).read(20, 30);
    expect([mirror.writes, mirror.dropped]).toEqual([[[10, 1]], [10]]);
  });

  it('every 5 s flushes, sorted, the pages that became dirty over 30 s before', () => {
    const mirror = cache('dram-only', 10, 1);
    const at = (seconds) => (mirror.policy.advanceTo(seconds), mirror);
    at(1).write(20, 11, 10);
    at(6).write(30, 10);
    expect(at(34.9).writes).toEqual([]);
    expect(at(37).writes.join(' ')).toBe('10,2 20,1');
    expect(at(2).writes).toHaveLength(2);
    expect(at(1e9).writes.join(' ')).toBe('10,2 20,1 30,1');
    expect(mirror.contents().dram).toEqual([...range(10, 2), 20, 30]);
  });
});
