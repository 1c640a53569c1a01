/** What an evaluation gives. These are the fields of `evaluate --json`. */
import type { ArrayHealth } from '../../raid/health.js';
import type { MemberTraffic } from '../../raid/traffic.js';
import type { ArrayGeometry } from '../../src/block/geometry.js';
import type { SettingTexts } from '../../src/base/setting.js';
import type { CacheSize } from '../simulate/plan.js';
import type { IssueCost, TraceSummary } from '../simulate/result.js';
import type { Issue } from '../simulate/settings.js';

/** In place of a policy's name, for the trace's own writes. */
export const NO_CACHE = 'no cache';

export interface Spread {
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

export interface TargetSummary {
  readonly path: string;
  readonly kind: 'md' | 'device' | 'file';
  readonly sizeBytes: number;
  readonly geometry?: ArrayGeometry;
  readonly array?: ArrayHealth;
}

/** One write stream, issued one way. The members' counts are medians of the repeats, and are there on md alone. */
export interface EvaluatedRun extends CacheSize, Partial<MemberTraffic> {
  readonly policy: string;
  readonly variant: SettingTexts;
  readonly issue: Issue;
  readonly hostBytesWritten: number;
  readonly arrayBytesWritten: number;
  readonly arrayWrites: number;
  /** Of each repeat, in order. */
  readonly seconds: readonly number[];
  /** The rate of the write-back stream, at the median time. */
  readonly arrayBytesPerSecond: number;
  /** The hosts' written bytes over the same time. */
  readonly hostBytesPerSecond: number;
  /** The two rates in the slowest and the fastest repeat. */
  readonly arrayBytesPerSecondRange: readonly [min: number, max: number];
  readonly hostBytesPerSecondRange: readonly [min: number, max: number];
  /** The median time with no cache, issued the same way, over this run's. */
  readonly speedup: number;
  /** What the array model makes of the same stream. Not measured. */
  readonly modelled?: IssueCost;
  readonly settings: SettingTexts;
}

export interface Evaluation {
  readonly version: string;
  readonly fio: string;
  readonly trace: TraceSummary;
  readonly target: TargetSummary;
  readonly repeat: number;
  readonly depth: number;
  /** What limits the figures' meaning. */
  readonly notes: readonly string[];
  readonly runs: readonly EvaluatedRun[];
}

export function spreadOf(values: readonly number[]): Spread {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  const median = (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
  return { median, min: sorted[0], max: sorted[sorted.length - 1] };
}
