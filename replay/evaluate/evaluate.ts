/** The paper's experiment: simulate each policy, play what it wrote to the array through fio, and compare the times. */
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { watchMembers, type MemberTraffic } from '../../raid/traffic.js';
import { VERSION } from '../../src/base/version.js';
import type { Sweep } from '../simulate/plan.js';
import { ISSUES, SIMULATOR_SETTINGS } from '../simulate/settings.js';
import { planRunsOn } from '../simulate/simulate.js';
import { withRereadableTrace } from '../trace/read/spool.js';
import type { TraceOptions } from '../trace/trace.js';
import { fioVersion, playLog } from './fio.js';
import { spreadOf, type EvaluatedRun, type Evaluation } from './result.js';
import { prepareStreams, type Stream } from './streams.js';
import { shapeOf, withTarget, type Target } from './target.js';

export const DEFAULT_REPEAT = 3;
export const DEFAULT_DEPTH = 32;
/** Below this, fio's milliseconds and its start weigh on the result. */
const SHORT_SECONDS = 0.1;

export interface EvaluateOptions {
  /** Unless it sets `issue`, every run is issued both ways. */
  readonly sweep: Sweep;
  readonly repeat?: number;
  /** Writes in flight when batched. */
  readonly depth?: number;
  readonly traceOptions?: TraceOptions;
  readonly threads?: number;
  readonly signal?: AbortSignal;
  readonly onProgress?: (fraction: number, detail: string) => void;
}

interface Sample {
  readonly seconds: number;
  readonly traffic?: MemberTraffic;
}

/** Overwrites the target. Nothing is written to it until the whole trace has been read and simulated. */
export async function evaluate(tracePath: string, targetPath: string, options: EvaluateOptions): Promise<Evaluation> {
  const { sweep, repeat = DEFAULT_REPEAT, depth = DEFAULT_DEPTH } = options;
  const fio = await fioVersion();
  return withTarget(targetPath, async (target) => {
    const { issue = ISSUES, ...settings } = { ...shapeOf(target.summary.geometry), ...sweep.settings };
    const issues = [...new Set(issue.map((text) => SIMULATOR_SETTINGS.issue.type.parse(text)))];
    const folder = await mkdtemp(join(tmpdir(), 'hibachi-evaluate-'));
    try {
      const { trace, streams, notes } = await withRereadableTrace(
        tracePath,
        options.traceOptions ?? {},
        async (path, traceOptions) => {
          const plans = await planRunsOn({ ...sweep, settings }, path, traceOptions);
          return prepareStreams({ ...options, path, traceOptions, plans, issues, folder, target: target.summary });
        },
      );
      const runs = summarize(streams, await playAll(streams, target, { ...options, repeat, depth }));
      if (runs.some(({ seconds }) => Math.min(...seconds) < SHORT_SECONDS)) {
        notes.push('Some runs took under 0.1 s, too little to time well: use a longer trace.');
      }
      const all = [...target.notes, ...notes];
      return { version: VERSION, fio, trace, target: target.summary, repeat, depth, notes: all, runs };
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  });
}

/** In rounds, so that a slow spell of the machine does not fall on all the repeats of one stream. */
async function playAll(
  streams: readonly Stream[],
  target: Target,
  { repeat, depth, signal, onProgress }: EvaluateOptions & { repeat: number; depth: number },
): Promise<Sample[][]> {
  const samples = streams.map((): Sample[] => []);
  for (let round = 0; round < repeat; round++) {
    for (const [index, { log, run }] of streams.entries()) {
      const detail = `round ${round + 1} of ${repeat}: ${run.policy}, ${run.issue}`;
      const report = (): void => onProgress?.((round + index / streams.length) / repeat, detail);
      const ticks = setInterval(report, 500);
      const traffic = watchMembers(target.summary.path);
      try {
        const seconds = await playLog({ log, targetDescriptor: target.descriptor, issue: run.issue, depth, signal });
        samples[index].push({ seconds, traffic: traffic?.() });
      } finally {
        clearInterval(ticks);
      }
      report();
    }
  }
  return samples;
}

function summarize(streams: readonly Stream[], samples: readonly Sample[][]): EvaluatedRun[] {
  const times = samples.map((repeats) => spreadOf(repeats.map(({ seconds }) => seconds)));
  return streams.map(({ run: { modelled, settings, ...run }, log }, index) => {
    const { median, min, max } = times[index];
    // The streams with no cache come first.
    const uncached = times[streams.findIndex((stream) => stream.run.issue === run.issue)];
    return {
      ...run,
      arrayBytesWritten: log.bytes,
      arrayWrites: log.writes,
      seconds: samples[index].map(({ seconds }) => seconds),
      arrayBytesPerSecond: log.bytes / median,
      arrayBytesPerSecondRange: [log.bytes / max, log.bytes / min],
      hostBytesPerSecond: run.hostBytesWritten / median,
      hostBytesPerSecondRange: [run.hostBytesWritten / max, run.hostBytesWritten / min],
      speedup: uncached.median / median,
      ...medianTraffic(samples[index].flatMap(({ traffic }) => traffic ?? [])),
      modelled,
      settings,
    };
  });
}

function medianTraffic(repeats: readonly MemberTraffic[]): Partial<MemberTraffic> {
  const fields = Object.keys(repeats[0] ?? {}) as (keyof MemberTraffic)[];
  return Object.fromEntries(
    fields.map((field) => [field, Math.round(spreadOf(repeats.map((one) => one[field])).median)]),
  );
}
