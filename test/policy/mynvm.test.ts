import { describe, expect, it } from 'vitest';
import { pageKey } from '../../src/block/page.js';
import { Random } from '../../src/base/random.js';
import { AdmissionList } from '../../src/policy/mynvm/admission-list.js';
import { NO_ADDRESS, SignatureIndex } from '../../src/policy/mynvm/signature-index.js';
import { findPolicy } from '../../src/policy/registry.js';
import { Mirror, range } from './mirror.js';

/** One page of DRAM, a write buffer of 16, and two segments of 32. */
const cache = (settings) => new Mirror(findPolicy('mynvm'), 1, 80, settings);
const hitsOf = (mirror, ...keys) => -mirror.counters.nvramReadHits + mirror.read(...keys).counters.nvramReadHits;

describe('mynvm', () => {
  it('admits a page at its second miss', () => {
    const mirror = cache().read(1, 2);
    expect([hitsOf(mirror, 1, 2), hitsOf(mirror, 1, 2)]).toEqual([0, 2]);
    expect(mirror.counters).toMatchObject({ cleanAdmitted: 2, nvramInserts: 2, readHits: 2 });
  });

  it('admits nothing of a loop that is longer than the list, and all of it with no list', () => {
    const loop = [...range(0, 20), ...range(0, 20), ...range(0, 20)];
    expect(cache({ 'admission-list': '25' }).read(...loop).counters.cleanAdmitted).toBe(0);
    expect(hitsOf(cache({ 'admission-list': 'off' }), ...loop)).toBe(40);
  });

  it('evicts a whole segment at a time, the oldest first', () => {
    const mirror = cache({ 'admission-list': 'off' }).read(...range(0, 65));
    expect(mirror.policy.gauges().cleanPages).toBe(1 + 64);
    expect(mirror.read(65).counters.nvramRemovals).toBe(32);
    expect([hitsOf(mirror, 32), hitsOf(mirror, 31)]).toEqual([1, 0]);
  });

  it('forgets a stored page that is written, forgotten or restored as dirty', () => {
    const mirror = cache({ 'admission-list': 'off' }).read(1, 2, 3, 4, 5);
    mirror.write(1).forgetAll(2).restoreDirty(3);
    expect(mirror.counters).toMatchObject({ writeHits: 1, nvramRemovals: 3 });
    expect(mirror.policy.gauges()).toMatchObject({ cleanPages: 2, dirtyPages: 2 });
  });

  it('keeps dirty pages out of the store, and obeys the gate and the endurance budget', () => {
    expect(
      cache()
        .write(...range(0, 40, 2))
        .contents().dirty,
    ).toHaveLength(16);
    const [shut, held] = [cache({ 'admission-list': 'off', obp: '0' }), cache({ 'admission-list': 'off' })];
    held.policy.holdAdmissions(true);
    for (const mirror of [shut, held])
      expect(mirror.read(1, 2, 3).counters).toMatchObject({ cleanAdmitted: 0, cleanRefused: 2 });
  });
});

describe('the admission list', () => {
  it('is an LRU list', () => {
    const list = new AdmissionList(3);
    expect([1, 2, 3, 1, 4, 1, 3, 2].map((key) => Number(list.touch(key)))).toEqual([0, 0, 0, 1, 0, 1, 1, 0]);
  });

  it('remembers about as many keys as it was made for', () => {
    const recalled = (keys) => {
      const list = new AdmissionList(4096);
      return [...range(0, keys), ...range(0, keys)].filter((key) => list.touch(key)).length / keys;
    };
    expect(recalled(2048)).toBeGreaterThan(0.97);
    expect(recalled(8192)).toBeLessThan(0.03);
  });
});

describe('the signature index', () => {
  it('follows a map through many laps, removals and clears', () => {
    const [random, index, model] = [new Random(1), new SignatureIndex(3, 4, 12), new Map()];
    const keys = range(2 ** 32 - 20, 40);
    for (let step = 0, address = 0; step < 5000; step++) {
      const key = random.pick(keys);
      if (random.chance(0.01)) {
        index.clear();
        model.clear();
        address = Math.ceil(address / 4) * 4;
      } else if (random.chance(0.3)) {
        expect(index.remove(key)).toBe(model.delete(key));
      } else {
        if (address % 4 === 0) index.openSegment();
        for (const [old, at] of model) if (at < (Math.floor(address / 4) - 2) * 4) model.delete(old);
        index.add(key, address);
        model.set(key, address++);
      }
      if (index.pages !== model.size || keys.some((any) => index.find(any) !== (model.get(any) ?? NO_ADDRESS))) {
        expect.fail(`it differs at step ${step}`);
      }
    }
  });

  it('never confuses two keys that have the same low half', () => {
    const index = new SignatureIndex(1, 1, 1);
    index.openSegment();
    index.add(pageKey(0, 7), 0);
    let confused = 0;
    for (let high = 1; high < 2 ** 20; high++) confused += Number(index.find(high * 2 ** 32 + 7) !== NO_ADDRESS);
    expect(confused).toBe(0);
  });
});
