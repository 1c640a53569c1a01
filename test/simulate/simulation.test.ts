import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { findAsPaper } from '../../replay/simulate/comparison.js';
import { formatCsv } from '../../replay/simulate/csv.js';
import { NvramModel } from '../../replay/simulate/nvram-model.js';
import { planRuns, splitCache } from '../../replay/simulate/plan.js';
import { simulate } from '../../replay/simulate/simulate.js';
import { zeroCounters } from '../../src/policy/contract/policy.js';
import { POLICIES } from '../../src/policy/registry.js';
import { hibachi } from '../support/run.js';
import { describeWith, TRACES } from '../support/tools.js';
import { generatedTrace, MIB, pagesTrace, runsOf } from './support.js';

describe('a run', () => {
  // One hit in DRAM (page 0), one in NVRAM (page 10) and one write hit, among four reads and four writes.
  const WORDS = 'R0+2 R0 W10+3 R10 W10';

  it('gives the rates and latencies that can be worked out by hand', async () => {
    const [run] = await runsOf(pagesTrace(WORDS), ['hibachi'], [MIB]);
    expect(run).toMatchObject({
      pageReads: 4,
      pageWrites: 4,
      readHitRate: 0.5,
      dramReadHitRate: 0.25,
      writeHitRate: 0.25,
    });
    expect(run).toMatchObject({
      pagesWrittenBack: 0,
      pagesDrained: 3,
      arrayBytesWritten: 3 * 4096,
      nvramBytesWritten: 4 * 4096,
    });
    expect(run.asrlMs).toBeCloseTo(0.5 * 10 + 0.5 * 50e-6, 9);
    expect(run.arclNs).toBe(0.25 * 50 + 0.25 * 500);
    expect(run.arclNormalized).toBe(5.5);
    expect(run.runLengths).toMatchObject({
      writes: 1,
      meanPages: 3,
      histogram: [{ minPages: 2, maxPages: 3, pages: 3 }],
    });
    expect(run.missSeconds * 1000).toBeCloseTo(2 * 0.0205, 9);
    expect(run.arrayBytesPerSecond).toBeCloseTo((3 * 4096) / run.batched.elapsedSeconds);
    expect(run.hostBytesPerSecond).toBeCloseTo((4 * 4096) / run.batched.elapsedSeconds);
  });

  it("counts as the paper's authors did when asked: over all accesses, up to a 256 KiB boundary", async () => {
    const [run] = await runsOf(pagesTrace(`${WORDS} W62+10`), ['hibachi'], [MIB], { counting: ['paper'] });
    expect(run).toMatchObject({ pageWrites: 6, readHitRate: 0.2, writeHitRate: 0.1 });
  });

  it('has no rate where there is nothing to divide by', async () => {
    const [run] = await runsOf(pagesTrace('W1'), ['hibachi'], [MIB]);
    expect(run).toMatchObject({ readHitRate: null, asrlMs: null, obp: null, nvramReadMicros: null });
  });

  it('accounts for every write-back, with every policy', async () => {
    const names = POLICIES.map((policy) => policy.name);
    for (const run of await runsOf(await generatedTrace(), names, [MIB / 16, 2 * MIB])) {
      expect(run.arrayBytesWritten, run.policy).toBe((run.pagesWrittenBack + run.pagesDrained) * 4096);
      expect(run.batched.modelSeconds, run.policy).toBeLessThanOrEqual(run.serial.modelSeconds * 1.001);
    }
  });

  it('keeps a timeline of bounded length that spans the trace', async () => {
    const plans = await planRuns({ policies: ['hibachi'], sizes: [splitCache(MIB)] });
    const [run] = (await simulate([await generatedTrace()], plans, { timeline: true })).runs;
    expect(run.timeline.length).toBeGreaterThan(127);
    expect(run.timeline.length).toBeLessThanOrEqual(256);
    expect(run.timeline.at(-1).pageAccesses).toBe(run.pageReads + run.pageWrites);
    expect(run.timeline[0].desiredCleanBytes).toBe(MIB / 2);
  });
});

describe('a sweep', () => {
  const sizes = [splitCache(MIB)];

  it('runs a policy once for a setting that it does not have', async () => {
    const plans = await planRuns({
      policies: ['hibachi', 'hybrid-lru'],
      sizes,
      settings: { 'run-threshold': ['5', '20'] },
    });
    expect(plans.map(({ policy, variant, settings }) => [policy, variant, settings.obp])).toEqual([
      ['hibachi', { 'run-threshold': '5' }, 'auto'],
      ['hibachi', { 'run-threshold': '20' }, 'auto'],
      ['hybrid-lru', {}, 'off'],
    ]);
  });

  const many = Array.from({ length: 200 }, (_, index) => String(index + 1));
  it.each([
    [{ settings: { 'run-treshold': ['5'] } }, 'did you mean run-threshold'],
    [{ settings: { 'run-threshold': ['5', 'x'] } }, 'run-threshold: "x"'],
    [{ settings: { 'run-threshold': many, 'nvram-queue': many } }, 'at most 10000'],
    [{ sizes: [splitCache(8)] }, 'too small'],
    [{ sizes: [splitCache(2 ** 50)] }, 'of memory'],
    [{ policies: ['./absent.js'] }, 'no policy file'],
  ])('refuses a bad one before it starts: %#', async (sweep, cause) => {
    await expect(planRuns({ sizes, ...sweep })).rejects.toThrow(cause);
  });
});

