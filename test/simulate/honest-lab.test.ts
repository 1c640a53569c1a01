import { describe, expect, it } from 'vitest';
import { judge } from '../../replay/report/verdict.js';
import { shortTraceWarnings } from '../../replay/simulate/comparison.js';
import { planRuns, splitWanted, type Sweep } from '../../replay/simulate/plan.js';
import type { RunResult } from '../../replay/simulate/result.js';
import { parseCacheSize, parseWarmUp } from '../../replay/simulate/shares.js';
import { simulate, simulateSweep } from '../../replay/simulate/simulate.js';
import { Random } from '../../src/base/random.js';
import { Bench, filled } from '../engine/bench.js';
import { MIB, pagesTrace, runsOf } from './support.js';

const PAGE = 4096;

async function sweepOf(traces: string[], sweep: Sweep): Promise<RunResult[]> {
  return (await simulateSweep(traces, sweep, {}, simulate)).flatMap(({ runs }) => runs);
}

/** Tries every choice of what to keep. */
function mostReadHits(words: readonly string[], capacity: number): number {
  let states = new Map([[0, 0]]);
  for (const word of words) {
    const bit = 1 << Number(word.slice(1));
    const next = new Map<number, number>();
    for (const [held, hits] of states) {
      const all = held | bit;
      const total = hits + Number(word[0] === 'R' && all === held);
      for (let kept = all; kept > 0; kept = (kept - 1) & all) {
        const fits = kept.toString(2).replaceAll('0', '').length <= capacity;
        if (fits) next.set(kept, Math.max(next.get(kept) ?? 0, total));
      }
    }
    states = next;
  }
  return Math.max(...states.values());
}

describe('belady', () => {
  it('has the read hits of an exhaustive search', async () => {
    for (let seed = 1; seed <= 10; seed++) {
      const random = new Random(seed);
      const words = Array.from({ length: 60 }, () => `${random.chance(0.25) ? 'W' : 'R'}${random.below(8)}`);
      const [run] = await runsOf(pagesTrace(words.join(' ')), ['belady'], [4 * PAGE]);
      expect(run.readHits).toBe(mostReadHits(words, 4));
    }
  });

  it('is told as a bound, and is no rival in disk time', async () => {
    const runs = await runsOf(pagesTrace('R0 R1 R2 W9 R0 R1 R2'), ['stripe', 'belady', 'lru'], [2 * PAGE]);
    const { overview, wins, losses } = judge(runs);
    expect(overview.filter((line) => line.includes('belady'))).toEqual([expect.stringContaining('33.3%')]);
    expect(JSON.stringify([wins, losses])).not.toContain('belady');
  });
});

describe('a warm-up', () => {
  const sizes = [splitWanted(MIB)];

  it.each([3, { share: 0.5 }])('of %j fills the cache, and costs nothing', async (warmUp) => {
    const trace = pagesTrace('R0+4 W1000+8 R2000 R0+4 R1000+8 W3000');
    for (const run of await sweepOf([trace], { policies: ['stripe', 'lru'], sizes, warmUp })) {
      expect(run).toMatchObject({ pageReads: 12, readHits: 12, pageWrites: 1, arrayReads: 0, diskReadSeconds: 0 });
      expect(run).toMatchObject({ hostBytesWritten: PAGE, arrayBytesWritten: PAGE, nvramBytesWritten: PAGE });
      // Four moves: one page and its parity are read, and written.
      expect(run.diskSeconds).toBeGreaterThan(0.008);
      expect(run.diskSeconds).toBeLessThan(0.03);
    }
  });

  it.each([2, 3])('of %d is refused where that is the whole trace', async (warmUp) => {
    await expect(sweepOf([pagesTrace('R0 R1')], { sizes, warmUp })).rejects.toThrow('leaves none of');
  });
});

describe('a share', () => {
  it("is of each trace's own unique pages", async () => {
    const traces = [pagesTrace('R0+100 W50+50'), pagesTrace('R0+200 R1000+200', 'other.csv')];
    const runs = await sweepOf(traces, { policies: ['lru'], sizes: [splitWanted(parseCacheSize('10%'))] });
    expect(runs.map((run) => (run.dramBytes + run.nvramBytes) / PAGE)).toEqual([10, 40]);
  });

  it('is refused if it is malformed, out of range, or of no trace', async () => {
    for (const text of ['%', '-5%', '0%', '1e9%', 'ten%', '20000%'])
      expect(() => parseCacheSize(text)).toThrow('share');
    for (const text of ['100%', '-1', '1.5', '']) expect(() => parseWarmUp(text)).toThrow();
    await expect(planRuns({ sizes: [splitWanted({ share: 0.1 })] })).rejects.toThrow('give a size');
  });
});

it('says which caches a trace is too short to fill', async () => {
  const runs = await runsOf(pagesTrace('R0+200 W100+200 R0+300'), ['stripe', 'lru'], [MIB, 2 * MIB]);
  expect(shortTraceWarnings(runs)).toEqual([expect.stringContaining('too short to fill a cache of 2M, so')]);
  expect(shortTraceWarnings(runs.slice(0, 2))).toEqual([]);
});

it("cleans under a light load as the server does: once for each span of idle-flush, and only at the trace's pace", async () => {
  const bench = await Bench.create({ settings: { 'idle-flush': '5s' } });
  for (let second = 0; second < 20; second++) {
    await bench.write(0, filled(second));
    await bench.wait(1000);
  }
  await bench.drain();
  const trace = pagesTrace(Array<string>(20).fill('W0').join(' '));
  const runs = await runsOf(trace, ['stripe'], [MIB], { 'idle-flush': ['off', '5s'] });
  expect([...runs, bench.status()].map((run) => run.arrayBytesWritten / PAGE)).toEqual([1, 4, 4]);
});
