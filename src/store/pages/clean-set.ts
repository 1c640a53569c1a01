/** One volume's clean pages. They enter the journal lazily, and leave it before the array changes under them. */
import { type Clock, inTurns, sleep } from '../../base/clock.js';
import { RangeLock } from '../../base/range-lock.js';
import type { Completion } from '../../base/steps.js';
import type { Footprint } from '../../block/footprint.js';
import { PAGES_PER_TURN, volumeIndexOf } from '../../block/page.js';
import type { Journal } from '../journal/journal.js';
import { Type } from '../journal/records.js';
import type { FreeSlots } from '../space/free-slots.js';
import { isClean, NO_SLOT, SlotState, type SlotTable } from '../space/slot-table.js';
import type { VolumeLog } from '../space/volume-log.js';
import type { SlotWriter } from './slot-writer.js';

/** If nobody has them recorded, pages beyond this many stay unknown to the journal. */
const MAX_UNRECORDED = 2 ** 20;

export interface CleanSpace {
  readonly clock: Clock;
  readonly slots: SlotTable;
  readonly free: FreeSlots;
  readonly journal: Journal;
  readonly slotWriter: SlotWriter;
}

export class CleanSet {
  count = 0;
  /** Slots that became clean since the last `record`. Some hold other pages by now. */
  private unrecorded: number[] = [];
  /** Ranges in which the array is changing. */
  private readonly changes = new Set<{ readonly firstKey: number; readonly endKey: number }>();
  private readonly recordings = new RangeLock();

  constructor(
    private readonly volumeIndex: number,
    private readonly space: CleanSpace,
    private readonly log: VolumeLog,
    private readonly footprint: Footprint,
  ) {}

  get hasUnrecorded(): boolean {
    return this.unrecorded.length > 0;
  }

  /** Takes in a slot that is `Clean` and in the index. */
  add(slot: number): void {
    this.count++;
    this.footprint.mark(this.space.slots.keyOf(slot));
    if (this.unrecorded.length < MAX_UNRECORDED) this.unrecorded.push(slot);
  }

  /** Gives a page's place in the index to a `Clean` slot with the same bytes. */
  replace(slot: number, successor: number): void {
    const { slots, journal } = this.space;
    const wasListed = slots.stateOf(slot) === SlotState.Listed;
    this.release(slot);
    slots.index(successor);
    if (!wasListed) return this.add(successor);
    this.count++;
    slots.move(successor, SlotState.Listed);
    this.log.page(Type.Clean, successor);
    journal.appended();
  }

  drop(slot: number): void {
    const { slots, journal } = this.space;
    if (slots.stateOf(slot) !== SlotState.Listed) return this.release(slot);
    this.log.gone(slots.keyOf(slot));
    this.noteReplaced(slots.keyOf(slot));
    this.release(slot);
    journal.appended();
  }

  /** The last record has ended a listed page. */
  noteReplaced(key: number): void {
    this.log.noteRevoked(key);
  }

  /** Frees the slot at once. If a crash brings its record back, the page fails its checksum. */
  release(slot: number): void {
    const { slots, slotWriter, free } = this.space;
    this.count--;
    slots.unindex(slot);
    slotWriter.cancel(slot);
    free.give(slot);
  }

  record(flushArray: () => Completion): Promise<void> {
    return this.recordings.run(0, 1, () => this.recordNow(flushArray));
  }

  /** The rule "flushed before listed". After a flush that failed, the array may lack what these pages hold. */
  private async recordNow(flushArray: () => Completion): Promise<void> {
    const { slots, journal, slotWriter, clock } = this.space;
    const list = this.unrecorded;
    this.unrecorded = [];
    slotWriter.writeGathered();
    await inTurns(clock, list.length, PAGES_PER_TURN, (index) => {
      if (this.is(list[index], SlotState.Clean)) slots.move(list[index], SlotState.Offered);
    });
    let isFlushed = false;
    try {
      await this.flushFirst(flushArray);
      isFlushed = true;
    } finally {
      for (const [index, slot] of list.entries()) {
        if (this.is(slot, SlotState.Offered)) this.settle(slot, isFlushed);
        if ((index + 1) % PAGES_PER_TURN === 0) await journal.keepUp();
      }
    }
  }

  async change(firstKey: number, endKey: number, change: () => Promise<void>): Promise<void> {
    const range = { firstKey, endKey };
    this.changes.add(range);
    try {
      const { slots, clock } = this.space;
      const drop = (key: number): boolean => {
        const slot = slots.find(key);
        if (slot === NO_SLOT || !isClean(slots.stateOf(slot))) return slot !== NO_SLOT;
        this.drop(slot);
        return false;
      };
      for (let key = firstKey; (key = this.footprint.sweep(key, endKey, PAGES_PER_TURN, drop)) < endKey;)
        await sleep(clock, 0);
      const revoking = this.revokeFirst(firstKey, endKey);
      if (revoking) await revoking;
      await change();
    } finally {
      this.changes.delete(range);
    }
  }

  /** Visits the slots, a few thousand at a time. */
  async each(visit: (slot: number) => void): Promise<void> {
    const { slots, journal } = this.space;
    for (let slot = 0; slot < slots.count && this.count > 0; slot++) {
      if (isClean(slots.stateOf(slot)) && this.owns(slot)) visit(slot);
      if ((slot + 1) % PAGES_PER_TURN === 0) await journal.keepUp();
    }
  }

  private settle(slot: number, isFlushed: boolean): void {
    const { slots, journal } = this.space;
    const lists = isFlushed && !this.isChanging(slots.keyOf(slot));
    slots.move(slot, lists ? SlotState.Listed : SlotState.Clean);
    if (!lists) return;
    this.log.page(Type.Clean, slot);
    journal.appended();
  }

  private flushFirst(flushArray: () => Completion): Completion {
    return flushArray();
  }

  private revokeFirst(firstKey: number, endKey: number): Completion {
    return this.log.awaitRevocations(firstKey, endKey);
  }

  private isChanging(key: number): boolean {
    for (const { firstKey, endKey } of this.changes) if (key >= firstKey && key < endKey) return true;
    return false;
  }

  private is(slot: number, state: SlotState): boolean {
    return this.space.slots.stateOf(slot) === state && this.owns(slot);
  }

  /** With no pages, the volume may have been removed, and its index be another's. */
  private owns(slot: number): boolean {
    return this.count > 0 && volumeIndexOf(this.space.slots.keyOf(slot)) === this.volumeIndex;
  }
}
