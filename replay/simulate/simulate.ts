/** Runs planned simulations on traces, sharing each pass over a trace among as many runs as memory allows. */
import { UsageError } from '../../src/base/errors.js';
import { resolveSettings } from '../../src/base/setting.js';
import { VERSION } from '../../src/base/version.js';
import type { TraceStats } from '../stats/result.js';
import { withRereadableTrace } from '../trace/read/spool.js';
import type { TraceOptions } from '../trace/trace.js';
import type { IologTarget } from './iolog-writer.js';
import type { Job, RunRequest } from './job.js';
import { memoryLimitBytes, stateBytesOf, type RunPlan } from './plan.js';
import { runJobs } from './pool.js';
import { MODEL_NOTE, type RunResult, type SimulationResult, type TraceSummary } from './result.js';
import { SIMULATOR_SETTINGS } from './settings.js';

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
  const twice = tracePaths.find((path, index) => tracePaths.indexOf(path) < index);
  if (twice !== undefined) throw new UsageError(`${twice} is given twice: name each trace once`);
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
    return { version: VERSION, note: MODEL_NOTE, ...outcome };
  };

  const traceOptions = options.traceOptions ?? {};
  if (tracePaths.length === 1 && passes.length === 1 && !options.stats) {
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
