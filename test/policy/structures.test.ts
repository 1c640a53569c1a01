import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { Frequencies } from '../../src/policy/hibachi/frequencies.js';
import { CLEAN_GHOST, DIRTY_GHOST, Ghosts, NO_GHOST } from '../../src/policy/parts/ghosts.js';
import { findPolicy } from '../../src/policy/registry.js';
import { ArrivalWindow } from '../../src/policy/structures/arrival-window.js';
import { PageTable } from '../../src/policy/structures/page-table.js';
import { Mirror, range } from './mirror.js';

describe('the page table', () => {
  it('agrees with a Map, for keys up to 2^52', () => {
    const random = new Random(1);
    const keys = Array.from({ length: 300 }, (_, index) => (index % 3) + 2 ** 32 * random.below(2 ** 20));
    const [table, model] = [new PageTable(300), new Map()];
    for (let step = 0; step < 5000; step++) {
      const key = random.pick(keys);
      const entry = table.find(key);
      expect(entry).toBe(model.get(key) ?? -1);
      if (entry === -1) {
        model.set(key, table.add(key));
        table.setTag(model.get(key), (key % 4096) ^ 4095);
      } else {
        expect([table.keyOf(entry), table.tagOf(entry)]).toEqual([key, (key % 4096) ^ 4095]);
        table.remove(entry);
        model.delete(key);
      }
    }
  });
});

describe('ghosts', () => {
  it.each([0, 2 ** 31 - 500, 2 ** 32 - 500])('agree with two plain queues, from arrival %d on', (firstArrival) => {
    const random = new Random(1);
    const ghosts = new Ghosts(8);
    for (const queue of ghosts.queues) queue.next = firstArrival;
    const model = [new Map(), new Map()];
    for (let step = 0; step < 3000; step++) {
      const key = 2 ** 40 + random.below(30);
      const side = model.findIndex((queue) => queue.has(key));
      expect(ghosts.take(key)).toBe(side);
      if (side !== NO_GHOST) expect(ghosts.takenCount).toBe(model[side].get(key));
      model[side]?.delete(key);

      const [to, count] = [random.pick([CLEAN_GHOST, DIRTY_GHOST]), random.below(4096)];
      ghosts.add(key, to, count);
      model[to].set(key, count);
      const longer = model[Number(model[1].size > model[0].size)];
      if (model[0].size + model[1].size > 8) longer.delete(longer.keys().next().value);
      if (random.chance(0.2)) {
        ghosts.halveCounts();
        for (const queue of model) queue.forEach((value, page) => queue.set(page, Math.ceil(value / 2)));
      }
    }
  });

  it('of a large cache keep nearly all of the newer half, and rarely mistake a new page', () => {
    const capacity = 300_000;
    const ghosts = new Ghosts(capacity);
    const keyOf = (index) => index * 7919;
    for (let index = 0; index < 2 * capacity; index++) ghosts.add(keyOf(index), CLEAN_GHOST, 1);
    expect(ghosts.sizeOf(CLEAN_GHOST)).toBe(capacity);
    const found = (first) =>
      range(first, capacity / 2).filter((index) => ghosts.take(keyOf(index)) !== NO_GHOST).length;
    expect(found(2 * capacity)).toBeLessThan(10);
    expect(found(1.5 * capacity)).toBeGreaterThan(0.99 * (capacity / 2));
  });
});

describe('an arrival window', () => {
  it('crosses a long stretch of removed arrivals in bounded steps', () => {
    const window = new ArrivalWindow(2 ** 16);
    for (let count = 0; count < 20_000; count++) window.remove(window.arrive());
    window.arrive();
    expect([window.dropOldest(), window.dropOldest(), window.dropOldest(), window.size]).toEqual([
      false,
      false,
      true,
      0,
    ]);
  });

  it('drops an arrival that is out of reach', () => {
    const window = new ArrivalWindow(32);
    window.arrive();
    for (let count = 0; count < 31; count++) window.remove(window.arrive());
    expect(window.size).toBe(1);
    window.remove(window.arrive());
    expect(window.size).toBe(0);
  });
});

describe('lazy aging', () => {
  it('gives the counts and the moments that halving at once would', () => {
    const random = new Random(1);
    const table = new PageTable(500);
    const frequencies = new Frequencies(table, 5.5);
    let model = range(0, 500).map((key) => (frequencies.add(table.add(key), 0), 0));
    let agings = 0;
    for (let step = 0; step < 10_000; step++) {
      const entry = Math.floor(500 * random.fraction() ** 3);
      frequencies.increment(entry);
      model[entry]++;
      const due = model.reduce((sum, count) => sum + count) > 5.5 * 500;
      if (frequencies.ageIfDue() !== due) expect.fail(`aging is off at step ${step}`);
      if (due) [model, agings] = [model.map((count) => Math.ceil(count / 2)), agings + 1];
      if (due || step % 500 === 0) expect(model.map((_, index) => frequencies.of(index))).toEqual(model);
    }
    expect(agings).toBeGreaterThan(4);
  });
});

describe('the sequential list', () => {
  it('always knows the longest run, the lowest among equals', () => {
    const random = new Random(1);
    const mirror = new Mirror(findPolicy('hibachi'), 300, 150, { 'run-threshold': '1' });
    let checked = 0;
    for (let step = 0; step < 4000; step++) {
      const key = 2 ** 32 + random.below(260);
      if (random.chance(0.05)) mirror.forget(key);
      else if (mirror.policy.gauges().dirtyPages < 150 || mirror.page(key)?.dirty) mirror.write(key);
      else {
        const runs = [];
        for (const page of mirror.contents().dirty) {
          if (runs.length > 0 && runs.at(-1)[0] + runs.at(-1)[1] === page) runs.at(-1)[1]++;
          else runs.push([page, 1]);
        }
        expect(mirror.write(key).writes.at(-1)).toEqual(runs.sort((a, b) => b[1] - a[1])[0]);
        checked++;
      }
    }
    expect(checked).toBeGreaterThan(20);
  });
});
