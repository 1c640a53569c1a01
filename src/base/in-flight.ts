import type { Clock } from './clock.js';
import { Line, type Place } from './line.js';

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
  private readonly startsMs = new Line<number>();
  private oldestEndedMs = -Infinity;
  private anyEndedMs = -Infinity;
  private readonly waiters = new Line<Waiter>();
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
  begin(): Place<number> {
    return this.startsMs.join(this.clock.nowMs());
  }

  end(request: Place<number>): void {
    this.anyEndedMs = this.clock.nowMs();
    if (this.startsMs.first === request) this.oldestEndedMs = this.anyEndedMs;
    this.startsMs.leave(request);
  }

  /** Settles as `work` does, unless the device makes no progress for the limit. The work itself then goes on. */
  within<T>(limitMs: () => number, work: Promise<T>, tooLate: () => Error): Promise<T> {
    return new Promise((resolve, reject) => {
      const expire = (): void => {
        this.abandoned++;
        reject(tooLate());
      };
      const waiter = this.waiters.join({ sinceMs: this.clock.nowMs(), expire });
      if (!this.stopTimer) this.watch(limitMs);
      work.then(
        (value) => (this.release(waiter), resolve(value)),
        (error: unknown) => (this.release(waiter), reject(error)),
      );
    });
  }

  private release(waiter: Place<Waiter>): void {
    if (!this.waiters.leave(waiter)) this.abandoned--;
    if (this.waiters.first) return;
    this.stopTimer?.();
    this.stopTimer = undefined;
  }

  private watch(limitMs: () => number): void {
    this.stopTimer = undefined;
    for (let waiter; (waiter = this.waiters.first);) {
      const leftMs = Math.max(waiter.item.sinceMs, this.oldestEndedMs) + limitMs() - this.clock.nowMs();
      if (leftMs > 0.001) return void (this.stopTimer = this.clock.after(leftMs, () => this.watch(limitMs)));
      this.waiters.leave(waiter);
      waiter.item.expire();
    }
  }

  private waitedSince(progressMs: number): number {
    const oldestMs = this.startsMs.first?.item;
    return oldestMs === undefined ? 0 : this.clock.nowMs() - Math.max(oldestMs, progressMs);
  }
}
