/** The store on slots and headers: builds its parts, and does what concerns all volumes. */
import { type Clock, sleep } from '../../base/clock.js';
import { HibachiError } from '../../base/errors.js';
import type { Completion } from '../../base/steps.js';
import { pageOf, PAGES_PER_TURN, volumeIndexOf } from '../../block/page.js';
import { RangeList } from '../../block/ranges.js';
import { ALL_SECTORS } from '../../block/sectors.js';
import { crc32c } from '../../linux/crc32c.js';
import type { Scratch } from '../../linux/scratch.js';
import type { StorePlan } from '../../policy/contract/policy.js';
import { budgetPages, type PageBudget } from '../../policy/requests/batching.js';
import { type Catalog, MAX_VOLUMES, type VolumeFacts } from '../contract/catalog.js';
import type { Segments, Store, StoreListener, StoreUsage, StoreVolume, Verification } from '../contract/store.js';
import type { StoreHealth } from '../drivers/guarded-driver.js';
import { type Media, usageOf } from '../format/media.js';
import { SegmentRing } from '../segments/segment-ring.js';
import { Committer } from '../space/committer.js';
import { SlotLists } from '../space/dirty-pages.js';
import { FreeSlots } from '../space/free-slots.js';
import { type Findings, Recovery } from '../space/recovery.js';
import { SlotPool } from '../space/slot-pool.js';
import { isDirty, isRecorded, NO_SLOT, SlotState, type SlotTable } from '../space/slot-table.js';
import { CleanWriter } from './clean-writer.js';
import { DirtyWriter } from './dirty-writer.js';
import { SlotReader } from './slot-reader.js';
import { type SharedSpace, SlotVolume } from './slot-volume.js';

const PAGES_VERIFIED_AT_ONCE = 64;

export class SlotStore implements Store {
  readonly catalog: Catalog;
  readonly health: StoreHealth;
  readonly budget: PageBudget;
  private readonly slots: SlotTable;
  private readonly free: FreeSlots;
  private readonly pool: SlotPool;
  private readonly committer: Committer;
  private readonly cleanWriter: CleanWriter;
  private readonly reader: SlotReader;
  private readonly space: SharedSpace;
  /** A removed volume stays until its last slot is free. */
  private readonly byIndex: SlotVolume[];
  private readonly quarantined: readonly number[];
  private shedCursor = 0;

  constructor(
    private readonly media: Media,
    { slots, highestSequence, unreadable }: Findings,
    private readonly clock: Clock,
    private readonly scratch: Scratch,
    private readonly listener: StoreListener,
  ) {
    const { catalog, driver } = media;
    const budget = budgetPages(slots.count);
    const free = new FreeSlots(slots, () => pool.serveSoon());
    const pool = new SlotPool(free, budget.reservePages, () => listener.shortOfRoom());
    const committer = new Committer(media, slots, clock, budget.batchPages, highestSequence, {
      gone: (slot) => this.headerGone(slot),
      isShort: () => pool.waiting > 0,
      afterRound: () => pool.noteShortage(),
    });
    const cleanWriter = new CleanWriter(media, free, scratch, (slot) => this.markDamaged(slot));
    const reader = new SlotReader(media, slots, free, cleanWriter, (slot) => this.markDamaged(slot));
    const writer = new DirtyWriter(media, slots, free, pool, committer, reader, scratch);

    [this.catalog, this.health, this.budget, this.quarantined] = [catalog, driver, budget, unreadable];
    [this.slots, this.free, this.pool, this.committer] = [slots, free, pool, committer];
    [this.cleanWriter, this.reader] = [cleanWriter, reader];
    this.space = { clock, catalog, slots, lists: new SlotLists(slots.count), free, pool, committer, reader, writer };
    this.byIndex = catalog.volumes.map((record, index) => new SlotVolume(index, record, this.space, listener));
    for (let slot = 0; slot < slots.count; slot++) {
      if (slots.stateOf(slot) === SlotState.Filling) this.volumeOf(slot).takeRecovered(slot);
    }
    void driver.failed.then((failure) => {
      for (const volume of this.byIndex) volume.refuseWaiting(failure);
      listener.failed(failure);
    });
  }

  get volumes(): SlotVolume[] {
    return this.catalog.volumes.map((record) => this.byIndex.find((volume) => volume.record === record)!);
  }

  get freePages(): number {
    return this.free.count;
  }

  get waitingWrites(): number {
    return this.pool.waiting;
  }

  get maxDirtyPages(): number {
    return this.pool.dirtyLimit;
  }

  set maxDirtyPages(pages: number) {
    this.pool.dirtyLimit = pages;
    this.pool.serveSoon();
  }

  usage(): StoreUsage {
    return usageOf(this.media);
  }

  addVolume(facts: VolumeFacts): StoreVolume {
    const gone = this.byIndex.findIndex((volume) => volume.isGone);
    const index = gone < 0 ? this.byIndex.length : gone;
    if (index === MAX_VOLUMES)
      throw new HibachiError('a detached volume is still being cleared: try again in a moment');
    return (this.byIndex[index] = new SlotVolume(index, this.media.catalog.add(facts), this.space, this.listener));
  }

  isRecorded(key: number): boolean {
    const slot = this.slots.find(key);
    return slot !== NO_SLOT && isRecorded(this.slots.stateOf(slot));
  }

  sectorsOf(key: number): number {
    const slot = this.slots.find(key);
    return slot === NO_SLOT ? 0 : this.slots.valid[slot];
  }

