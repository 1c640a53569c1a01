import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { findPolicy, obpTargetOf, POLICIES } from '../../src/policy/registry.js';
import { Mirror, range } from './mirror.js';

const hibachi = findPolicy('hibachi');
const PAPER = { obp: '10' };
const obp = (mirror) => mirror.policy.gauges().obp;

function readAtRandom(mirror, pages, reads) {
  const random = new Random(1);
  for (let count = 0; count < reads; count++) mirror.read(random.below(pages));
  return mirror;
}

describe('the OBP gate', () => {
  it('is inserts and removals over the reads that missed DRAM, a rewrite being one of each', () => {
    const mirror = new Mirror(hibachi, 4, 4, PAPER).write(10, 10).read(10, 20, 20, 30, 40);
    expect(mirror.counters).toMatchObject({ nvramInserts: 2, nvramRemovals: 1, nvramLookups: 4 });
    expect(obp(mirror)).toBe(0.75);
  });

  it("while shut, replaces DRAM's least frequent page and leaves NVRAM alone", () => {
    const mirror = new Mirror(hibachi, 2, 2, PAPER).write(90).read(10, 10, 20, 30);
    expect(mirror.contents()).toEqual({ dram: [10, 30], nvram: [], dirty: [90] });
    expect(mirror.counters).toMatchObject({ cleanAdmitted: 0, cleanRefused: 1 });
  });

  it('while shut, evicts nothing from a full NVRAM to admit a page', () => {
    const mirror = new Mirror(hibachi, 1, 1, { obp: 'off' }).read(10, 20, 20);
    mirror.policy.setObpTarget(0);
    expect(mirror.read(30).contents()).toEqual({ dram: [30], nvram: [10], dirty: [] });
  });

  it('admits one page for ten lookups', () => {
    const mirror = new Mirror(hibachi, 1, 50, PAPER);
    expect(mirror.read(...range(0, 9)).counters.cleanAdmitted).toBe(0);
    expect(mirror.read(9).counters.cleanAdmitted).toBe(1);
    expect(mirror.read(...range(10, 90)).counters.cleanAdmitted).toBe(10);
  });

  it('swaps pages only below half the target', () => {
    // Page 9 is admitted at the tenth lookup. A swap's 2 operations make 3, which is 5% of 60 lookups.
    const mirror = new Mirror(hibachi, 1, 50, { ...PAPER, 'aging-threshold': '1000' }).read(...range(1, 10));
    expect(mirror.read(...Array(49).fill(9)).contents().dram).toEqual([10]);
    expect(mirror.read(9).contents().dram).toEqual([9]);
  });

  it('never stops a write, and lets a written-back page stay in its slot', () => {
    const mirror = new Mirror(hibachi, 1, 12, { obp: '0' }).read(900).write(...range(0, 12), 500);
    expect(mirror.contents()).toEqual({ dram: [900], nvram: range(1, 11), dirty: [500] });
    expect(mirror.counters.cleanAdmitted).toBe(0);
  });

  it('opens again after a burst of writes, unless its counters are for life', () => {
    const admittedAfterBackup = (window) => {
      const mirror = new Mirror(hibachi, 8, 64, { ...PAPER, 'obp-window': window }).write(...range(10_000, 5000));
      return readAtRandom(mirror, 60, 5000).counters.cleanAdmitted;
    };
    expect(admittedAfterBackup('512')).toBeGreaterThan(20);
    expect(admittedAfterBackup('lifetime')).toBe(0);
  });

  it("has the policy's own target unless obp is set", () => {
    const targets = (name) =>
      [{}, { obp: 'auto' }, { obp: 'off' }, { obp: '25%' }].map((texts) => obpTargetOf(findPolicy(name), texts));
    expect(targets('hibachi')).toEqual(['miss-cost', 'miss-cost', undefined, 25]);
    expect(targets('stripe')).toEqual(targets('hibachi'));
    expect(targets('nvcache')).toEqual([10, 10, undefined, 25]);
    expect(targets('hybrid-lru')).toEqual([undefined, undefined, undefined, 25]);
  });
});

describe.each(POLICIES.filter((policy) => !policy.simulatorOnly))('the gate on $name', (definition) => {
  it('lets no clean page into NVRAM while OBP is over the target', () => {
    const mirror = new Mirror(definition, 16, 64, { obp: '10', 'obp-window': '1024' });
    const random = new Random(2);
    let stepsOver = 0;
    for (let step = 0; step < 20_000; step++) {
      const [before, admitted] = [obp(mirror), mirror.cleanIntoNvram];
      const key = Math.floor(400 * random.fraction() ** 2);
      if (random.chance(step % 5000 < 500 ? 0.5 : 0.005)) mirror.write(key);
      else mirror.read(key);
      if (before <= 0.1) continue;
      stepsOver++;
      if (mirror.cleanIntoNvram !== admitted) expect.fail(`a page was admitted at step ${step}, with OBP ${before}`);
    }
    expect(stepsOver).toBeGreaterThan(1000);
  });
});

describe.each(['hibachi', 'stripe', 'hybrid-arc'])('%s with a hot set larger than DRAM', (name) => {
  it('comes to use NVRAM under the gate, and gains hits by it', () => {
    const run = (target) => {
      const mirror = new Mirror(findPolicy(name), 50, 200, { obp: target }).write(...range(1000, 200, 10));
      return readAtRandom(mirror, 180, 30_000).counters;
    };
    const [gated, shut] = [run('10'), run('0')];
    expect(gated.nvramReadHits).toBeGreaterThan(10_000);
    expect(gated.readHits).toBeGreaterThan(2 * shut.readHits);
  });
});
