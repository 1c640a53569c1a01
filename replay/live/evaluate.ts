/** Replays a trace on the bare target and through the real server, checks the data, and compares. */
import { randomInt } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { HibachiError } from '../../src/base/errors.js';
import { VERSION } from '../../src/base/version.js';
import type { BlockDevice } from '../../src/block/block-device.js';
import { reasonOf } from '../../src/linux/errno.js';
import { NO_CACHE, spreadOf } from '../evaluate/result.js';
import { spanOf } from '../play/placement.js';
import { replayTrace, type ReplayOptions } from '../play/replay.js';
import { drainOf, openTarget } from '../play/target.js';
import type { Sweep } from '../simulate/plan.js';
import { simulate } from '../simulate/simulate.js';
import { openTrace } from '../trace/read/open.js';
import { withRereadableTrace } from '../trace/read/spool.js';
import type { Trace, TraceOptions } from '../trace/trace.js';
import { checkSweep, planLiveRuns, type LivePlan } from './plan.js';
import type { LiveEvaluation, LiveRun, Prediction, Repeat } from './result.js';
import { withScratchServer } from './scratch-server.js';
import { labelOf } from './tables.js';
import { EMULATED, openEmulatedTarget, openRealTarget, type LiveTarget, type MeteredDevice } from './target.js';
import { predictUncached, saveWorkload, surveyWorkload } from './workload.js';

const MIB = 2 ** 20;
/** Below this, the server's warming up weighs on the result. */
const SHORT_SECONDS = 1;

export interface LiveOptions {
  /** By default three policies, at a size that follows from the trace. */
  readonly sweep: Sweep;
  readonly repeat: number;
  /** Requests in flight. */
  readonly depth: number;
  /** The folder for the caches, and for the emulated array's data. */
  readonly scratch?: string;
  readonly traceOptions?: TraceOptions;
  readonly signal?: AbortSignal;
  /** Hears the modelled disk time of all replays together, before the first. */
  readonly onEstimate?: (seconds: number) => void;
  readonly onProgress?: (fraction: number, detail: string) => void;
}

/** Overwrites the target, unless that is `EMULATED`. Nothing is written until the whole trace has been read. */
export async function evaluateLive(tracePath: string, location: string, options: LiveOptions): Promise<LiveEvaluation> {
  const { sweep, repeat, depth, signal } = options;
  const progress = (detail: string) => (fraction: number) => {
    signal?.throwIfAborted();
    options.onProgress?.(fraction, detail);
  };
  checkSweep(sweep);
  const folder = await makeScratch(options.scratch ?? tmpdir());
  let target: LiveTarget | undefined;
  try {
    if (location !== EMULATED) target = await openRealTarget(location);
    const real = target && { ...target.contents.info, geometry: target.summary.geometry };
    const path = join(folder, 'requests.csv');
    const traceOptions = options.traceOptions ?? {};
    const { plans, summary, opened, notes } = await withRereadableTrace(tracePath, traceOptions, async (...source) => {
      const surveyed = await surveyWorkload(await openTrace(...source), progress('reading the trace'));
      const plans = await planLiveRuns(sweep, surveyed.uniqueBytes, real);
      const roomyBytes = (Math.floor(spanOf(surveyed.survey, 512).spanBytes / MIB) + 1) * MIB;
      target ??= openEmulatedTarget(folder, roomyBytes, plans[0].settings);
      const notes = await saveWorkload(surveyed, target.contents.info, path, progress('placing the trace'));
      return { plans, summary: surveyed.summary, opened: target, notes: [...target.notes, ...notes] };
    });

    const trace = await openTrace(path, { name: summary.trace });
    const simulated = await simulate([path], plans, { onProgress: progress('simulating') });
    const predictions = [await predictUncached(trace, plans[0].settings), ...simulated.runs];
    options.onEstimate?.(repeat * predictions.reduce((sum, { diskSeconds }) => sum + diskSeconds, 0));

    const bench = new Bench(trace, opened, folder, options);
    const repeats = predictions.map((): Repeat[] => []);
    // In rounds, so that a slow spell of the machine does not fall on all the repeats of one cache.
    for (let round = 0; round < repeat; round++) {
      for (const [index, plan] of [undefined, ...plans].entries()) {
        const report = progress(`round ${round + 1} of ${repeat}: ${plan ? labelOf(plan) : NO_CACHE}`);
        const onProgress = (fraction: number): void => report((round + (index + fraction) / repeats.length) / repeat);
        repeats[index].push(await bench.measure(plan, onProgress));
      }
    }
    const runs = repeats.map((each, index) => bench.summarize(plans[index - 1], each, repeats[0], predictions[index]));
    notes.push(...bench.notes, ...notesOn(runs, depth));
    return { version: VERSION, trace: summary, target: opened.summary, repeat, depth, notes, runs };
  } catch (error) {
    // A stop kills the server, and the error that this causes is not the reason.
    signal?.throwIfAborted();
    throw error;
  } finally {
    await target?.close();
    await rm(folder, { recursive: true, force: true });
  }
}

