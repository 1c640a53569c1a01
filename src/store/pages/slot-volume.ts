/** One volume's pages, as keys on the outside and slots on the inside. */
import { assert } from '../../base/assert.js';
import type { Cancellation } from '../../base/cancellation.js';
import { inTurns } from '../../base/clock.js';
import type { BlockError } from '../../base/errors.js';
import { type Completion, ignore, runSteps } from '../../base/steps.js';
import type { Footprint } from '../../block/footprint.js';
import { PAGE_BYTES, pageKey, PAGES_PER_TURN, PAGES_PER_VOLUME, volumeIndexOf } from '../../block/page.js';
import { slice } from '../../linux/scratch.js';
import type { VolumeRecord } from '../contract/catalog.js';
import { DamagedPage, NO_KEY, type ZeroKind, type ZeroRange } from '../contract/store.js';
import type { PutObserver, RunContents, StoreListener, StoreVolume } from '../contract/store.js';
import type { StoreHealth } from '../drivers/guarded-driver.js';
import type { StoredCatalog } from '../format/catalog.js';
import { Type } from '../journal/records.js';
import { DirtyPages, type SlotLists } from '../space/dirty-pages.js';
import type { VolumeContents } from '../space/replay.js';
import type { Retirement } from '../space/retirement.js';
import { SlotAccount, type SlotPool } from '../space/slot-pool.js';
import { isClean, isDirty, isRecorded, NO_SLOT, SlotState, type SlotTable } from '../space/slot-table.js';
import { VolumeLog } from '../space/volume-log.js';
import type { ZeroRanges } from '../space/zero-ranges.js';
import { CleanSet, type CleanSpace } from './clean-set.js';
import type { DirtyWriter, PutTarget } from './dirty-writer.js';
import type { SlotReader } from './slot-reader.js';

const MAX_ZERO_PIECES = 64;

/** What all volumes of a store share. */
export interface SharedSpace extends CleanSpace {
  readonly catalog: StoredCatalog;
  readonly health: StoreHealth;
  readonly lists: SlotLists;
  readonly pool: SlotPool;
  readonly retirement: Retirement;
  readonly reader: SlotReader;
  readonly writer: DirtyWriter;
  /** How many more ranges of zeroes the journal has room for. */
  readonly spareZeroRanges: () => number;
}

export class SlotVolume implements StoreVolume, PutTarget {
  readonly firstKey: number;
  readonly account: SlotAccount;
  readonly dirty: DirtyPages;
  readonly clean: CleanSet;
  readonly zeroes: ZeroRanges;
  readonly log: VolumeLog;
  removed = false;
  private putsInFlight = 0;
  /** Why the array refused some zeroes, until they are all begun anew. */
  private zeroFailure: BlockError | undefined;
  private readonly slots: SlotTable;
  private readonly footprint: Footprint;

  constructor(
    readonly index: number,
    readonly record: VolumeRecord,
    { zeroes, footprint }: VolumeContents,
    private readonly space: SharedSpace,
    listener: Pick<StoreListener, 'roomTimeoutMs' | 'noRoomError'>,
  ) {
    this.firstKey = pageKey(index, 0);
    [this.slots, this.zeroes, this.footprint] = [space.slots, zeroes, footprint];
    this.log = new VolumeLog(record.id, space.journal, space.slots);
    this.dirty = new DirtyPages(space.slots, space.lists, index);
    this.clean = new CleanSet(index, space, this.log, footprint);
    this.account = new SlotAccount(
      space.clock,
      () => listener.roomTimeoutMs(),
      () => listener.noRoomError(this),
      () => this.damagedPages,
      () => space.health.state === 'stalled',
    );
    space.pool.accounts.push(this.account);
  }

  get zeroPages(): number {
    return this.zeroes.pages;
  }

  get unwrittenPages(): number {
    return this.dirtyPages + this.zeroPages;
  }

  get zeroRanges(): readonly ZeroRange[] {
    return this.zeroes.list;
  }

  /** A new range may cut another in two. */
  get hasRoomForZeroes(): boolean {
    return this.space.spareZeroRanges() >= 2 && !this.removed;
  }

  get cleanPages(): number {
    return this.clean.count;
  }

