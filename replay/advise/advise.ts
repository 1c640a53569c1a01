/** Finds what to buy for a workload, by simulating sizes and policies and pricing each. */
import { ARRAY_SETTINGS, ArrayModel, geometryFrom, type ArrayCost } from '../model/array-model.js';
import { diskTimingFrom } from '../model/disk-timing.js';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { PAGE_BYTES, pageAfter, pageAt, pageKey } from '../../src/block/page.js';
import type { SettingTexts } from '../../src/base/setting.js';
import { formatSize } from '../../src/base/units.js';
import { VERSION } from '../../src/base/version.js';
import { POLICIES } from '../../src/policy/registry.js';
import { BELADY } from '../simulate/belady.js';
import { seriesOf } from '../simulate/comparison.js';
import { planRuns, splitCache, type CacheSize, type Sweep } from '../simulate/plan.js';
import { MODEL_NOTE, type RunResult } from '../simulate/result.js';
import { type Amount, bytesOf } from '../simulate/shares.js';
import { simulate } from '../simulate/simulate.js';
import type { TraceStats } from '../stats/result.js';
import { StatsCollector } from '../stats/stats.js';
import { openTrace } from '../trace/read/open.js';
import { withRereadableTrace } from '../trace/read/spool.js';
import { READ, WRITE, type Trace, type TraceOptions } from '../trace/trace.js';
import { choose, frontierOf, type Candidate, type Goal } from './choice.js';
import { costOf, wattsOf, wearOf, type Hardware } from './hardware.js';
import { SizeSearch } from './sizes.js';

/** The grid's steps are 4 apart; each closer look narrows that. */
const CLOSER_FACTORS = [2, 2, 1.25];
const GRID_SHARE_OF_WORK = 0.85;

export interface AdviseOptions extends Pick<Sweep, 'policies' | 'settings'> {
  readonly goal: Goal;
  readonly hardware: Hardware;
  /** Chosen from the trace by default. */
  readonly dramBytes?: readonly Amount[];
  readonly nvramBytes?: readonly Amount[];
  readonly traceOptions?: TraceOptions;
  readonly threads?: number;
  readonly onProgress?: (fraction: number) => void;
}

/** The fields of `advise --json`. */
export interface Advice {
  readonly version: string;
  readonly note: string;
  readonly trace: string;
  readonly requests: number;
  readonly footprintBytes: number;
  readonly durationSeconds: number | null;
  /** Modelled: the bare array, one request at a time. */
  readonly uncachedRequestsPerSecond: number;
  /** Modelled: the busy time of the bare array's members, summed. */
  readonly uncachedDiskSeconds: number;
  readonly goal: Goal;
  readonly hardware: Hardware;
  /** Those that every candidate shares. */
  readonly settings: SettingTexts;
  readonly notes: readonly string[];
  /** Null if nothing meets the goal. */
  readonly recommendation: Candidate | null;
  readonly costFrontier: readonly Candidate[];
  readonly powerFrontier: readonly Candidate[];
  readonly candidates: readonly Candidate[];
}

