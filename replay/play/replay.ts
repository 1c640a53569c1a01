/** Plays a trace on a real target: survey, place, prefill, play, flush, drain, read back. */
import type { BlockDevice } from '../../src/block/block-device.js';
import { SYSTEM_CLOCK, type Clock } from '../../src/base/clock.js';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { PAGE_BYTES } from '../../src/block/page.js';
import { VERSION } from '../../src/base/version.js';
import { FLUSH, READ, TRIM, WRITE, type Trace } from '../trace/trace.js';
import { findFootprint, rangesOf, type Footprint } from './footprint.js';
import { Lane } from './lanes.js';
import { PlacedTrace, placeTrace } from './placement.js';
import { Player } from './player.js';
import type { ReplayResult, ReplaySettings, Verification } from './result.js';
import { Schedule } from './schedule.js';
import { PREFILL_GENERATION, readStamp } from './stamp.js';
import { surveyTrace, type Survey } from './survey.js';
import { Verifier } from './verifier.js';

export const MAX_DEPTH = 1024;

/** NBD's limit for one request. */
export const MAX_TRANSFER_BYTES = 32 * 2 ** 20;
/** The buffers of all requests in flight stay within this. */
const MAX_BUFFERED_BYTES = 2 ** 30;
const SWEEP_BYTES = 2 ** 20;
const REQUESTS_PER_REPORT = 16;

export type ReplayPhase = 'reading the trace' | 'prefilling' | 'replaying' | 'flushing' | 'draining' | 'reading back';

export interface ReplayOptions extends Partial<ReplaySettings> {
  /** Empties the cache that the target is served from, and gives the bytes that this wrote. */
  readonly drain?: () => Promise<number>;
  /** Where the writes are read back, if not from the target: what lies behind its cache, after a drain. */
  readonly readBackFrom?: BlockDevice;
  readonly onProgress?: (phase: ReplayPhase, fraction: number) => void;
  readonly clock?: Clock;
}

/**
 * Overwrites the target. The trace is read up to three times, and the first pass ends before anything is written. With
 * no verification, at depth 1, the target sees the trace's requests in order, then one flush, and nothing else.
 */
export async function replayTrace(
  trace: Trace,
  target: BlockDevice,
  options: ReplayOptions = {},
): Promise<ReplayResult> {
  const { depth = 1, verify = false, prefill = 'none', timing = 'none', speed = 1, fold = false } = options;
  const { clock = SYSTEM_CLOCK, maxPauseMs = null, onProgress = () => undefined } = options;
  if (!Number.isInteger(depth) || depth < 1 || depth > MAX_DEPTH)
    throw new UsageError(`the depth must be 1 to ${MAX_DEPTH}`);
  if (!(speed > 0)) throw new UsageError('the speed must be above 0');
  if (target.info.readOnly) throw new HibachiError('the target is read-only: replay needs one that it can write to');

  const survey = await surveyTrace(trace, fold, (fraction) => onProgress('reading the trace', fraction));
  const { notes, skippedLines, timeProblem, devices } = trace.findings;
  if (timing === 'trace' && timeProblem) {
    throw new HibachiError(`${trace.name} cannot be replayed in time, since ${timeProblem}. Use --timing none`);
  }
  const placement = placeTrace(survey, target.info);
  const pieceBytes = Math.min(MAX_TRANSFER_BYTES, 2 ** Math.floor(Math.log2(MAX_BUFFERED_BYTES / depth)));
  const placed = new PlacedTrace(trace, placement, target.info.sectorBytes, pieceBytes);
  const fills = prefill === 'first' || prefill === 'only';
  const footprint =
    verify || fills
      ? await findFootprint(placed, () => onProgress('reading the trace', trace.findings.progress))
      : undefined;
  const seed = options.seed ?? (verify && footprint ? await unusedSeed(target, footprint) : 0);
  const verifier = verify && footprint ? new Verifier(footprint, seed, prefill !== 'none') : undefined;
  const player = new Player(target, depth, clock, seed, verifier);

  const prefillBytes = fills && footprint ? await writePrefill(player, footprint, target, onProgress) : 0;
  const schedule = timing === 'trace' ? new Schedule(clock, speed, maxPauseMs ?? Infinity) : undefined;
  const startMs = clock.nowMs();
  if (prefill !== 'only') await play(player, placed, schedule, survey, onProgress);
  verifier?.checkSuspects();
  onProgress('flushing', 1);
  const flushSeconds = (await player.flush()) / 1000;
  const seconds = (clock.nowMs() - startMs) / 1000;

  const [reads, writes, trims, flushes] = survey.counts.map((count) => (prefill === 'only' ? 0 : count));
  const [readBytes, writeBytes] = player.bytes;
  const perSecond = (amount: number, time: number): number => (time > 0 ? amount / time : 0);
  const drained = options.drain && (await timeDrain(options.drain, clock, onProgress));
  const reader = options.readBackFrom ? new Player(options.readBackFrom, depth, clock, seed, verifier) : player;
  return {
    trace: trace.name,
    format: trace.format,
    devices: devices.map((name, index) => ({
      name,
      targetOffsetBytes: placement.place(index, 0) % placement.wrapBytes,
    })),
    ...{ requests: reads + writes, reads, writes, trims, flushes, readBytes, writeBytes, seconds, flushSeconds },
    requestsPerSecond: perSecond(reads + writes, seconds),
    bytesPerSecond: perSecond(readBytes + writeBytes, seconds),
    latency: {
      read: player.latencies[READ].percentiles(),
      write: player.latencies[WRITE].percentiles(),
      trim: player.latencies[TRIM].percentiles(),
      flush: player.latencies[FLUSH].percentiles(),
    },
    schedule: schedule ? { plannedSeconds: schedule.plannedMs / 1000, lateness: player.lateness.percentiles() } : null,
    drain: drained
      ? {
          ...drained,
          totalSeconds: seconds + drained.seconds,
          bytesPerSecond: perSecond(readBytes + writeBytes, seconds + drained.seconds),
        }
      : null,
    prefillBytes,
    verification: verifier && footprint ? await readBack(reader, verifier, footprint, onProgress) : null,
    folding: placement.folding ?? null,
    widenedRequests: placed.widenedRequests,
    splitRequests: placed.splitRequests,
    skippedLines,
    notes: [...notes],
    settings: { depth, verify, prefill, timing, speed, maxPauseMs, fold, seed },
    version: VERSION,
  };
}