  get hasUnrecordedClean(): boolean {
    return this.clean.hasUnrecorded;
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
    return this.removed && this.account.used + this.cleanPages + this.zeroPages === 0 && this.putsInFlight === 0;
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

  install(slot: number): void {
    const { slots, clean } = this;
    const key = slots.keyOf(slot);
    const found = slots.find(key);
    const before = found === NO_SLOT ? SlotState.Free : slots.stateOf(found);
    if (isClean(before)) clean.release(found);
    else if (found !== NO_SLOT) slots.unindex(found);
    this.dirty.add(slot, isRecorded(before) ? found : NO_SLOT, this.dirty.young);
    this.footprint.mark(key);
    slots.index(slot);
    this.log.page(Type.Put, slot);
    if (before === SlotState.Listed) clean.noteReplaced(key);
    if (isDirty(before)) this.space.retirement.add(found);
    if (this.removed) this.forget(slot);
    this.space.journal.appended();
  }

  takeRecovered(slot: number): void {
    if (this.slots.stateOf(slot) === SlotState.Listed) return void this.clean.count++;
    this.dirty.add(slot, NO_SLOT, this.dirty.old);
    this.account.used++;
  }

  refuseWaiting(error: BlockError): void {
    this.account.close(error);
  }

  recordedIn(firstKey: number, wantedEndKey: number): { keys: number[]; endKey: number } {
    const { slots } = this;
    const zeroes = this.zeroes.firstEndingAfter(firstKey);
    if (zeroes && zeroes.firstKey <= firstKey) {
      const endKey = Math.min(wantedEndKey, zeroes.endKey, firstKey + 2 * PAGES_PER_TURN);
      return { keys: Array.from({ length: endKey - firstKey }, (_, index) => firstKey + index), endKey };
    }
    const keys: number[] = [];
    const lastKey = Math.min(wantedEndKey, zeroes?.firstKey ?? Infinity);
    const endKey = this.footprint.sweep(firstKey, lastKey, 2 * PAGES_PER_TURN, (key) => {
      const slot = slots.find(key);
      if (slot !== NO_SLOT && isRecorded(slots.stateOf(slot))) keys.push(key);
      return slot !== NO_SLOT;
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
    const slot = this.queuedSlot(key);
    if (slot !== NO_SLOT) this.dirty.move(slot, SlotState.Held, this.dirty.old);
  }

  beginWriteBack(firstKey: number, into: Uint8Array): RunContents | Promise<RunContents> {
    const { slots } = this;
    const run = { masks: new Uint8Array(into.length / PAGE_BYTES), failures: new Map<number, unknown>() };
    const readings: Promise<void>[] = [];
    for (let index = 0; index < run.masks.length; index++) {
      const slot = this.queuedSlot(firstKey + index);
      if (slot === NO_SLOT) continue;
      if (this.liesOverZeroes(firstKey + index)) {
        this.dirty.makeDue(slot);
        if (this.zeroFailure) run.failures.set(firstKey + index, this.zeroFailure);
        continue;
      }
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
    const revoking = this.revokeBeforePages(firstKey, firstKey + run.masks.length);
    if (revoking) readings.push(revoking);
    return readings.length === 0 ? run : Promise.all(readings).then(() => run);
  }

  finishWriteBack(key: number, written: boolean): void {
    const { slots, dirty } = this;
    const { journal, retirement } = this.space;
    const slot = slots.find(key);
    const state = slot === NO_SLOT ? SlotState.Free : slots.stateOf(slot);
    if (!isDirty(state)) return;
    if (!written) return dirty.fail(slot);
    if (this.wasRewritten(slot)) return;
    if (slots.lost[slot] !== 0) return dirty.move(slot, SlotState.Damaged);
    dirty.move(slot, SlotState.Written);
    this.log.gone(key);
    retirement.add(slot);
    journal.appended();
    journal.secureSoon();
  }

  putZeroes(range: ZeroRange): Completion {
    const { slots } = this;
    const { journal, health } = this.space;
    if (health.failure) return Promise.reject(health.failure);
    assert(this.hasRoomForZeroes, 'the journal has room for every range of zeroes');
    this.zeroes.add(range);
    this.log.zeroes(Type.Zeroes, range);
    this.footprint.sweep(range.firstKey, range.endKey, Infinity, (key) => {
      const slot = slots.find(key);
      if (slot !== NO_SLOT) this.forget(slot);
      return false;
    });
    journal.appended();
    return journal.write();
  }

  zeroesAt(key: number, wantedEndKey: number): ZeroRange | undefined {
    const range = this.zeroes.firstEndingAfter(key);
    if (!range || range.firstKey > key) return undefined;
    let firstPut = Infinity;
    const reached = this.footprint.sweep(key, Math.min(wantedEndKey, range.endKey), PAGES_PER_TURN, (each) => {
      if (this.slots.find(each) !== NO_SLOT) firstPut = Math.min(firstPut, each);
      return true;
    });
    return firstPut === key ? undefined : { firstKey: key, endKey: Math.min(reached, firstPut), kind: range.kind };
  }

  async beginZeroes(fromKey: number, limitPages: (kind: ZeroKind) => number): Promise<ZeroRange[]> {
    const pieces: ZeroRange[] = [];
    if (fromKey === this.firstKey) this.zeroFailure = undefined;
    for (let key = fromKey, range; pieces.length < MAX_ZERO_PIECES && (range = this.zeroes.firstEndingAfter(key));) {
      const firstKey = Math.max(key, range.firstKey);
      key = Math.min(range.endKey, firstKey + limitPages(range.kind));
      pieces.push({ firstKey, endKey: key, kind: range.kind });
    }
    await Promise.all(pieces.map(({ firstKey, endKey }) => this.revokeBeforeZeroes(firstKey, endKey)));
    return pieces;
  }

  finishZeroes(range: ZeroRange, error?: BlockError): boolean {
    const { journal, spareZeroRanges } = this.space;
    this.zeroFailure = error ?? this.zeroFailure;
    const around = this.zeroes.firstEndingAfter(range.firstKey);
    const splits = around !== undefined && around.firstKey < range.firstKey && around.endKey > range.endKey;
    // With no room for both halves, the range stays whole.
    if (error || (splits && spareZeroRanges() < 1)) return false;
    this.zeroes.remove(range.firstKey, range.endKey, range.kind);
    this.log.zeroes(Type.ZeroesWritten, range);
    this.holdBackChanges();
    journal.appended();
    return true;
  }

  recordClean(flushArray: () => Completion): Promise<void> {
    return this.clean.record(flushArray);
  }

  changeArray(firstKey: number, endKey: number, change: () => Promise<void>): Promise<void> {
    return this.clean.change(firstKey, endKey, change);
  }

  eachClean(visit: (key: number) => void): Promise<void> {
    return this.clean.each((slot) => visit(this.slots.keyOf(slot)));
  }

  async dropClean(): Promise<void> {
    await this.clean.each((slot) => this.clean.drop(slot));
    await this.log.awaitRevocations(this.firstKey, this.firstKey + PAGES_PER_VOLUME);
  }

  /** The catalog no longer has the id that the records carry, so they need no further one. */
  async discard(): Promise<void> {
    const holdsPage = (state: SlotState): boolean => isRecorded(state) || isClean(state);
    do await this.eachSlot(holdsPage, (slot) => this.forget(slot));
    while (this.dirtyPages + this.cleanPages > 0);
    this.zeroes.remove(this.firstKey, this.firstKey + PAGES_PER_VOLUME, undefined);
    this.log.volumeId = this.record.id;
    await this.space.journal.secure();
  }

  /** Gives up the pages that have lost sectors. */
  discardDamaged(): Promise<void> {
    return this.eachSlot(
      (state) => state === SlotState.Damaged,
      (slot) => {
        this.log.gone(this.slots.keyOf(slot));
        this.forget(slot);
        this.space.journal.appended();
      },
    );
  }

  async remove(): Promise<void> {
    const { catalog, pool } = this.space;
    catalog.volumes.splice(catalog.volumes.indexOf(this.record), 1);
    pool.accounts.splice(pool.accounts.indexOf(this.account), 1);
    await this.commitRemoval();
    this.removed = true;
    await this.discard();
  }

  /** Once the volume is out of the catalog, a recovery passes over its records. */
  private commitRemoval(): Promise<void> {
    return this.space.catalog.save();
  }

  /** The rule "a rewrite stays dirty": the page has a new slot, whose bytes the array has not seen. */
  private wasRewritten(slot: number): boolean {
    return this.slots.stateOf(slot) !== SlotState.Writing;
  }

  /** The rule "zeroes first". */
  private liesOverZeroes(key: number): boolean {
    return this.zeroes.has(key);
  }

  /** A store that has failed can revoke nothing, and is drained all the same. */
  private revokeBeforePages(firstKey: number, endKey: number): Completion {
    return this.log.awaitRevocations(firstKey, endKey)?.catch(ignore);
  }

  private revokeBeforeZeroes(firstKey: number, endKey: number): Completion {
    return this.log.awaitRevocations(firstKey, endKey)?.catch(ignore);
  }

  /** Zeroes that came back after a crash would wipe what had gone straight to the array since. */
  private holdBackChanges(): void {
    this.log.noteWholesale();
  }

  /** A page that was taken from the queue may have been replaced by zeroes since. */
  private queuedSlot(key: number): number {
    const slot = this.slots.find(key);
    return slot !== NO_SLOT && this.slots.stateOf(slot) === SlotState.Queued ? slot : NO_SLOT;
  }

  /** Takes a page out of the index, after the record that has ended it. */
  private forget(slot: number): void {
    const state = this.slots.stateOf(slot);
    if (state === SlotState.Listed) this.clean.noteReplaced(this.slots.keyOf(slot));
    if (isClean(state)) return this.clean.release(slot);
    this.slots.unindex(slot);
    this.dirty.remove(slot);
    if (isDirty(state)) this.space.retirement.add(slot);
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
