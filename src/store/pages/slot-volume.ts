/** One volume's dirty pages, as keys on the outside and slots on the inside. */
import type { Cancellation } from '../../base/cancellation.js';
import { type Clock, inTurns } from '../../base/clock.js';
import type { BlockError } from '../../base/errors.js';
import { type Completion, runSteps } from '../../base/steps.js';
import { Footprint } from '../../block/footprint.js';
import { PAGE_BYTES, pageKey, PAGES_PER_TURN, volumeIndexOf } from '../../block/page.js';
import { slice } from '../../linux/scratch.js';
import type { VolumeRecord } from '../contract/catalog.js';
import { DamagedPage, NO_KEY } from '../contract/store.js';
import type { PutObserver, RunContents, StoreListener, StoreVolume } from '../contract/store.js';
import type { StoredCatalog } from '../format/catalog.js';
import type { Committer } from '../space/committer.js';
import { DirtyPages, type SlotLists } from '../space/dirty-pages.js';
import type { FreeSlots } from '../space/free-slots.js';
import { SlotAccount, type SlotPool } from '../space/slot-pool.js';
import { isDirty, isRecorded, NO_SLOT, SlotState, type SlotTable } from '../space/slot-table.js';
import type { DirtyWriter, PutTarget } from './dirty-writer.js';
import type { SlotReader } from './slot-reader.js';

/** What all volumes of a store share. */
export interface SharedSpace {
  readonly clock: Clock;
  readonly catalog: StoredCatalog;
  readonly slots: SlotTable;
  readonly lists: SlotLists;
  readonly free: FreeSlots;
  readonly pool: SlotPool;
  readonly committer: Committer;
  readonly reader: SlotReader;
  readonly writer: DirtyWriter;
}

export class SlotVolume implements StoreVolume, PutTarget {
  readonly firstKey: number;
  readonly account: SlotAccount;
  readonly dirty: DirtyPages;
  removed = false;
  private putsInFlight = 0;
  private readonly slots: SlotTable;
  private readonly footprint = new Footprint();

  constructor(
    readonly index: number,
    readonly record: VolumeRecord,
    private readonly space: SharedSpace,
    listener: Pick<StoreListener, 'roomTimeoutMs' | 'noRoomError'>,
  ) {
    this.firstKey = pageKey(index, 0);
    this.slots = space.slots;
    this.dirty = new DirtyPages(space.slots, space.lists, index);
    this.account = new SlotAccount(
      space.clock,
      () => listener.roomTimeoutMs(),
      () => listener.noRoomError(this),
      () => this.damagedPages,
    );
    space.pool.accounts.push(this.account);
  }

  get dirtyPages(): number {
    return this.dirty.total;
  }

  get heldPages(): number {
    return this.dirty.count(SlotState.Held);
  }

  get queuedPages(): number {
    return this.dirty.count(SlotState.Queued);
  }

  get failedPages(): number {
    return this.dirty.count(SlotState.Failed);
  }

  get damagedPages(): number {
    return this.dirty.count(SlotState.Damaged);
  }

  get lostBytes(): number {
    return this.dirty.lostBytes;
  }

  get lostPages(): ReadonlyMap<number, number> {
    return this.dirty.lostPages;
  }

  get hasDue(): boolean {
    return this.dirty.hasDue;
  }

  get isBlocked(): boolean {
    return this.account.waiters.length > 0 && !this.space.pool.mayTake(this.account);
  }

  get maxDirtyPages(): number {
    return this.account.dirtyLimit;
  }

  set maxDirtyPages(pages: number) {
    this.account.dirtyLimit = pages;
    this.space.pool.serveSoon();
  }

  get stuck(): boolean {
    return this.account.stuck;
  }

  set stuck(stuck: boolean) {
    this.account.stuck = stuck;
  }

  /** True once nothing refers to its index. */
  get isGone(): boolean {
    return this.removed && this.account.used === 0 && this.putsInFlight === 0;
  }

  put(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    observer: PutObserver,
    cancellation?: Cancellation,
  ): Completion {
    const putting = runSteps(this.space.writer.put(this, offsetBytes, lengthBytes, data, observer, cancellation));
    if (putting === undefined) return;
    this.putsInFlight++;
    const end = (): void => void this.putsInFlight--;
    putting.then(end, end);
    return putting;
  }

  install(slot: number, observer: PutObserver): void {
    const { slots } = this;
    const key = slots.keyOf(slot);
    let predecessor = slots.find(key);
    if (predecessor !== NO_SLOT) slots.unindex(predecessor);
    if (predecessor !== NO_SLOT && slots.stateOf(predecessor) === SlotState.Clean) {
      this.space.free.give(predecessor);
      predecessor = NO_SLOT;
    }
    const isRetiring = predecessor === NO_SLOT || slots.stateOf(predecessor) === SlotState.Written;
    this.dirty.add(slot, predecessor, this.dirty.young);
    this.footprint.mark(key);
    slots.index(slot);
    if (!isRetiring) this.space.committer.retireSuperseded(predecessor);
    if (this.removed) this.discardSlot(slot);
    else observer.stored(key);
  }

  takeRecovered(slot: number): void {
    this.dirty.add(slot, NO_SLOT, this.dirty.old);
    this.footprint.mark(this.slots.keyOf(slot));
    this.account.used++;
  }