type Report = NonNullable<ReplayOptions['onProgress']>;

/** The same data over again would hide a lost write, so a run that finds an earlier one's takes the next seed. */
async function unusedSeed(target: BlockDevice, { firstWriteBytes }: Footprint): Promise<number> {
  if (firstWriteBytes === undefined) return 0;
  const lane = new Lane();
  // A sector that cannot be read may well be mended by the write that is to come.
  await target.read(firstWriteBytes, lane.bytes(target.info.sectorBytes))?.catch(() => undefined);
  const stamp = readStamp(lane.words, 0);
  return typeof stamp === 'string' || stamp.generation === PREFILL_GENERATION ? 0 : (stamp.seed + 1) % 2 ** 32;
}

async function writePrefill(
  player: Player,
  footprint: Footprint,
  target: BlockDevice,
  report: Report,
): Promise<number> {
  const { readPages, prefillSeed } = footprint;
  const bytes = await player.sweep(
    WRITE,
    rangesOf(readPages, SWEEP_BYTES, target.info.sizeBytes),
    prefillSeed,
    (done) => report('prefilling', done / (readPages.length * PAGE_BYTES)),
  );
  await player.flush();
  return bytes;
}

function play(
  player: Player,
  trace: PlacedTrace,
  schedule: Schedule | undefined,
  survey: Survey,
  report: Report,
): Promise<void> {
  const total = survey.counts.reduce((sum, count) => sum + count);
  return player.play(trace, schedule, (started) => {
    if (schedule || started % REQUESTS_PER_REPORT === 0) report('replaying', started / total);
  });
}

async function timeDrain(
  drain: () => Promise<number>,
  clock: Clock,
  report: Report,
): Promise<{ drainedBytes: number; seconds: number }> {
  report('draining', 1);
  const startMs = clock.nowMs();
  const drainedBytes = await drain();
  return { drainedBytes, seconds: (clock.nowMs() - startMs) / 1000 };
}

async function readBack(
  player: Player,
  verifier: Verifier,
  footprint: Footprint,
  report: Report,
): Promise<Verification> {
  const { checkedBytes: checkedReadBytes, uncheckedBytes: uncheckedReadBytes, prefilled } = verifier;
  const readBackBytes = await player.sweep(READ, verifier.writtenRanges(SWEEP_BYTES), footprint.prefillSeed, (done) =>
    report('reading back', done / (footprint.usedPages.length * PAGE_BYTES)),
  );
  return { checkedBytes: verifier.checkedBytes, checkedReadBytes, uncheckedReadBytes, readBackBytes, prefilled };
}
