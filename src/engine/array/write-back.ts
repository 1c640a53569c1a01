/**
 * Decides when a volume's queued pages go to the array. A sweep takes what is queued, sorts it, and writes it in
 * batches. One batch runs at a time, so two write-backs of a page are never in flight together. Ranges of zeroes take
 * no room that waiting could save, so they go at once, between sweeps.
 */
import type { Cancellation } from '../../base/cancellation.js';
import { sleep } from '../../base/clock.js';
import { BlockError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { formatTime } from '../../base/units.js';
import { PAGES_PER_TURN } from '../../block/page.js';
import { MAX_BATCH_PAGES } from '../../policy/requests/batching.js';
import type { Store } from '../../store/store.js';
import { Batch, type BatchWatcher } from './batch.js';
import { type ZeroParts, ZeroPass } from './zeroes.js';

const MAX_SWEEP_PAGES = 4 * MAX_BATCH_PAGES;
const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 5000;
/** While the array keeps failing, each retry offers it this many pages, in rotation. */
const PROBE_PAGES = 256;
const STALL_MS = 5000;

export interface WriteBackOptions extends ZeroParts {
  readonly store: Pick<Store, 'budget' | 'waitingWrites'>;
  readonly timeoutMs: () => number;
  readonly log: Log;
  /** A queued page is held again, since nobody wants it written any more. */
  readonly onHeldAgain: (key: number) => void;
  /** There is nothing more to write. */
  readonly onRest: () => void;
}

export class WriteBack {
  /** Sweeping, or about to. */
  busy = false;
  pagesPerSecond: number | undefined;
  writtenPages = 0;
  /** What the batch under way has written. These pages stay dirty until its end. */
  unflushedPages = 0;
  stopped = false;
  /** Why pages last failed, until the array has taken them all. */
  problem: BlockError | undefined;
  private drains = 0;
  private withdrawing = false;
  /** The array has refused zeroes, which now wait for the next retry. */
  private zeroesFailed = false;
  private progressMs = 0;
  private retryMs = FIRST_RETRY_MS;
  private stopRetry: (() => void) | undefined;
  /** Callers of `finishQueued`: all of them, and those whose pages are not all in a sweep yet. */
  private readonly finishing = new Set<() => void>();
  private unswept: (() => void)[] = [];
  private readonly watchers = new Set<() => void>();
  private readonly batchWatcher: BatchWatcher = {
    isStopped: () => this.stopped,
    progressed: (pages) => {
      this.progressMs = this.options.clock.nowMs();
      this.unflushedPages += pages;
      for (const tell of this.watchers) tell();
    },
  };

  constructor(private readonly options: WriteBackOptions) {}

  get isStalled(): boolean {
    return this.busy && this.options.clock.nowMs() - this.progressMs > STALL_MS;
  }

  /** The error for something that needed the array to take writes. */
  explain(what: string): BlockError {
    const problem = this.options.array.gone ?? this.problem;
    const cause = problem?.message ?? `the array has taken no write for ${formatTime(this.options.timeoutMs())}`;
    return new BlockError(problem?.code === 'ENOSPC' ? 'ENOSPC' : 'EIO', `${what}: ${cause}`);
  }

  /** Calls `onProgress` whenever `writtenPages` or `unflushedPages` has changed, until the result is called. */
  watch(onProgress: () => void): () => void {
    this.watchers.add(onProgress);
    return () => this.watchers.delete(onProgress);
  }

  /** Starts if a batch is full, pages are due, or writes wait. The policy may be in a call, so the work starts later. */
  wake(): void {
    if (this.busy || !this.hasWork()) return;
    this.busy = true;
    this.progressMs = this.options.clock.nowMs();
    this.options.clock.after(0, () => void this.run());
  }

  /** Writes what is queued without waiting for a full batch. */
  writeQueued(): void {
    // Whoever waits for the due pages would never see their end if more kept joining them.
    if (this.unswept.length === 0) this.options.pages.makeQueueDue();
    this.wake();
  }

  /**
   * Resolves once all zeroes, and each page that is queued now, have had a try: true, or false if the array took nothing for the time
   * limit, or write-back was stopped, or the wait was cancelled.
   */
  finishQueued(cancellation?: Cancellation): Promise<boolean> {
    const { clock, pages, timeoutMs } = this.options;
    this.withdrawing = this.zeroesFailed = false;
    pages.makeQueueDue();
    this.wake();
    if (!this.busy || this.stopped) return Promise.resolve(!this.stopped);
    return new Promise((resolve) => {
      const end = (finished: boolean): void => {
        stopTimer();
        stopListening?.();
        this.finishing.delete(done);
        this.unswept = this.unswept.filter((other) => other !== done);
        resolve(finished);
      };
      const done = (): void => end(!this.stopped);
      const watch = (): void => {
        const leftMs = this.progressMs + timeoutMs() - clock.nowMs();
        if (leftMs <= 0) end(false);
        else stopTimer = clock.after(leftMs, watch);
      };
      let stopTimer = clock.after(timeoutMs(), watch);
      const stopListening = cancellation?.onCancel(() => end(false));
      this.finishing.add(done);
      this.unswept.push(done);
    });
  }

  /** No queued page is held again until `endDrain`. */
  beginDrain(): void {
    this.drains++;
    this.withdrawing = false;
  }

  /** After the batch in flight, a cancelled drain's pages are held again, unless someone else waits for them. */
  endDrain(cancelled: boolean): void {
    this.withdrawing = --this.drains === 0 && cancelled && this.busy && this.finishing.size === 0;
  }

  /** A batch in flight is left to itself, and its pages stay dirty. */
  stop(): void {
    this.stopped = true;
    this.stopRetry?.();
    for (const done of this.finishing) done();
  }

  private hasWork(): boolean {
    return !this.stopped && !this.options.array.frozen && (this.hasZeroes() || this.hasPages());
  }

  private hasZeroes(): boolean {
    return this.options.pages.zeroPages > 0 && !this.zeroesFailed && !this.options.array.frozen;
  }

  private hasPages(): boolean {
    const { pages, store } = this.options;
    const queued = pages.queuedPages;
    return pages.hasDue || queued >= store.budget.batchPages || (queued > 0 && store.waitingWrites > 0);
  }

  private async run(): Promise<void> {
    const { pages } = this.options;
    while (this.hasWork()) {
      const keys = pages.takeQueued(this.hasPages() ? MAX_SWEEP_PAGES : 0);
      const served = pages.hasDue ? [] : this.unswept.splice(0);
      if (this.hasZeroes()) await this.writeZeroes();
      await this.sweep(keys);
      if (served.length > 0 && this.hasZeroes()) await this.writeZeroesThatOvertook();
      for (const done of served) done();
    }
    this.busy = this.withdrawing = false;
    for (const done of this.finishing) done();
    this.options.onRest();
  }

  private async writeZeroes(): Promise<void> {
    const error = await new ZeroPass(this.options, this.batchWatcher).run();
    if (this.stopped) return;
    this.zeroesFailed = error !== undefined;
    if (error) this.report(error);
    if (error || this.options.pages.unwrittenPages === 0) this.planRetry(error !== undefined);
  }

  /** A page that was replaced by zeroes before its turn has left the array with older data still. */
  private writeZeroesThatOvertook(): Promise<void> {
    return this.writeZeroes();
  }

  private async sweep(keys: Float64Array): Promise<void> {
    const { clock } = this.options;
    let failure: BlockError | undefined;
    for (let first = 0; first < keys.length && !this.stopped;) {
      if (this.withdrawing) return this.holdAgain(keys.subarray(first));
      const startMs = clock.nowMs();
      const { taken, writtenPages, error } = await new Batch(this.options, this.batchWatcher).write(
        keys.subarray(first),
      );
      first += taken;
      if (this.stopped) return;
      this.measure(writtenPages, clock.nowMs() - startMs);
      if (error) this.report((failure = error));
    }
    this.planRetry(failure !== undefined);
  }

  /** The policy may queue pages again as it takes these back, so only those that are queued now are looked at. */
  private async holdAgain(taken: Float64Array): Promise<void> {
    const { pages, clock, onHeldAgain } = this.options;
    let left = pages.queuedPages - taken.length;
    for (let keys = taken; keys.length > 0; left -= keys.length) {
      for (const key of keys) pages.holdAgain(key);
      for (const key of keys) onHeldAgain(key);
      await sleep(clock, 0);
      this.progressMs = clock.nowMs();
      if (!this.withdrawing || this.stopped) break;
      keys = pages.takeQueued(Math.max(0, Math.min(left, PAGES_PER_TURN)));
    }
    this.withdrawing = false;
    this.planRetry(false);
  }

  private measure(pages: number, elapsedMs: number): void {
    this.writtenPages += pages;
    this.unflushedPages = 0;
    for (const tell of this.watchers) tell();
    if (pages === 0) return;
    // Small batches are mostly their flush, and say little about a drain.
    const weight = this.pagesPerSecond === undefined ? 1 : Math.min(0.5, elapsedMs / 2000 + pages / MAX_BATCH_PAGES);
    this.pagesPerSecond =
      (1 - weight) * (this.pagesPerSecond ?? 0) + (weight * pages * 1000) / Math.max(elapsedMs, 0.1);
  }

  private report(error: BlockError): void {
    const { log, pages } = this.options;
    const volume = pages.record.facts.name;
    if (!this.problem) log.error({ volume }, `write-back failed, and the pages stay dirty: ${error.message}`);
    this.problem = error;
  }

  private planRetry(hadFailure: boolean): void {
    const { log, pages, clock } = this.options;
    if (pages.failedPages === 0 && !this.zeroesFailed) {
      if ((pages.hasDue || pages.zeroPages > 0) && this.problem) return;
      if (this.problem) log.info({ volume: pages.record.facts.name }, 'the array takes writes again');
      this.problem = undefined;
      this.retryMs = FIRST_RETRY_MS;
      return;
    }
    if (this.stopRetry || this.stopped) return;
    if (!hadFailure && !this.zeroesFailed) return pages.retry(MAX_BATCH_PAGES);
    this.stopRetry = clock.after(this.retryMs, () => {
      this.stopRetry = undefined;
      this.zeroesFailed = false;
      pages.retry(PROBE_PAGES);
      this.wake();
    });
    this.retryMs = Math.min(LAST_RETRY_MS, 2 * this.retryMs);
  }
}
