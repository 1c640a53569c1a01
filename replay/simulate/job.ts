/** One pass over one trace. Jobs and their results are plain data, so that a worker can take them. */
import { HibachiError, messageOf } from '../../src/base/errors.js';
import { resolveSettings } from '../../src/base/setting.js';
import type { PolicyDefinition } from '../../src/policy/contract/policy.js';
import type { TraceStats } from '../stats/result.js';
import { analyseTrace } from '../stats/stats.js';
import { openTrace } from '../trace/read/open.js';
import { FLUSH, READ, TRIM, WRITE, type RequestBatch, type Trace, type TraceOptions } from '../trace/trace.js';
import { BELADY, beladyOn } from './belady.js';
import { IologWriter, type IologTarget } from './iolog-writer.js';
import { countAsPaper } from './paper.js';
import type { RunPlan } from './plan.js';
import { loadPolicy } from './policy-loader.js';
import type { RunResult, TraceSummary } from './result.js';
import { SIMULATOR_SETTINGS } from './settings.js';
import { Simulation } from './simulation.js';

export interface RunRequest {
  readonly plan: RunPlan;
  readonly iolog?: IologTarget;
  readonly timeline?: boolean;
}

export type Job = { readonly path: string; readonly options: TraceOptions } & (
  { readonly runs: readonly RunRequest[] } | { readonly stats: 'overlap' | 'paper' }
);

export type JobResult = { readonly summary: TraceSummary; readonly runs: RunResult[] } | { readonly stats: TraceStats };

export async function runJob(job: Job, onProgress: (fraction: number) => void): Promise<JobResult> {
  const opened = await openTrace(job.path, job.options);
  const trace = withEachBatch(opened, () => onProgress(opened.findings.progress));
  if ('runs' in job) return simulateTrace(trace, job.runs);
  return { stats: await analyseTrace(job.stats === 'paper' ? withEachBatch(trace, countAsPaper) : trace) };
}

/** The trace, with a look at each batch before its reader has it. */
function withEachBatch(trace: Trace, visit: (batch: RequestBatch) => void): Trace {
  return {
    name: trace.name,
    format: trace.format,
    get findings() {
      return trace.findings;
    },
    async *batches(): AsyncIterable<RequestBatch> {
      for await (const batch of trace.batches()) {
        visit(batch);
        yield batch;
      }
    },
  };
}

/** `belady` takes a pass of its own for each way of counting pages. */
async function definitionsFor(trace: Trace, requests: readonly RunRequest[]): Promise<PolicyDefinition[]> {
  const bounds = new Map<string, PolicyDefinition>();
  const definitions: PolicyDefinition[] = [];
  for (const { plan } of requests) {
    const definition = await loadPolicy(plan.source);
    const { counting } = resolveSettings(SIMULATOR_SETTINGS, plan.settings);
    if (definition === BELADY && !bounds.has(counting)) {
      bounds.set(counting, await beladyOn(counting === 'paper' ? withEachBatch(trace, countAsPaper) : trace));
    }
    definitions.push(definition === BELADY ? bounds.get(counting)! : definition);
  }
  return definitions;
}

/** Feeds one pass of the trace to all the runs. */
export async function simulateTrace(
  trace: Trace,
  requests: readonly RunRequest[],
): Promise<{ summary: TraceSummary; runs: RunResult[] }> {
  const definitions = await definitionsFor(trace, requests);
  const blame = <T>(index: number, work: () => T): T => {
    try {
      return work();
    } catch (error) {
      if (error instanceof HibachiError) throw error;
      throw new HibachiError(`the policy ${requests[index].plan.source} failed: ${messageOf(error)}`, { cause: error });
    }
  };
  const logs: IologWriter[] = [];
  try {
    const simulations = requests.map(({ plan, iolog: target, timeline }, index) => {
      const iolog = target && new IologWriter(target);
      if (iolog) logs.push(iolog);
      return blame(index, () => new Simulation(plan, definitions[index], { iolog, timeline }));
    });
    const tally = new Tally();
    for await (const batch of trace.batches()) {
      tally.add(batch);
      simulations.forEach((simulation, index) => blame(index, () => simulation.feed(batch)));
    }
    const runs = simulations.map((simulation, index) => blame(index, () => simulation.finish(trace.name)));
    const timed = runs.filter((_, index) => simulations[index].needsTime).map((run) => run.policy);
    for (const log of logs) log.close();
    return { summary: tally.summary(trace, timed), runs };
  } catch (error) {
    for (const log of logs) log.discard();
    throw error;
  }
}

class Tally {
  private readonly kinds = [0, 0, 0, 0];
  private endUs = 0;
  private longestPauseUs = 0;

  add(batch: RequestBatch): void {
    for (let index = 0; index < batch.count; index++) {
      this.kinds[batch.kinds[index]]++;
      const pauseUs = batch.timesUs[index] - this.endUs;
      if (pauseUs > this.longestPauseUs) this.longestPauseUs = pauseUs;
      if (pauseUs > 0) this.endUs = batch.timesUs[index];
    }
  }

  summary(trace: Trace, timedPolicies: readonly string[]): TraceSummary {
    const { kinds } = this;
    const { devices, skippedLines, timeProblem } = trace.findings;
    const timed = timeProblem === undefined && this.endUs > 0;
    const notes = [...trace.findings.notes];
    if (kinds[TRIM] + kinds[FLUSH] > 0) {
      notes.push(`The simulator passed over ${kinds[TRIM]} trims and ${kinds[FLUSH]} flushes.`);
    }
    for (const policy of timed ? [] : timedPolicies) {
      notes.push(`It has no times that can be trusted, so the write traffic of ${policy} is not reliable.`);
    }
    return {
      trace: trace.name,
      format: trace.format,
      requests: kinds[READ] + kinds[WRITE],
      reads: kinds[READ],
      writes: kinds[WRITE],
      devices: devices.length,
      durationSeconds: timed ? this.endUs / 1e6 : null,
      longestPauseSeconds: timed ? this.longestPauseUs / 1e6 : undefined,
      skippedLines,
      notes,
    };
  }
}
