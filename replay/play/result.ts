/** A replay's settings and outcome. Plain data: it is also the command's JSON. */
import type { Percentiles } from './durations.js';
import type { Folding } from './placement.js';

export interface ReplaySettings {
  /** Requests in flight. */
  readonly depth: number;
  readonly verify: boolean;
  /** Write the pages that the trace reads `first`, or `only` do that, or insist that it was done `earlier`. */
  readonly prefill: 'none' | 'first' | 'only' | 'earlier';
  readonly timing: 'none' | 'trace';
  /** With the trace's timing: how many times faster, and the longest pause after that. */
  readonly speed: number;
  readonly maxPauseMs: number | null;
  /** Fold the trace if it does not fit. */
  readonly fold: boolean;
  /** Of the data. The same seed and trace leave the same bytes. */
  readonly seed: number;
}

export interface Verification {
  /** The sum of `checkedReadBytes` and `readBackBytes`. */
  readonly checkedBytes: number;
  readonly checkedReadBytes: number;
  /** Read where neither this run nor a prefill had written, or after a trim. */
  readonly uncheckedReadBytes: number;
  readonly readBackBytes: number;
  /** The target was prefilled for this trace, now or earlier. */
  readonly prefilled: boolean;
}

export interface ReplayResult {
  readonly trace: string;
  readonly format: string;
  readonly devices: readonly { readonly name: string; readonly targetOffsetBytes: number }[];
  /** Reads plus writes. */
  readonly requests: number;
  readonly reads: number;
  readonly writes: number;
  readonly trims: number;
  readonly flushes: number;
  readonly readBytes: number;
  readonly writeBytes: number;
  /** From the first request to the end of the final flush. The prefill and the read-back lie outside it. */
  readonly seconds: number;
  readonly flushSeconds: number;
  readonly requestsPerSecond: number;
  readonly bytesPerSecond: number;
  readonly latency: Readonly<Record<'read' | 'write' | 'trim' | 'flush', Percentiles | null>>;
  /** With the trace's timing: how long it should have taken, and how late requests started. */
  readonly schedule: { readonly plannedSeconds: number; readonly lateness: Percentiles | null } | null;
  /** `totalSeconds` and `bytesPerSecond` are the replay's, with the drain included. */
  readonly drain: {
    readonly drainedBytes: number;
    readonly seconds: number;
    readonly totalSeconds: number;
    readonly bytesPerSecond: number;
  } | null;
  readonly prefillBytes: number;
  readonly verification: Verification | null;
  readonly folding: Folding | null;
  /** Reads and writes that had to grow to the target's sectors, and those that had to go in pieces. */
  readonly widenedRequests: number;
  readonly splitRequests: number;
  readonly skippedLines: number;
  readonly notes: readonly string[];
  readonly settings: ReplaySettings;
  readonly version: string;
}
