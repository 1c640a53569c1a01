import type { Cancellation } from '../../base/cancellation.js';
import type { Clock } from '../../base/clock.js';
import { BlockError } from '../../base/errors.js';

interface Waiter {
  readonly wanted: number;
  /** Orders the waiters of all volumes by arrival. */
  readonly ticket: number;
  readonly settle: (outcome: number[] | BlockError) => void;
}

/** One volume's use of slots, and its writes that wait for one. */
export class SlotAccount {
  /** Slots that are being filled or have a header. */
  used = 0;
  /** The array takes no writes, so these slots will not come back soon. */
  stuck = false;
  readonly waiters: Waiter[] = [];
  /** The wait timed out and nothing has changed since, so later writes fail without waiting again. */
  private exhausted = false;
  private closed: BlockError | undefined;
  private stopTimer: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: () => number,
    private readonly whyFull: () => BlockError,
    private readonly damagedPages: () => number,
  ) {}

  /** What counts against `max-dirty`. Damaged pages do not: only a write can end them, so they must not keep it out. */
  get atRisk(): number {
    return this.used - this.damagedPages();
  }

  wait(wanted: number, ticket: number, cancellation: Cancellation | undefined): Promise<number[]> {
    return new Promise((resolve, reject) => {
      const cancelled = (): BlockError => new BlockError('ECANCELED', 'the request was cancelled');
      if (cancellation?.cancelled) return reject(cancelled());
      if (this.closed) return reject(this.closed);
      if (this.exhausted) return reject(this.whyFull());
      const settle = (outcome: number[] | BlockError): void => {
        stopListening?.();
        this.waiters.splice(this.waiters.indexOf(waiter), 1);
        if (this.waiters.length === 0) this.clearTimer();
        if (outcome instanceof BlockError) reject(outcome);
        else resolve(outcome);
      };
      const waiter = { wanted, ticket, settle };
      const stopListening = cancellation?.onCancel(() => settle(cancelled()));
      this.waiters.push(waiter);
      if (!this.stopTimer) this.startTimer();
    });
  }

  /** The time limit counts from the last progress, so a long line before a healthy array fails nobody. */
  progressed(): void {
    this.exhausted = false;
    if (!this.stopTimer) return;
    this.clearTimer();
    this.startTimer();
  }

  /** Fails the writes that wait, and any that would. */
  close(error: BlockError): void {
    this.closed ??= error;
    this.failWaiters(error);
  }

  private failWaiters(error: BlockError): void {
    while (this.waiters.length > 0) this.waiters[0].settle(error);
  }

  private startTimer(): void {
    this.stopTimer = this.clock.after(this.timeoutMs(), () => {
      this.exhausted = true;
      this.failWaiters(this.whyFull());
    });
  }

  private clearTimer(): void {
    this.stopTimer?.();
    this.stopTimer = undefined;
  }
}
