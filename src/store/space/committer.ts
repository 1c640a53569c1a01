/**
 * Commits NVRAM for all who ask, and walks slots from "no longer needed" to "free", one step a commit:
 *
 *   superseded:            commit (its replacement is durable) → clear → commit → free
 *   written back: commit → commit (its predecessors are gone)  → clear → commit → free
 *
 * Those are the rules "replacement first" and "oldest first" of docs/durability.md.
 */
import { type Clock, sleep } from '../../base/clock.js';
import { headerOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import { SlotState, type SlotTable } from './slot-table.js';
import { allDone, ignore, SharedRun, type Completion } from '../../base/steps.js';

const SLOTS_PER_TURN = 4096;

export interface CommitterHooks {
  /** The slot's header is durably gone. */
  gone(slot: number): void;
  /** True while a write waits for a slot. */
  isShort(): boolean;
  afterRound(): void;
}

export class Committer {
  private superseded: number[] = [];
  private written: number[] = [];
  private lastOfTheirPage: number[] = [];
  private cleared: number[] = [];
  /** Slots in those lists, or in the round that is running. */
  retiring = 0;

  /** Sequence numbers of writes that have not completed, in ascending order. */
  private readonly unfinished = new Set<number>();
  private markedSequence: number;
  /** Counts of completed writes: all, and those that a finished commit covers. */
  private finished = 0;
  private durable = 0;
  /** Recovery has just written one. */
  private markIsDurable = false;
  private startedByItself = false;
  private readonly rounds = new SharedRun(() => this.round());
  /** Ends when the last round's clearings are written. */
  private tidied: Promise<void> = Promise.resolve();

  constructor(
    private readonly media: Media,
    private readonly slots: SlotTable,
    private readonly clock: Clock,
    private readonly batchPages: number,
    private lastSequence: number,
    private readonly hooks: CommitterHooks,
  ) {
    this.markedSequence = lastSequence;
  }

  get writesInFlight(): number {
    return this.unfinished.size;
  }

  /** True if a commit would change anything. */
  get hasWork(): boolean {
    return this.finished > this.durable || this.retiring > 0 || !this.markIsDurable;
  }

  nextSequence(): number {
    return ++this.lastSequence;
  }

  /** The write with this number did not complete inline. The mark stays below it until `finish`. */
  started(sequence: number): void {
    this.unfinished.add(sequence);
  }

  finish(sequence: number): void {
    if (this.unfinished.size > 0) this.unfinished.delete(sequence);
    this.finished++;
  }

  /** The write that replaces this slot has completed. */
  retireSuperseded(slot: number): void {
    this.superseded.push(slot);
    if (++this.retiring >= this.batchPages) this.start();
  }

  /** The array has this slot's data, and has been flushed. */
  retireWritten(slot: number): void {
    this.written.push(slot);
    this.retiring++;
    this.start();
  }

  /** Makes every completed write durable. */
  flush(): Completion {
    return this.finished === this.durable && !this.media.driver.failure ? undefined : this.rounds.run();
  }

  /** Resolves once every slot that is retiring now is free, and the mark is durable. */
  async settle(): Promise<void> {
    for (let round = 0; round < 3 && (this.hasWork || this.media.driver.failure); round++) await this.rounds.run();
    await this.tidied;
  }

  /** Also records the wear, which otherwise moves only with the mark. */
  async close(): Promise<void> {
    this.markedSequence = -1;
    await this.rounds.run();
    await this.settle();
  }

  /** Starts a commit for which nobody waits. A failure stays with the driver, which reports it. */
  start(): void {
    if (this.startedByItself || this.media.driver.failure) return;
    this.startedByItself = true;
    this.rounds.run().catch(ignore);
  }

  private async round(): Promise<void> {
    await this.tidied;
    this.startedByItself = false;
    const [oldestUnfinished = this.lastSequence + 1] = this.unfinished;
    const { finished, cleared } = this;
    const isLast = (slot: number): boolean => this.isLastOfItsPage(slot);
    const last = this.written.filter(isLast);
    const toClear = this.superseded.concat(
      this.lastOfTheirPage,
      this.written.filter((slot) => !isLast(slot)),
    );
    [this.superseded, this.written, this.lastOfTheirPage, this.cleared] = [[], [], last, toClear];

    await this.commitDevice();
    this.durable = finished;
    this.markIsDurable = true;
    // Flushes are answered now. The next round waits for the rest.
    this.tidied = this.tidy(oldestUnfinished - 1, cleared, toClear).catch(ignore);
  }

  private commitDevice(): Promise<void> {
    return this.media.driver.commit();
  }

  /** The newest header waits one more round. One that was superseded since must not be cleared with its successor. */
  private isLastOfItsPage(slot: number): boolean {
    return this.slots.stateOf(slot) === SlotState.Written;
  }

  private clearHeader(slot: number): Completion {
    const { driver, layout, codec } = this.media;
    return driver.write(headerOffset(layout, slot), codec.empty(slot));
  }

  private async tidy(sequence: number, gone: number[], toClear: number[]): Promise<void> {
    const { driver, marks } = this.media;
    const hadWritten = toClear.some((slot) => this.slots.stateOf(slot) === SlotState.Written);
    if (sequence !== this.markedSequence) {
      this.markedSequence = sequence;
      this.markIsDurable = false;
      await marks.write({ sequence, bytesWritten: driver.bytesWritten });
    }
    await this.inTurns(gone, (slot) => {
      this.retiring--;
      return void this.hooks.gone(slot);
    });
    await this.inTurns(toClear, (slot) => this.clearHeader(slot));

    // Superseded slots can wait for a host's next flush, which a commit of their own would only delay.
    const pressed = this.retiring >= this.batchPages || (this.retiring > 0 && this.hooks.isShort());
    if (pressed || hadWritten || this.lastOfTheirPage.length > 0) this.start();
    this.hooks.afterRound();
  }

  private async inTurns(slots: readonly number[], step: (slot: number) => Completion): Promise<void> {
    for (let first = 0; first < slots.length; first += SLOTS_PER_TURN) {
      if (first > 0) await sleep(this.clock, 0);
      const pending: Completion[] = [];
      for (const slot of slots.slice(first, first + SLOTS_PER_TURN)) {
        const completion = step(slot);
        if (completion) pending.push(completion);
      }
      if (pending.length > 0) await allDone(pending);
    }
  }
}