  refuseWaiting(error: BlockError): void {
    this.account.close(error);
  }

  recordedIn(firstKey: number, wantedEndKey: number): { keys: number[]; endKey: number } {
    const { slots } = this;
    const keys: number[] = [];
    const endKey = this.footprint.sweep(firstKey, wantedEndKey, 2 * PAGES_PER_TURN, (key) => {
      const slot = slots.find(key);
      return slot !== NO_SLOT && isRecorded(slots.stateOf(slot)) && keys.push(key) > 0;
    });
    return { keys, endKey };
  }

  eachDirty(visit: (key: number, condition: 'held' | 'damaged' | 'leaving') => void): Promise<void> {
    if (this.dirtyPages === 0) return Promise.resolve();
    return this.eachSlot(isDirty, (slot, state) => {
      const condition = state === SlotState.Held ? 'held' : state === SlotState.Damaged ? 'damaged' : 'leaving';
      visit(this.slots.keyOf(slot), condition);
    });
  }

  oldestHeld(aged: boolean): number {
    const { dirty } = this;
    const old = dirty.first(dirty.old);
    const slot = old === NO_SLOT && !aged ? dirty.first(dirty.young) : old;
    return slot === NO_SLOT ? NO_KEY : this.slots.keyOf(slot);
  }

  age(): void {
    this.dirty.age();
  }

  queue(key: number): boolean {
    const slot = this.slots.find(key);
    if (slot === NO_SLOT || this.slots.stateOf(slot) !== SlotState.Held) return false;
    this.dirty.enqueue(slot);
    return true;
  }

  makeQueueDue(): void {
    this.dirty.makeQueueDue();
  }

  retry(limit: number): void {
    this.dirty.retry(limit);
  }

  takeQueued(limit: number): Float64Array {
    return this.dirty.takeSweep(limit);
  }

  holdAgain(key: number): void {
    this.dirty.move(this.slots.find(key), SlotState.Held, this.dirty.old);
  }

  beginWriteBack(firstKey: number, into: Uint8Array): RunContents | Promise<RunContents> {
    const { slots } = this;
    const run = { masks: new Uint8Array(into.length / PAGE_BYTES), failures: new Map<number, unknown>() };
    const readings: Promise<void>[] = [];
    for (let index = 0; index < run.masks.length; index++) {
      const slot = slots.find(firstKey + index);
      this.dirty.move(slot, SlotState.Writing);
      run.masks[index] = slots.valid[slot];
      if (run.masks[index] === 0) continue;
      const reading = this.space.reader.readRun(slot, slice(into, index * PAGE_BYTES, (index + 1) * PAGE_BYTES));
      const leaveOut = (error: unknown): void => {
        run.masks[index] = 0;
        // A damaged slot is marked as such, unless it was replaced first; then its successor needs a turn.
        const isMarked = error instanceof DamagedPage && slots.stateOf(slot) === SlotState.Writing;
        if (!isMarked) run.failures.set(firstKey + index, error);
      };
      if (reading) readings.push(reading.catch(leaveOut));
    }
    return readings.length === 0 ? run : Promise.all(readings).then(() => run);
  }

  finishWriteBack(key: number, written: boolean): void {
    const { slots, dirty } = this;
    const slot = slots.find(key);
    if (slot === NO_SLOT) return;
    if (!written) return dirty.fail(slot);
    if (this.wasRewritten(slot)) return;
    if (slots.lost[slot] !== 0) return dirty.move(slot, SlotState.Damaged);
    dirty.move(slot, SlotState.Written);
    this.space.committer.retireWritten(slot);
  }

  async discard(which: (state: SlotState) => boolean = isRecorded): Promise<void> {
    await this.eachSlot(which, (slot) => this.discardSlot(slot));
    await this.space.committer.settle();
  }

  async remove(): Promise<void> {
    const { catalog, pool } = this.space;
    this.removed = true;
    catalog.volumes.splice(catalog.volumes.indexOf(this.record), 1);
    pool.accounts.splice(pool.accounts.indexOf(this.account), 1);
    await this.commitRemoval();
    await this.discard();
  }

  /** Once the record is gone, recovery takes the volume's headers for stale, so they may be cleared in any order. */
  private commitRemoval(): Promise<void> {
    return this.space.catalog.save();
  }

  /** The rule "a rewrite stays dirty": the page has a new slot, whose bytes the array has not seen. */
  private wasRewritten(slot: number): boolean {
    return this.slots.stateOf(slot) !== SlotState.Writing;
  }

  private discardSlot(slot: number): void {
    const isRetiring = this.slots.stateOf(slot) === SlotState.Written;
    this.slots.unindex(slot);
    this.dirty.remove(slot);
    if (!isRetiring) this.space.committer.retireSuperseded(slot);
  }

  private eachSlot(
    which: (state: SlotState) => boolean,
    visit: (slot: number, state: SlotState) => void,
  ): Promise<void> {
    const { slots } = this;
    return inTurns(this.space.clock, slots.count, PAGES_PER_TURN, (slot) => {
      const state = slots.stateOf(slot);
      if (which(state) && volumeIndexOf(slots.keyOf(slot)) === this.index) visit(slot, state);
    });
  }
}
