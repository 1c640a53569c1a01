/**
 * Decides when a volume's queued pages go to the array. A sweep takes what is queued, sorts it, and writes it in
 * batches. One batch runs at a time, so two write-backs of a page are never in flight together.
 */
import type { BlockError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { ArrayPort } from './array-port.js';
import { Batch } from './batch.js';
import type { Cache } from '../memory/placement.js';
import { SlotState } from '../../store/space/slot-table.js';
import { MAX_BATCH_PAGES } from '../tuning.js';
import type { Volume } from '../volumes/volume.js';

const MAX_SWEEP_PAGES = 4 * MAX_BATCH_PAGES;
const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 5000;
/** While the array keeps failing, each retry offers it this many pages, in rotation. */
const PROBE_PAGES = 256;
const STALL_MS = 5000;

export class WriteBack {
  /** Sweeping, or about to. */
  busy = false;
  pagesPerSecond: number | undefined;
  writtenPages = 0;
  stopped = false;
  private progressMs = 0;
  private retryMs = FIRST_RETRY_MS;
  private stopRetry: (() => void) | undefined;
  /** Callers of `finishQueued`: all of them, and those whose pages are not all in a sweep yet. */
  private readonly finishing = new Set<() => void>();
  private unswept: (() => void)[] = [];

  constructor(
    private readonly cache: Cache,
    private readonly volume: Volume,
    private readonly array: ArrayPort,
    private readonly timeoutMs: () => number,
    private readonly log: Log,
  ) {
    volume.onQueued = () => this.wake();
  }

  get isStalled(): boolean {
    return this.busy && this.cache.clock.nowMs() - this.progressMs > STALL_MS;
  }

  /** Writes what is queued without waiting for a full batch. */
  hurry(): void {
    // Whoever waits for the due pages would never see their end if more kept joining them.
    if (this.unswept.length === 0) this.volume.dirty.makeQueueDue();
    this.wake();
  }

  /**
   * Resolves once each page that is queued now has had a try: true, or false if the array took nothing for the time
   * limit or write-back was stopped.
   */
  finishQueued(): Promise<boolean> {
    const { clock } = this.cache;
    this.volume.dirty.makeQueueDue();
    this.wake();
    if (!this.busy || this.stopped) return Promise.resolve(!this.stopped);
    return new Promise((resolve) => {
      const end = (finished: boolean): void => {
        stopTimer();
        this.finishing.delete(done);
        this.unswept = this.unswept.filter((other) => other !== done);
        resolve(finished);
      };
      const done = (): void => end(!this.stopped);
      const watch = (): void => {
        const leftMs = this.progressMs + this.timeoutMs() - clock.nowMs();
        if (leftMs <= 0) end(false);
        else stopTimer = clock.after(leftMs, watch);
      };
      let stopTimer = clock.after(this.timeoutMs(), watch);
      this.finishing.add(done);
      this.unswept.push(done);
    });
  }

  /** A batch in flight is left to itself, and its pages stay dirty. */
  stop(): void {
    this.stopped = true;
    this.stopRetry?.();
    for (const done of this.finishing) done();
  }

  private hasWork(): boolean {
    const { dirty } = this.volume;
    const { pool, budget } = this.cache.buffer;
    const queued = dirty.count(SlotState.Queued);
    return !this.stopped && (dirty.hasDue || queued >= budget.batchPages || (queued > 0 && pool.waiting > 0));
  }

  /** The policy may be in the middle of a call, so the work starts later. */
  wake(): void {
    if (this.busy || !this.hasWork()) return;
    this.busy = true;
    this.progressMs = this.cache.clock.nowMs();
    this.cache.clock.after(0, () => void this.run());
  }

  private async run(): Promise<void> {
    const { dirty } = this.volume;
    while (this.hasWork()) {
      const keys = dirty.takeSweep(MAX_SWEEP_PAGES);
      const served = dirty.hasDue ? [] : this.unswept.splice(0);
      await this.sweep(keys);
      for (const done of served) done();
    }
    this.busy = false;
    for (const done of this.finishing) done();
    this.cache.buffer.pool.noteShortage();
  }

  private async sweep(keys: Float64Array): Promise<void> {
    const { clock } = this.cache;
    const watcher = { isStopped: () => this.stopped, progressed: () => void (this.progressMs = clock.nowMs()) };
    let failure: BlockError | undefined;
    for (let first = 0; first < keys.length && !this.stopped;) {
      const startMs = clock.nowMs();
      const batch = new Batch(this.cache, this.volume, this.array, watcher);
      const { taken, writtenPages, error } = await batch.write(keys.subarray(first));
      first += taken;
      if (this.stopped) return;
      this.measure(writtenPages, clock.nowMs() - startMs);
      if (error) this.report((failure = error));
    }
    this.planRetry(failure !== undefined);
  }

  private measure(pages: number, elapsedMs: number): void {
    this.writtenPages += pages;
    if (pages === 0) return;
    // Small batches are mostly their flush, and say little about a drain.
    const weight = this.pagesPerSecond === undefined ? 1 : Math.min(0.5, elapsedMs / 2000 + pages / MAX_BATCH_PAGES);
    this.pagesPerSecond =
      (1 - weight) * (this.pagesPerSecond ?? 0) + (weight * pages * 1000) / Math.max(elapsedMs, 0.1);
  }

  private report(error: BlockError): void {
    const { volume } = this;
    if (!volume.problem) {
      this.log.error({ volume: volume.name }, `write-back failed, and the pages stay dirty: ${error.message}`);
    }
    volume.problem = error;
  }

  private planRetry(hadFailure: boolean): void {
    const { volume } = this;
    if (volume.dirty.count(SlotState.Failed) === 0) {
      if (volume.dirty.hasDue && volume.problem) return;
      if (volume.problem) this.log.info({ volume: volume.name }, 'the array takes writes again');
      volume.problem = undefined;
      this.retryMs = FIRST_RETRY_MS;
      return;
    }
    if (this.stopRetry) return;
    if (!hadFailure) {
      volume.dirty.retry(MAX_BATCH_PAGES);
      return;
    }
    this.stopRetry = this.cache.clock.after(this.retryMs, () => {
      this.stopRetry = undefined;
      volume.dirty.retry(PROBE_PAGES);
      this.wake();
    });
    this.retryMs = Math.min(LAST_RETRY_MS, 2 * this.retryMs);
  }
}