function makeScratch(parent: string): Promise<string> {
  return mkdtemp(join(resolve(parent), 'hibachi-evaluate-')).catch((error: unknown) => {
    throw new HibachiError(`cannot make a folder in ${parent}: ${reasonOf(error)}. Name another with --scratch`);
  });
}

function notesOn(runs: readonly LiveRun[], depth: number): string[] {
  const notes = [];
  if (runs.some(({ seconds }) => seconds.min < SHORT_SECONDS)) {
    notes.push('Some replays took under a second, too little to time well: use a longer trace.');
  }
  if (depth > 1) notes.push('The simulator takes one request at a time, whatever the depth.');
  return notes;
}

/** Plays one trace on one target, again and again. */
class Bench {
  readonly notes = new Set<string>();
  private hostBytes = { read: 0, written: 0 };

  constructor(
    private readonly trace: Trace,
    private readonly target: LiveTarget,
    private readonly folder: string,
    private readonly options: LiveOptions,
  ) {}

  /** With no plan, on the bare target. */
  async measure(plan: LivePlan | undefined, onProgress: (fraction: number) => void): Promise<Repeat> {
    // Every read then has a known answer.
    await replayTrace(this.trace, this.target.contents, { prefill: 'only', onProgress: () => onProgress(0) });
    const array = this.target.meter();
    if (!plan) return this.replay(array.device, array, undefined, onProgress);
    const { signal } = this.options;
    const scratch = { parent: this.folder, sizeBytes: plan.nvramBytes, settings: plan.served, signal };
    return withScratchServer(array.device, scratch, async ({ uri, cachePath, isDurable }) => {
      if (!isDurable)
        this.notes.add('The caches lay in memory: give --scratch a folder on the drive that you would use.');
      const drain = await drainOf(cachePath);
      const cached = await openTarget(uri);
      return this.replay(cached, array, drain, onProgress).finally(() => cached.close());
    });
  }

  summarize(plan: LivePlan | undefined, repeats: Repeat[], uncached: Repeat[], prediction: Prediction): LiveRun {
    const { policy = NO_CACHE, variant = {}, dramBytes = 0, nvramBytes = 0, served = {} } = plan ?? {};
    const { diskSeconds, arrayReads, arrayBytesWritten } = prediction;
    const seconds = spreadOf(repeats.map((one) => one.seconds));
    const busy = repeats.flatMap((one) => one.busySeconds ?? []);
    return {
      ...{ policy, variant, dramBytes, nvramBytes, seconds },
      readBytesPerSecond: spreadOf(repeats.map((one) => this.hostBytes.read / one.seconds)),
      writeBytesPerSecond: spreadOf(repeats.map((one) => this.hostBytes.written / one.seconds)),
      speedup: spreadOf(uncached.map((one) => one.seconds)).median / seconds.median,
      busySeconds: busy.length > 0 ? spreadOf(busy) : undefined,
      predicted: { diskSeconds, arrayReads, arrayBytesWritten },
      repeats,
      settings: served,
    };
  }

  /** The writes are read back from the bare target, which shows that the drain left nothing in the cache. */
  private async replay(
    device: BlockDevice,
    array: MeteredDevice,
    drain: ReplayOptions['drain'],
    onProgress: (fraction: number) => void,
  ): Promise<Repeat> {
    const trafficSince = array.watch();
    let traffic: ReturnType<typeof trafficSince> | undefined;
    const result = await replayTrace(this.trace, device, {
      depth: this.options.depth,
      verify: true,
      prefill: 'earlier',
      // The same data as an earlier replay's would hide a lost write.
      seed: randomInt(2 ** 32),
      readBackFrom: this.target.contents,
      async drain() {
        const drainedBytes = (await drain?.()) ?? 0;
        traffic = trafficSince();
        return drainedBytes;
      },
      onProgress: (phase, fraction) => onProgress(phase === 'replaying' ? fraction : +(phase !== 'reading the trace')),
    });
    this.hostBytes = { read: result.readBytes, written: result.writeBytes };
    return {
      seconds: result.drain!.totalSeconds,
      drainSeconds: result.drain!.seconds + result.flushSeconds,
      latency: { read: result.latency.read, write: result.latency.write },
      ...traffic!,
      verifiedBytes: result.verification!.checkedBytes,
    };
  }
}
