/** Runs planned simulations on traces, sharing each pass over a trace among as many runs as memory allows. */
import { UsageError } from '../../src/base/errors.js';
import { resolveSettings } from '../../src/base/setting.js';
import { VERSION } from '../../src/base/version.js';
import type { TraceStats } from '../stats/result.js';
import { withRereadableTrace } from '../trace/read/spool.js';
import type { TraceOptions } from '../trace/trace.js';
import { openTrace } from '../trace/read/open.js';
import { isBound } from './belady.js';
import { countOf } from './figures.js';
import type { IologTarget } from './iolog-writer.js';
import type { Job, RunRequest } from './job.js';
import { hasShares, memoryLimitBytes, planRuns, stateBytesOf, type RunPlan, type Sweep } from './plan.js';
import { runJobs } from './pool.js';
import { MODEL_NOTE, type RunResult, type SimulationResult, type TraceSummary } from './result.js';
import { SIMULATOR_SETTINGS } from './settings.js';
import { extentOf } from './shares.js';

export interface SimulateOptions {
  readonly traceOptions?: TraceOptions;
  /** 1, the default, stays on the caller's thread. */
  readonly threads?: number;
  /** Where to save a run's array writes, by its index in `runs`. */
  readonly iologOf?: (runIndex: number) => IologTarget | undefined;
  /** Adds a timeline to each run. */
  readonly timeline?: boolean;
  /** Also analyses each trace, counting its pages as the first run does. */
  readonly stats?: boolean;
  readonly onProgress?: (fraction: number) => void;
}

interface Source {
  readonly path: string;
  readonly options: TraceOptions;
}

/** `runs` has each trace's runs in the order of `plans`. `stats` is empty unless asked for. */
export async function simulate(
  tracePaths: readonly string[],
  plans: readonly RunPlan[],
  options: SimulateOptions = {},
): Promise<SimulationResult & { stats: TraceStats[] }> {
  checkDistinct(tracePaths);
  if (plans.length === 0) throw new UsageError('there is nothing to simulate: give a policy and a size');
  const largestBytes = plans.reduce((most, plan) => Math.max(most, stateBytesOf(plan)), 0);
  const budgetBytes = memoryLimitBytes() / 2;
  const threads = Math.max(1, Math.min(options.threads ?? 1, Math.floor(budgetBytes / largestBytes)));
  const passes = dealIntoPasses(plans, Math.ceil(threads / tracePaths.length), budgetBytes / threads);

  const runAll = async (sources: readonly Source[]): Promise<SimulationResult & { stats: TraceStats[] }> => {
    const request = (trace: number, index: number): RunRequest => ({
      plan: plans[index],
      iolog: options.iologOf?.(trace * plans.length + index),
      timeline: options.timeline,
    });
    const stats = resolveSettings(SIMULATOR_SETTINGS, plans[0].settings).counting;
    const jobs: Job[] = [
      ...sources.flatMap((source, trace) =>
        passes.map((pass) => ({ ...source, runs: pass.map((index) => request(trace, index)) })),
      ),
      ...(options.stats ? sources.map((source) => ({ ...source, stats })) : []),
    ];
    const outcome = { traces: [] as TraceSummary[], runs: [] as RunResult[], stats: [] as TraceStats[] };
    (await runJobs(jobs, threads, options.onProgress)).forEach((result, job) => {
      if ('stats' in result) return outcome.stats.push(result.stats);
      const trace = Math.floor(job / passes.length);
      const notes = new Set([...(outcome.traces[trace]?.notes ?? []), ...result.summary.notes]);
      outcome.traces[trace] = { ...result.summary, notes: [...notes] };
      passes[job % passes.length].forEach(
        (index, at) => (outcome.runs[trace * plans.length + index] = result.runs[at]),
      );
    });
    const traces = outcome.traces.map((summary, at) => ({
      ...summary,
      notes: [...notesOn(outcome.runs.slice(at * plans.length, (at + 1) * plans.length)), ...summary.notes],
    }));
    return { version: VERSION, note: MODEL_NOTE, ...outcome, traces };
  };

  const traceOptions = options.traceOptions ?? {};
  if (tracePaths.length === 1 && passes.length === 1 && !options.stats && !plans.some(isBound)) {
    return runAll([{ path: tracePaths[0], options: traceOptions }]);
  }
  const spoolFrom = (sources: readonly Source[]): ReturnType<typeof runAll> =>
    sources.length === tracePaths.length
      ? runAll(sources)
      : withRereadableTrace(tracePaths[sources.length], traceOptions, (path, spooled) =>
          spoolFrom([...sources, { path, options: spooled }]),
        );
  return spoolFrom([]);
}

/** As `planRuns`, and reads the trace if the sweep is in shares of it. */
export async function planRunsOn(sweep: Sweep, path: string, options: TraceOptions): Promise<RunPlan[]> {
  // A wrong policy or setting is refused before the trace is read.
  const plans = await planRuns(sweep, { uniqueBytes: 0, requests: 0 });
  return hasShares(sweep) ? planRuns(sweep, await extentOf(await openTrace(path, options))) : plans;
}

/** Plans a sweep and gives it to `run`: for all traces at once, or for each apart if it is in shares of them. */
export async function simulateSweep<T>(
  tracePaths: readonly string[],
  sweep: Sweep,
  options: SimulateOptions,
  run: (tracePaths: readonly string[], plans: readonly RunPlan[], options: SimulateOptions) => Promise<T>,
): Promise<T[]> {
  if (!hasShares(sweep)) return [await run(tracePaths, await planRuns(sweep), options)];
  checkDistinct(tracePaths);
  const results: T[] = [];
  for (const [at, tracePath] of tracePaths.entries()) {
    const onProgress = (fraction: number): void => options.onProgress?.((at + fraction) / tracePaths.length);
    await withRereadableTrace(tracePath, options.traceOptions ?? {}, async (path, traceOptions) => {
      const plans = await planRunsOn(sweep, path, traceOptions);
      results.push(await run([path], plans, { ...options, traceOptions, onProgress }));
    });
  }
  return results;
}

function checkDistinct(tracePaths: readonly string[]): void {
  const twice = tracePaths.find((path, index) => tracePaths.indexOf(path) < index);
  if (twice !== undefined) throw new UsageError(`${twice} is given twice: name each trace once`);
}

/** What a reader must know of one trace's runs. */
function notesOn(runs: readonly RunResult[]): string[] {
  const { 'warm-up': warmUp } = resolveSettings(SIMULATOR_SETTINGS, runs[0].settings);
  const isShared = runs.every((run) => run.settings['warm-up'] === runs[0].settings['warm-up']);
  return warmUp > 0 && isShared ? [`The warm-up of ${countOf(warmUp, 'request')} is not counted.`] : [];
}

/** Indexes of plans for each pass: at least `fewest` passes, and more if one would outgrow `limitBytes`. */
function dealIntoPasses(plans: readonly RunPlan[], fewest: number, limitBytes: number): number[][] {
  const passes = Array.from({ length: Math.min(fewest, plans.length) }, () => ({ bytes: 0, indexes: [] as number[] }));
  plans.forEach((plan, index) => {
    const bytes = stateBytesOf(plan);
    const roomy = passes.filter((pass) => pass.bytes === 0 || pass.bytes + bytes <= limitBytes);
    const pass = roomy.sort((a, b) => a.indexes.length - b.indexes.length).at(0) ?? { bytes: 0, indexes: [] };
    if (roomy.length === 0) passes.push(pass);
    pass.bytes += bytes;
    pass.indexes.push(index);
  });
  return passes.map((pass) => pass.indexes);
}
