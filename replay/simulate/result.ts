/** What a simulation gives. These are the fields of `simulate --json`. A rate with nothing to divide by is null. */
import type { ArrayCost } from '../model/array-model.js';
import type { SettingTexts } from '../../src/base/setting.js';
import type { PolicyCounters } from '../../src/policy/contract/policy.js';
import type { MemoryCost } from './nvram-model.js';
import type { CacheSize } from './plan.js';
import type { Issue } from './settings.js';
import type { TimelinePoint } from './timeline.js';
import type { RunLengths } from './write-stream.js';

export const MODEL_NOTE = 'Times and throughputs come from models of the array and of NVRAM. They are not measured.';

export interface IssueCost extends ArrayCost {
  /** The rate of the write-back stream. */
  readonly arrayBytesPerSecond: number | null;
  /** The hosts' written bytes over the same time. */
  readonly hostBytesPerSecond: number | null;
}

export interface HitRates {
  /** Over page reads; with the paper's counting, over all page accesses. */
  readonly readHitRate: number | null;
  readonly dramReadHitRate: number | null;
  readonly nvramReadHitRate: number | null;
  /** Over page writes; with the paper's counting, over all page accesses. */
  readonly writeHitRate: number | null;
  /** The paper's average system read latency. */
  readonly asrlMs: number | null;
  /** The paper's average read cache latency. */
  readonly arclNs: number | null;
  /** ARCL over what it would be if NVRAM were as fast as DRAM. */
  readonly arclNormalized: number | null;
}

export interface RunResult extends CacheSize, PolicyCounters, HitRates, MemoryCost {
  readonly trace: string;
  readonly policy: string;
  /** The settings that the sweep varies. */
  readonly variant: SettingTexts;
  /** The whole trace missed fewer pages than the cache holds. */
  readonly tooShort: boolean;

  readonly hostBytesWritten: number;
  /** Write traffic: pages written back or drained. */
  readonly arrayBytesWritten: number;
  readonly nvramBytesWritten: number;
  /** Over the whole run: 0.1 is 10%. */
  readonly obp: number | null;

  /** The yardstick: the members' busy time for all that reaches the array, summed, final drain included. */
  readonly diskSeconds: number;
  /** Its part for read misses and read-ahead. */
  readonly diskReadSeconds: number;
  /** Requests to the array. */
  readonly arrayReads: number;
  readonly arrayBytesRead: number;

  /** Which of `serial` and `batched` the next four fields repeat. */
  readonly issue: Issue;
  readonly modelSeconds: number;
  readonly elapsedSeconds: number;
  readonly arrayBytesPerSecond: number | null;
  readonly hostBytesPerSecond: number | null;
  /** The array's time for read misses, one at a time. */
  readonly missSeconds: number;
  /** All the work end to end: misses, write-back, NVRAM and DRAM. */
  readonly serviceSeconds: number;

  readonly serial: IssueCost;
  readonly batched: IssueCost;
  readonly runLengths: RunLengths;
  readonly settings: SettingTexts;
  readonly timeline?: readonly TimelinePoint[];
}

export interface TraceSummary {
  readonly trace: string;
  readonly format: string;
  /** Reads plus writes. */
  readonly requests: number;
  readonly reads: number;
  readonly writes: number;
  readonly devices: number;
  /** Null if the trace has no times that can be trusted. */
  readonly durationSeconds: number | null;
  /** Between two requests, where the times can be trusted. */
  readonly longestPauseSeconds?: number;
  readonly skippedLines: number;
  readonly notes: readonly string[];
}

/** A row of the paper's Table I, whose "total requests" are page accesses. */
export interface PaperTableRow {
  readonly trace: string;
  readonly totalRequests: number;
  readonly uniquePages: number;
  readonly readWriteRatio: string;
}

export interface SimulationResult {
  readonly version: string;
  readonly note: string;
  readonly traces: readonly TraceSummary[];
  readonly runs: readonly RunResult[];
}

export function ratio(part: number, whole: number): number | null {
  return whole > 0 ? part / whole : null;
}
