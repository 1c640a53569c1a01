import { sleep, type Clock } from '../../src/base/clock.js';

/** A timer may fire this much late, so the last of a wait is spent in turns of the event loop. */
const TIMER_SLACK_MS = 1;
/** So that a long pause does not hide a failure, or freeze the progress bar. */
const MAX_SLEEP_MS = 1000;

/** When each request is due. All are measured from the start, so one late request does not delay those after it. */
export class Schedule {
  private readonly startMs: number;
  private latestUs = 0;
  private dueMs: number;

  constructor(
    private readonly clock: Clock,
    private readonly speed: number,
    private readonly maxPauseMs: number,
  ) {
    this.dueMs = this.startMs = clock.nowMs();
  }

  /** The time that the trace should have taken so far. */
  get plannedMs(): number {
    return this.dueMs - this.startMs;
  }

  /** Requests go in the trace's order, so one whose time goes back is due with the one before it. */
  next(timeUs: number): number {
    if (timeUs > this.latestUs) {
      this.dueMs += Math.min((timeUs - this.latestUs) / 1000 / this.speed, this.maxPauseMs);
      this.latestUs = timeUs;
    }
    return this.dueMs;
  }

  /** `meanwhile` is called about once a second, and may throw. */
  async waitUntilDue(meanwhile: () => Promise<void>): Promise<void> {
    for (let leftMs; (leftMs = this.dueMs - this.clock.nowMs()) > 0;) {
      await sleep(this.clock, Math.min(MAX_SLEEP_MS, Math.floor(leftMs - TIMER_SLACK_MS)));
      if (leftMs > MAX_SLEEP_MS) await meanwhile();
    }
  }
}
