import type { Clock } from './clock.js';

interface Waiter {
  readonly sinceMs: number;
  readonly expire: () => void;
}

/**
 * The unanswered requests of one device, to tell a device that hangs from one that is slow. Time counts from the last
 * moment at which the oldest request ended, so a long queue that moves is never late, and a single stuck request is.
 */
export class InFlight {
  /** Work that `within` gave up on, and that has not ended. */
  abandoned = 0;
  /** By order of arrival. */
  private readonly startsMs = new Map<number, number>();
  private arrivals = 0;
  private oldestEndedMs = -Infinity;
  private anyEndedMs = -Infinity;
  private readonly waiters = new Set<Waiter>();
  private stopTimer: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  /** How long the oldest request has been the one to wait for. */
  get stuckMs(): number {
    return this.waitedSince(this.oldestEndedMs);
  }

  /** How long no request at all has been answered, while one was waiting. */
  get silentMs(): number {
    return this.waitedSince(this.anyEndedMs);
  }

  /** Give the result to `end`. */
  begin(): number {
    this.startsMs.set(++this.arrivals, this.clock.nowMs());
    return this.arrivals;
  }

  end(request: number): void {
    this.anyEndedMs = this.clock.nowMs();
    if (this.startsMs.keys().next().value === request) this.oldestEndedMs = this.anyEndedMs;
    this.startsMs.delete(request);
  }

  /** Settles as `work` does, unless the device makes no progress for the limit. The work itself then goes on. */
  within<T>(limitMs: () => number, work: Promise<T>, tooLate: () => Error): Promise<T> {
    return new Promise((resolve, reject) => {
      const expire = (): void => {
        this.abandoned++;
        reject(tooLate());
      };
      const waiter = { sinceMs: this.clock.nowMs(), expire };
      this.waiters.add(waiter);
      if (!this.stopTimer) this.watch(limitMs);
      work.then(
        (value) => (this.release(waiter), resolve(value)),
        (error: unknown) => (this.release(waiter), reject(error)),
      );
    });
  }

  private release(waiter: Waiter): void {
    if (!this.waiters.delete(waiter)) this.abandoned--;
    if (this.waiters.size > 0) return;
    this.stopTimer?.();
    this.stopTimer = undefined;
  }

  private watch(limitMs: () => number): void {
    this.stopTimer = undefined;
    for (const waiter of this.waiters) {
      const leftMs = Math.max(waiter.sinceMs, this.oldestEndedMs) + limitMs() - this.clock.nowMs();
      if (leftMs > 0.001) return void (this.stopTimer = this.clock.after(leftMs, () => this.watch(limitMs)));
      this.waiters.delete(waiter);
      waiter.expire();
    }
  }

  private waitedSince(progressMs: number): number {
    const oldestMs = this.startsMs.values().next().value;
    return oldestMs === undefined ? 0 : this.clock.nowMs() - Math.max(oldestMs, progressMs);
  }
}
