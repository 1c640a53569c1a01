/** What a live evaluation gives. These are the fields of `evaluate --live --json`. */
import type { MemberTraffic } from '../../raid/traffic.js';
import type { SettingTexts } from '../../src/base/setting.js';
import type { Spread, TargetSummary } from '../evaluate/result.js';
import type { ReplayResult } from '../play/result.js';
import type { CacheSize } from '../simulate/plan.js';
import type { TraceSummary } from '../simulate/result.js';

export interface LiveTargetSummary extends Omit<TargetSummary, 'kind'> {
  readonly kind: TargetSummary['kind'] | 'emulated';
}

/** What reached the target. The members' counts are there on md and on the emulated array. */
export interface ArrayTraffic extends Partial<MemberTraffic> {
  readonly arrayReads: number;
  readonly arrayWrites: number;
  readonly arrayBytesRead: number;
  readonly arrayBytesWritten: number;
  /** The emulated members' busy time, summed. */
  readonly busySeconds?: number;
}

/** One replay, from its first request to the end of the drain. */
export interface Repeat extends ArrayTraffic {
  readonly seconds: number;
  /** The part of `seconds` that came after the last request. */
  readonly drainSeconds: number;
  readonly latency: Pick<ReplayResult['latency'], 'read' | 'write'>;
  /** Read during the replay, and back from the bare target after it. */
  readonly verifiedBytes: number;
}

/** From the simulator, for the same requests one at a time. Not measured. */
export interface Prediction {
  readonly diskSeconds: number;
  readonly arrayReads: number;
  readonly arrayBytesWritten: number;
}

/** The bare target, or one policy at one size. */
export interface LiveRun extends CacheSize {
  readonly policy: string;
  readonly variant: SettingTexts;
  readonly seconds: Spread;
  /** The hosts' bytes over `seconds`. */
  readonly readBytesPerSecond: Spread;
  readonly writeBytesPerSecond: Spread;
  /** The median time with no cache, over this run's. */
  readonly speedup: number;
  /** On the emulated array. */
  readonly busySeconds?: Spread;
  readonly predicted: Prediction;
  readonly repeats: readonly Repeat[];
  /** What the server was given. */
  readonly settings: SettingTexts;
}

export interface LiveEvaluation {
  readonly version: string;
  readonly trace: TraceSummary;
  readonly target: LiveTargetSummary;
  readonly repeat: number;
  readonly depth: number;
  /** What limits the figures' meaning. */
  readonly notes: readonly string[];
  /** The first is the bare target's. */
  readonly runs: readonly LiveRun[];
}