describe('the NVRAM model', () => {
  function slowdownWith(nvramReadHits, nvramInserts) {
    const model = new NvramModel({ 'nvram-read-us': '2', 'nvram-write-us': '2' });
    model.endWindow({ ...zeroCounters(), nvramReadHits, nvramInserts });
    return model.cost().nvramReadSlowdown;
  }

  it("passes through the NVCache paper's points for no writer, one and eight", () => {
    expect(slowdownWith(8, 0)).toBe(1);
    expect(slowdownWith(7, 1)).toBeCloseTo(12 / 3.4);
    expect(slowdownWith(1, 1e9)).toBeCloseTo(12 / 0.8);
  });

  it('does not let writes slow the reads of another window', () => {
    const model = new NvramModel();
    model.endWindow({ ...zeroCounters(), nvramInserts: 1000 });
    model.endWindow({ ...zeroCounters(), nvramInserts: 1000, nvramReadHits: 1000 });
    expect(model.cost().nvramReadSlowdown).toBeCloseTo(1);
  });

  it("shows the gate's benefit on a read-heavy load", async () => {
    const trace = await generatedTrace({ workload: 'zipf', readShare: 1, requests: 60_000, sizeBytes: 64 * MIB });
    const [gated, open] = await runsOf(trace, ['hibachi'], [4 * MIB], { obp: ['10', 'off'] });
    expect(gated.nvramBytesWritten).toBeLessThan(open.nvramBytesWritten / 4);
    expect(gated.nvramReadMicros).toBeLessThan(open.nvramReadMicros * 0.75);
  });
});

it('keeps text in CSV from running as a formula', () => {
  expect(formatCsv([['=1+1', ' @x', '-a,"b"', -1, null, 'plain']])).toBe(`'=1+1,' @x,"'-a,""b""",-1,,plain`);
});

/** Serial and batched model seconds of hibachi, then of hybrid-lru, from a separate implementation of the model. */
const REFERENCE_SECONDS = [
  ['hm_0_head20560.csv', 2, [36.9, 27.1, 53.8, 28.2]],
  ['hm_0_head20560.csv', 8, [26.9, 17.1, 44.9, 17.2]],
  ['rsrch_1.csv', 2, [174.8, 110.5, 396.7, 124.1]],
  ['rsrch_1.csv', 8, [80.2, 41.2, 381.7, 78.1]],
  ['src1_0_head10000.csv', 2, [117.0, 61.3, 200.1, 62.1]],
  ['src1_0_head10000.csv', 8, [94.2, 35.8, 192.6, 36.0]],
  ['cloudPhysicsIO.csv', 8, [2206.1, 355.9, 4992.6, 356.9]],
  ['cloudPhysicsIO.csv', 64, [314.9, 139.1, 4948.1, 186.9]],
  ['cloudPhysicsIO.csv', 256, [191.3, 80.1, 4933.5, 121.6]],
];

describeWith(['HIBACHI_TRACES'], 'on public traces', () => {
  it.each([...new Set(REFERENCE_SECONDS.map(([file]) => file))])(
    'has the reference model seconds on %s',
    async (file) => {
      const rows = REFERENCE_SECONDS.filter((row) => row[0] === file);
      const sizes = rows.map(([, size]) => `${size}M`).join();
      const args = ['simulate', join(TRACES, file), '--policy', 'hibachi,hybrid-lru', '--cache', sizes, '--obp', 'off'];
      const { runs } = JSON.parse((await hibachi([...args, '--threads', '1', '--json'])).stdout);
      const seconds = runs.flatMap((run) => [run.serial.modelSeconds, run.batched.modelSeconds]);
      for (const [index, reference] of rows.flatMap((row) => row[2]).entries()) {
        expect(Math.abs(seconds[index] / reference - 1), `against ${reference}`).toBeLessThan(0.05);
      }
    },
  );

  it("the paper's method gives Table I's columns and section V's comparisons", async () => {
    const result = await simulate([join(TRACES, 'hm_0_head20560.csv')], await planRuns({ paper: true }), {
      stats: true,
    });
    const { table, comparisons } = findAsPaper(result, result.stats);
    expect(table).toEqual([
      { trace: 'hm_0_head20560.csv', totalRequests: 42_954, uniquePages: 25_726, readWriteRatio: '1:0.21' },
    ]);
    expect(result.runs).toHaveLength(18);
    const [ours, lru] = result.runs;
    expect(ours).toMatchObject({
      issue: 'serial',
      dramBytes: 4 * MIB,
      cleanRefused: 0,
      readHitRate: ours.readHits / 42_954,
    });
    expect(comparisons).toHaveLength(12);
    expect(comparisons[0]).toMatchObject({
      baseline: 'hybrid-lru',
      readHitRatio: ours.readHits / lru.readHits,
      reportedReadHitRatio: 3,
    });
    expect(comparisons[0].serialThroughputRatio).toBeCloseTo(ours.arrayBytesPerSecond / lru.arrayBytesPerSecond);
  });
});
