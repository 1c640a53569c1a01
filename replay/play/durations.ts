import { createHistogram } from 'node:perf_hooks';

export interface Percentiles {
  readonly count: number;
  readonly meanUs: number;
  readonly p50Us: number;
  readonly p90Us: number;
  readonly p99Us: number;
  readonly p999Us: number;
  readonly maxUs: number;
}

/** A histogram of times, true to three digits, in fixed memory. */
export class Durations {
  private readonly nanoseconds = createHistogram();

  record(ms: number): void {
    this.nanoseconds.record(Math.min(Number.MAX_SAFE_INTEGER, Math.max(1, Math.round(ms * 1e6))));
  }

  /** Null if nothing was recorded. */
  percentiles(): Percentiles | null {
    const { nanoseconds } = this;
    if (nanoseconds.count === 0) return null;
    const [p50Us, p90Us, p99Us, p999Us] = [50, 90, 99, 99.9].map((rank) => nanoseconds.percentile(rank) / 1000);
    const [meanUs, maxUs] = [Math.round(nanoseconds.mean) / 1000, nanoseconds.max / 1000];
    return { count: nanoseconds.count, meanUs, p50Us, p90Us, p99Us, p999Us, maxUs };
  }
}
