import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { advise } from '../../replay/advise/advise.js';
import { choose, frontierOf, parseTarget } from '../../replay/advise/choice.js';
import { costOf, hardwareFrom, wattsOf, wearOf } from '../../replay/advise/hardware.js';
import { generatedTrace, MIB, pagesTrace } from './support.js';

const GIB = 2 ** 30;
const hardware = hardwareFrom({});

describe('hardware', () => {
  it('prices NVRAM from DRAM unless told', () => {
    const size = { dramBytes: GIB, nvramBytes: 10 * GIB };
    expect(costOf(size, hardwareFrom({ dramPrice: 2 }))).toBeCloseTo(2 + 7.6);
    expect(costOf(size, hardwareFrom({ dramPrice: 2, nvramPrice: 1 }))).toBe(12);
    expect(wattsOf(size, hardware)).toBeCloseTo(0.375 + 0.98);
  });

  it('lasts half its rated years at twice its rated writes, and longer as part of a larger device', () => {
    expect(wearOf(GIB, 30 * GIB, 43_200, hardware)).toEqual({ dwpd: 60, lifeYears: 2.5 });
    expect(wearOf(GIB, 30 * GIB, 43_200, hardwareFrom({ deviceBytes: 4 * GIB })).lifeYears).toBe(10);
    expect(wearOf(GIB, GIB, null, hardware)).toEqual({ dwpd: null, lifeYears: null });
  });
});

describe('the choice', () => {
  const CANDIDATES = [
    { cost: 1, watts: 1, speedup: 2, lifeYears: 1 },
    { cost: 2, watts: 5, speedup: 5, lifeYears: 1 },
    { cost: 3, watts: 2, speedup: 4, lifeYears: 9 },
    { cost: 4, watts: 6, speedup: 9.5, lifeYears: 9 },
    { cost: 9, watts: 9, speedup: 10, lifeYears: 9 },
  ];

  it.each([
    [{}, 4],
    [{ budget: 3 }, 2],
    [{ budget: 100 }, 9],
    [{ maxWatts: 4 }, 3],
    [{ target: parseTarget('3x') }, 2],
    [{ target: parseTarget('3x'), minLifeYears: 5 }, 3],
    [{ target: parseTarget('11x') }, undefined],
    [{ budget: 0.5 }, undefined],
  ])('for %j costs %s', (goal, cost) => expect(choose(CANDIDATES, goal)?.cost).toBe(cost));

  it('reads a target in any of its units, and refuses a bare number', () => {
    expect(parseTarget('2 ms')).toEqual(parseTarget('500IOPS'));
    expect(parseTarget('60%')).toEqual({ measure: 'readHitRate', atLeast: 0.6 });
    for (const text of ['3', '0x', '101%']) expect(() => parseTarget(text)).toThrow('write a speedup');
  });

  it('has a frontier that nothing beats', () => {
    const amount = fc.integer({ min: 1, max: 300 });
    const property = fc.property(fc.array(fc.record({ cost: amount, speedup: amount })), (candidates) => {
      const frontier = frontierOf(candidates, 'cost');
      for (const one of candidates) {
        expect(frontier.some((best) => best.cost <= one.cost && best.speedup * 1.01 >= one.speedup)).toBe(true);
        expect(frontier.some((best) => one.cost <= best.cost && one.speedup > best.speedup)).toBe(false);
      }
    });
    fc.assert(property, { seed: 7 });
  });
});

describe('the search', () => {
  it('finds the size of a working set that lies between the steps of its grid', async () => {
    // A loop over 600 pages hits only in a cache that holds them all; the scan widens the grid.
    const trace = pagesTrace(`${'R0+600 '.repeat(10)}R10000+1000`);
    const goal = { target: parseTarget('70%') };
    const { recommendation: chosen } = await advise(trace, { goal, hardware, policies: ['hybrid-lru'] });
    const pages = (chosen.dramBytes + chosen.nvramBytes) / 4096;
    expect(pages).toBeGreaterThanOrEqual(600);
    expect(pages).toBeLessThan(600 * 1.3);
  });

  it('keeps to the sizes given', async () => {
    const options = { goal: {}, hardware, policies: ['hibachi'], dramBytes: [MIB], nvramBytes: [3 * MIB] };
    const { candidates } = await advise(await generatedTrace(), options);
    expect(candidates.map((one) => [one.dramBytes, one.nvramBytes, one.variant])).toEqual([[MIB, 3 * MIB, {}]]);
  });

  it('never recommends a policy that would lose data', async () => {
    await expect(advise(pagesTrace('W1'), { goal: {}, hardware, policies: ['dram-only'] })).rejects.toThrow(
      'cannot serve',
    );
  });
});