  lostSectorsOf(key: number): number {
    const slot = this.slots.find(key);
    return slot === NO_SLOT ? 0 : this.slots.lost[slot];
  }

  wholePages(firstKey: number, limit: number): number {
    let pages = 0;
    while (pages < limit && this.sectorsOf(firstKey + pages) === ALL_SECTORS) pages++;
    return pages;
  }

  read(firstKey: number, into: Uint8Array): Completion {
    return this.reader.readPages(firstKey, into);
  }

  putClean(key: number, page: Uint8Array): void {
    const { slots } = this;
    this.invalidate(key);
    if (this.health.failure || this.cleanWriter.isFull || slots.find(key) !== NO_SLOT) return;
    const slot = this.pool.takeClean();
    if (slot === NO_SLOT) return;
    slots.setKey(slot, key);
    slots.setLost(slot, 0);
    slots.valid[slot] = ALL_SECTORS;
    slots.crc[slot] = crc32c(page);
    slots.index(slot);
    this.cleanWriter.write(slot, page);
  }

  invalidate(key: number): void {
    const slot = this.slots.find(key);
    if (slot !== NO_SLOT) this.dropIfClean(slot);
  }

  async shedClean(pages: number): Promise<void> {
    for (let looked = 1, left = pages; looked <= this.slots.count && left > 0; looked++) {
      this.shedCursor = (this.shedCursor + 1) % this.slots.count;
      if (this.dropIfClean(this.shedCursor)) left--;
      if (looked % PAGES_PER_TURN === 0) await sleep(this.clock, 0);
    }
  }

  openSegments(plan: StorePlan, bytesOf: (entry: number) => Uint8Array | undefined): Segments {
    return new SegmentRing(plan, this.media, this.slots, this.free, this.budget.reservePages, this.scratch, bytesOf);
  }

  commit(): Completion {
    return this.committer.flush();
  }

  commitSoon(): void {
    if (this.committer.hasWork) this.committer.start();
  }

  settle(): Promise<void> {
    return this.committer.settle();
  }

  reclaim(): boolean {
    const { committer } = this;
    this.cleanWriter.writeGathered();
    this.pool.serveSoon();
    if (committer.retiring > 0) committer.start();
    return committer.retiring > 0 || committer.writesInFlight > 0;
  }

  async verify(giveUp = false): Promise<Verification> {
    const { slots, scratch } = this;
    const lists = new Map<SlotVolume, RangeList>();
    let pagesChecked = 0;
    const verifySlot = async (slot: number): Promise<void> => {
      const [volume, key, valid, bytes] = [this.volumeOf(slot), slots.keyOf(slot), slots.valid[slot], scratch.take()];
      let lost = slots.lost[slot];
      try {
        if (valid !== 0) await this.reader.readRun(slot, bytes);
      } catch {
        lost |= valid;
        if (giveUp && slots.find(key) === slot) this.markDamaged(slot);
      }
      scratch.give(bytes);
      if (lost !== 0) lists.set(volume, (lists.get(volume) ?? new RangeList(Infinity)).add(pageOf(key), lost));
    };
    for (let slot = 0; slot < slots.count; await sleep(this.clock, 0)) {
      const checks: Promise<void>[] = [];
      const end = Math.min(slots.count, slot + 8 * PAGES_PER_TURN);
      for (; slot < end && checks.length < PAGES_VERIFIED_AT_ONCE; slot++) {
        if (isDirty(slots.stateOf(slot))) checks.push(verifySlot(slot));
      }
      pagesChecked += checks.length;
      await Promise.all(checks);
    }
    return { pagesChecked, lost: [...lists].flatMap(([volume, list]) => list.report(volume.record.facts.name)) };
  }

  async salvage(): Promise<void> {
    for (const volume of this.volumes) await volume.discard((state) => state === SlotState.Damaged);
    await new Recovery(this.media).clearHeaders(this.quarantined);
  }

  async close(): Promise<void> {
    try {
      // The commit comes first too, since only a commit gives up on a device that hangs.
      await this.committer.close();
      if (this.committer.writesInFlight === 0) return;
      while (this.committer.writesInFlight > 0 && this.health.state === 'ok') await sleep(this.clock, 1);
      await this.committer.close();
    } finally {
      await this.media.driver.close();
    }
  }

  private volumeOf(slot: number): SlotVolume {
    return this.byIndex[volumeIndexOf(this.slots.keyOf(slot))];
  }

  private dropIfClean(slot: number): boolean {
    if (this.slots.stateOf(slot) !== SlotState.Clean) return false;
    this.slots.unindex(slot);
    this.cleanWriter.cancel(slot);
    this.free.give(slot);
    return true;
  }

  private markDamaged(slot: number): void {
    const { slots } = this;
    if (this.dropIfClean(slot) || !isRecorded(slots.stateOf(slot)) || slots.valid[slot] === 0) return;
    this.volumeOf(slot).dirty.markDamaged(slot);
    if (slots.lost[slot] !== 0) this.listener.damaged(slots.keyOf(slot));
  }

  /** A whole page that the array now has stays where it is, as a clean one. */
  private headerGone(slot: number): void {
    const { slots } = this;
    const volume = this.volumeOf(slot);
    const wasNewest = slots.stateOf(slot) === SlotState.Written;
    this.pool.discharge(volume.account);
    if (wasNewest && slots.valid[slot] === ALL_SECTORS && slot < this.free.limit && !volume.removed) {
      slots.move(slot, SlotState.Clean);
      return this.listener.becameClean(slots.keyOf(slot));
    }
    if (wasNewest) slots.unindex(slot);
    this.free.give(slot);
  }
}