export async function advise(tracePath: string, options: AdviseOptions): Promise<Advice> {
  const { goal, hardware, settings, threads } = options;
  const policies = options.policies ?? POLICIES.filter((policy) => !policy.simulatorOnly).map((policy) => policy.name);
  const series = await planRuns({ policies, settings, sizes: [splitCache(2 * PAGE_BYTES)] });
  const swept = Object.keys(series[0].variant).find((key) => key in ARRAY_SETTINGS);
  if (swept) throw new UsageError(`advise compares caches on one array: give ${swept} one value`);
  if (settings?.['warm-up']) throw new UsageError('advise weighs the whole trace: leave out warm-up');
  const unsafe = [...POLICIES, BELADY].find(
    ({ name, simulatorOnly }) => simulatorOnly && series.some((one) => one.policy === name),
  );
  if (unsafe) throw new UsageError(`${unsafe.name} cannot serve real data: leave it out, or use simulate`);

  return withRereadableTrace(tracePath, options.traceOptions ?? {}, async (path, traceOptions) => {
    const { stats, uncached } = await survey(await openTrace(path, traceOptions), series[0].settings);
    checkAnswerable(stats, goal);
    const footprintBytes = stats.uniquePages * PAGE_BYTES;
    const inBytes = (sizes?: readonly Amount[]): number[] | undefined =>
      sizes?.map((size) => bytesOf(size, footprintBytes));
    const search = new SizeSearch(footprintBytes, inBytes(options.dramBytes), inBytes(options.nvramBytes));
    const tried = new Map<string, Candidate>();
    const priced = (run: RunResult): Candidate => ({
      policy: run.policy,
      variant: run.variant,
      dramBytes: run.dramBytes,
      nvramBytes: run.nvramBytes,
      cost: costOf(run, hardware),
      watts: wattsOf(run, hardware),
      speedup: uncached.elapsedSeconds / run.serviceSeconds,
      requestsPerSecond: stats.requests / run.serviceSeconds,
      diskSeconds: run.diskSeconds,
      readHitRate: run.readHitRate,
      writeHitRate: run.writeHitRate,
      nvramBytesWritten: run.nvramBytesWritten,
      ...wearOf(run.nvramBytes, run.nvramBytesWritten, stats.durationSeconds, hardware),
    });
    const attempt = async (sizes: CacheSize[], from: number, share: number, only?: string): Promise<void> => {
      const all = await planRuns({ policies, settings, sizes });
      const plans = all.filter((plan) => !tried.has(keyOf(plan)) && (only ?? seriesOf(plan)) === seriesOf(plan));
      if (plans.length === 0) return;
      const onProgress = (fraction: number): void => options.onProgress?.(from + share * fraction);
      const { runs } = await simulate([path], plans, { traceOptions, threads, onProgress });
      for (const run of runs) tried.set(keyOf(run), priced(run));
    };

    await attempt(search.grid(goal, hardware), 0, GRID_SHARE_OF_WORK);
    const share = (1 - GRID_SHARE_OF_WORK) / CLOSER_FACTORS.length;
    for (const [round, factor] of CLOSER_FACTORS.entries()) {
      const chosen = choose([...tried.values()], goal);
      if (chosen)
        await attempt(search.around(chosen, factor), GRID_SHARE_OF_WORK + round * share, share, seriesOf(chosen));
    }

    const candidates = [...tried.values()];
    const shared = Object.entries(series[0].settings).filter(([key, value]) =>
      series.every((one) => one.settings[key] === value),
    );
    const capped = search.mostBytes < footprintBytes && !(options.dramBytes && options.nvramBytes);
    return {
      version: VERSION,
      note: MODEL_NOTE,
      trace: stats.trace,
      requests: stats.requests,
      footprintBytes,
      durationSeconds: stats.durationSeconds,
      uncachedRequestsPerSecond: stats.requests / uncached.elapsedSeconds,
      uncachedDiskSeconds: uncached.modelSeconds,
      goal,
      hardware,
      settings: Object.fromEntries(shared),
      notes: [
        ...stats.notes,
        ...(capped ? [`This machine's memory limits the sizes tried to ${formatSize(search.mostBytes)}.`] : []),
      ],
      recommendation: choose(candidates, goal) ?? null,
      costFrontier: frontierOf(candidates, 'cost'),
      powerFrontier: frontierOf(candidates, 'watts'),
      candidates,
    };
  });
}

function keyOf(run: Pick<Candidate, 'policy' | 'variant' | 'dramBytes' | 'nvramBytes'>): string {
  return `${run.dramBytes} ${run.nvramBytes} ${seriesOf(run)}`;
}

/** One pass for the trace's footprint, and for its time on the bare array. */
async function survey(trace: Trace, settings: SettingTexts): Promise<{ stats: TraceStats; uncached: ArrayCost }> {
  const collector = new StatsCollector();
  const array = new ArrayModel(geometryFrom(settings), diskTimingFrom(settings));
  for await (const batch of trace.batches()) {
    collector.add(batch);
    for (let index = 0; index < batch.count; index++) {
      const page = pageAt(batch.offsetsBytes[index]);
      const pages = pageAfter(batch.offsetsBytes[index] + batch.lengthsBytes[index]) - page;
      if (batch.kinds[index] === READ) array.read(pageKey(batch.devices[index], page), pages);
      if (batch.kinds[index] === WRITE) array.write(pageKey(batch.devices[index], page), pages);
    }
  }
  return { stats: collector.result(trace), uncached: array.cost };
}

function checkAnswerable(stats: TraceStats, goal: Goal): void {
  if (stats.requests === 0) throw new HibachiError(`${stats.trace} has no reads or writes: record a busier time`);
  if (goal.minLifeYears !== undefined && !stats.durationSeconds) {
    throw new HibachiError(`${stats.trace} has no usable times, so the device's life is unknown: leave out --min-life`);
  }
  if (goal.target?.measure === 'readHitRate' && stats.reads === 0) {
    throw new HibachiError(`${stats.trace} has no reads, so no read hit rate: give a target such as 3x`);
  }
}
