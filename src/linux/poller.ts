/** Finds finished requests without interrupts. It polls between turns of the event loop, so sockets are still served. */
import type { NativeQueue } from './native.js';

/** A sleep shorter than this costs more than it saves. */
const MIN_SLEEP_MS = 0.01;
/** A device that is silent for this long is polled at leisure. */
const STALLED_AFTER_MS = 20;
const STALLED_SLEEP_MS = 1;
const LATENCY_WEIGHT = 1 / 16;
const LATENESS_KEPT = 0.999;
const MAX_SHARE = 0.9;
/** The share settles where one sleep in ten lasts past the completion. */
const SHARE_UP = 0.003;
const SHARE_DOWN = 0.027;

export class Poller {
  /** By tag, oldest first. */
  private readonly startedMs = new Map<number, number>();
  private armed = false;
  private activeMs = 0;
  private usualMs = 0;
  /** How much of the usual latency the hybrid mode sleeps. */
  private share = 0.5;
  private wakeAtMs = 0;
  /** How late the timer wakes this thread. It fades, so that a bad spell does not end all sleeping. */
  private lateMs = 0;

  constructor(
    private readonly queue: NativeQueue,
    private readonly reap: () => number,
    private readonly hybrid: boolean,
  ) {}

  /** Call this after submitting, which may itself take much of a request's time. */
  started(tags: readonly number[]): void {
    this.activeMs = performance.now();
    for (const tag of tags) this.startedMs.set(tag, this.activeMs);
    if (!this.armed) this.arm();
  }

  finished(tag: number): void {
    this.activeMs = performance.now();
    // One slow request must not make the next hundred oversleep.
    const latencyMs = Math.min(this.activeMs - this.startedMs.get(tag)!, 4 * this.usualMs || STALLED_SLEEP_MS);
    this.usualMs += (latencyMs - this.usualMs) * LATENCY_WEIGHT;
    this.lateMs *= LATENESS_KEPT;
    this.startedMs.delete(tag);
  }

  /** The timer has run out. */
  wake(): void {
    this.queue.wakeAfter(0);
    this.lateMs += (Math.min(performance.now() - this.wakeAtMs, this.usualMs) - this.lateMs) * LATENCY_WEIGHT;
    const overslept = this.poll() > 0;
    // The share never reaches 0, where there would be no sleeps to learn from.
    this.share = Math.min(MAX_SHARE, Math.max(0.1, this.share + (overslept ? -SHARE_DOWN : SHARE_UP)));
  }

  private readonly poll = (): number => {
    const found = this.reap();
    this.armed = false;
    if (this.startedMs.size > 0) this.arm();
    return found;
  };

  private arm(): void {
    this.armed = true;
    const nowMs = performance.now();
    const [oldestMs] = this.startedMs.values();
    const dueInMs = this.hybrid ? oldestMs + this.share * this.usualMs - this.lateMs - nowMs : 0;
    const sleepMs = nowMs - this.activeMs > STALLED_AFTER_MS ? STALLED_SLEEP_MS : dueInMs;
    this.wakeAtMs = nowMs + sleepMs;
    if (sleepMs < MIN_SLEEP_MS) setImmediate(this.poll);
    else this.queue.wakeAfter(Math.round(sleepMs * 1e6));
  }
}
