/** The store on slots and a journal: builds its parts, and does what concerns all volumes. */
import { type Clock, sleep } from '../../base/clock.js';
import { HibachiError } from '../../base/errors.js';
import type { Completion } from '../../base/steps.js';
import { PAGE_BYTES, pageAt, pageOf, PAGES_PER_TURN, volumeIndexOf } from '../../block/page.js';
import { RangeList } from '../../block/ranges.js';
import { ALL_SECTORS } from '../../block/sectors.js';
import { crc32c } from '../../linux/crc32c.js';
import type { Scratch } from '../../linux/scratch.js';
import type { StorePlan } from '../../policy/contract/policy.js';
import { budgetPages, type PageBudget } from '../../policy/requests/batching.js';
import { type Catalog, MAX_VOLUMES, type VolumeFacts } from '../contract/catalog.js';
import type {
  ScrubStep,
  Segments,
  Store,
  StoreListener,
  StoreUsage,
  StoreVolume,
  Verification,
} from '../contract/store.js';
import type { StoreHealth } from '../drivers/guarded-driver.js';
import { checkGrowth, ringBytesFor, type Rings, slotAt, usableBytes } from '../format/layout.js';
import { type Media, usageOf } from '../format/media.js';
import { maxZeroRanges, type Restatable } from '../journal/checkpoint.js';
import { Journal } from '../journal/journal.js';
import { Type } from '../journal/records.js';
import { SegmentRing } from '../segments/segment-ring.js';
import { SlotLists } from '../space/dirty-pages.js';
import { FreeSlots, Lane } from '../space/free-slots.js';
import { type Findings, slotsOfRings } from '../space/recovery.js';
import { VolumeContents } from '../space/replay.js';
import { Retirement } from '../space/retirement.js';
import { SlotPool } from '../space/slot-pool.js';
import { isClean, isDirty, isRecorded, NO_SLOT, SlotState, type SlotTable } from '../space/slot-table.js';
import { Compactor } from './compactor.js';
import { DirtyWriter } from './dirty-writer.js';
import { Scrubber } from './scrubber.js';
import { SlotReader } from './slot-reader.js';
import { type SharedSpace, SlotVolume } from './slot-volume.js';
import { SlotWriter } from './slot-writer.js';

const PAGES_VERIFIED_AT_ONCE = 64;

export class SlotStore implements Store, Restatable {
  readonly catalog: Catalog;
  readonly health: StoreHealth;
  budget: PageBudget;
  private readonly slots: SlotTable;
  private readonly free: FreeSlots;
  private readonly pool: SlotPool;
  private readonly journal: Journal;
  private readonly retirement: Retirement;
  private readonly slotWriter: SlotWriter;
  private readonly reader: SlotReader;
  private readonly scrubber: Scrubber;
  private readonly space: SharedSpace;
  /** A removed volume stays until its last slot is free. */
  private readonly byIndex: SlotVolume[];
  /** Their slots are free once the anchor no longer names them. */
  private earlierRings: Rings | undefined;
  private shedCursor = 0;

  constructor(
    private readonly media: Media,
    findings: Findings,
    private readonly clock: Clock,
    private readonly scratch: Scratch,
    private readonly listener: StoreListener,
  ) {
    const { catalog, driver, anchors } = media;
    const { slots, contents } = findings;
    [this.catalog, this.health, this.slots, this.earlierRings] = [catalog, driver, slots, anchors.current.earlierRings];
    this.budget = this.planBudget();
    const free = new FreeSlots(slots, () => pool.serveSoon());
    const pool = new SlotPool(
      free,
      () => this.budget,
      () => listener.shortOfRoom(),
    );
    const journal = new Journal(media, findings, this, clock, () => this.afterRound());
    const retirement = new Retirement(
      journal,
      clock,
      () => this.budget.batchPages,
      (slot) => this.retired(slot),
    );
    const slotWriter = new SlotWriter(media, free, scratch, (slot) => this.markDamaged(slot));
    const reader = new SlotReader(media, slots, free, slotWriter, (slot) => this.markDamaged(slot));
    const parts = {
      media,
      health: driver,
      clock,
      catalog,
      scratch,
      slots,
      free,
      pool,
      journal,
      retirement,
      slotWriter,
      reader,
    };
    const compactor = new Compactor({ ...parts, move: (slot, bytes, lane) => this.move(slot, bytes, lane) });
    const writer = new DirtyWriter({ ...parts, compactor });
    const spareZeroRanges = (): number =>
      this.byIndex.reduce((spare, { zeroes }) => spare - zeroes.list.length, maxZeroRanges(slots.count));

    [this.free, this.pool, this.journal, this.retirement] = [free, pool, journal, retirement];
    [this.slotWriter, this.reader, this.scrubber] = [
      slotWriter,
      reader,
      new Scrubber(media, journal, slots, reader, scratch),
    ];
    this.space = { ...parts, writer, spareZeroRanges, lists: new SlotLists(slots.count) };
    this.byIndex = catalog.volumes.map(
      (record, index) => new SlotVolume(index, record, contents[index], this.space, listener),
    );
    for (let slot = 0, left = slots.indexed; left > 0; slot++) {
      if (slots.stateOf(slot) !== SlotState.Filling && slots.stateOf(slot) !== SlotState.Listed) continue;
      this.volumeOf(slot).takeRecovered(slot);
      left--;
    }
    // A crash may have come between a change and the step that it made due.
    journal.appended();
    void driver.failed.then((failure) => {
      for (const volume of this.byIndex) volume.refuseWaiting(failure);
      listener.failed(failure);
    });
  }

  get slotCount(): number {
    return this.slots.count;
  }

  get usedSlots(): number {
    return this.slots.indexed;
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
    return (this.byIndex[index] = new SlotVolume(
      index,
      this.media.catalog.add(facts),
      new VolumeContents(),
      this.space,
      this.listener,
    ));
  }

  isRecorded(key: number): boolean {
    const slot = this.slots.find(key);
    return slot === NO_SLOT ? this.isZero(key) : isRecorded(this.slots.stateOf(slot));
  }

  sectorsOf(key: number): number {
    const slot = this.slots.find(key);
    if (slot !== NO_SLOT) return this.slots.valid[slot];
    return this.isZero(key) ? ALL_SECTORS : 0;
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
    const volume = this.byIndex[volumeIndexOf(key)];
    this.invalidate(key);
    if (this.health.failure || this.slotWriter.isFull || volume.removed || this.isRecorded(key)) return;
    const slot = this.writeClean(key, page, Lane.Clean);
    if (slot === NO_SLOT) return;
    this.slots.index(slot);
    volume.clean.add(slot);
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
    return this.journal.commit();
  }

  commitSoon(): void {
    if (this.hasWork) this.journal.secureSoon();
    this.journal.shortenSoon();
  }

  async settle(): Promise<void> {
    if (this.hasWork || this.health.failure) await this.journal.secure();
  }

  reclaim(): boolean {
    this.slotWriter.writeGathered();
    this.pool.serveSoon();
    if (this.retirement.count > 0) this.journal.secureSoon();
    return this.retirement.count > 0;
  }

  async resize(wantedBytes?: number): Promise<void> {
    const { media, journal, slots, clock } = this;
    const oldBytes = journal.anchor.sizeBytes;
    const sizeBytes =
      wantedBytes === undefined ? usableBytes(media.driver.measure()) : pageAt(wantedBytes) * PAGE_BYTES;
    if (sizeBytes === oldBytes) return;
    checkGrowth(media.layout, oldBytes, sizeBytes);
    await media.driver.grow(sizeBytes);
    const slotCount = slotAt(media.layout, sizeBytes);
    const rings = { firstPosition: 0, offset: oldBytes, lengthBytes: ringBytesFor(slotCount) };
    if (journal.anchor.earlierRings) await journal.rewrite();
    const leaving = journal.anchor.rings;
    await journal.move(rings, sizeBytes);

    this.earlierRings = leaving;
    slots.grow(slotCount);
    for (const slot of slotsOfRings(media, rings)) slots.move(slot, SlotState.Reserved);
    this.space.lists.grow(slotCount);
    this.free.grow();
    journal.checkpoint.plan(rings.lengthBytes);
    this.budget = this.planBudget();
    this.pool.serveSoon();
    while (slots.rehash(PAGES_PER_TURN)) await sleep(clock, 0);
    await journal.rewrite();
  }

  scrub(): Promise<ScrubStep> {
    return this.scrubber.step();
  }

  async verify(giveUp = false): Promise<Verification> {
    const { slots, scratch } = this;
    const lists = new Map<SlotVolume, RangeList>();
    let pagesChecked = 0;
    // A store that has failed can mend nothing, and says so itself.
    const mended = this.health.failure ? [] : await this.scrubber.checkRecords();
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
    return {
      pagesChecked,
      mended,
      lost: [...lists].flatMap(([volume, list]) => list.report(volume.record.facts.name)),
    };
  }

  async salvage(): Promise<void> {
    for (const volume of this.volumes) await volume.discardDamaged();
    await this.journal.rewrite();
    await this.journal.amend({ lostRecords: 0 });
  }

  async close(): Promise<void> {
    const { journal } = this;
    try {
      // Even with no new record, since the anchor has the count of wear.
      await (journal.isOvergrown ? journal.rewrite() : journal.secure());
      while (this.hasWork) await journal.secure();
    } finally {
      await this.media.driver.close();
    }
  }

  restateSlots(first: number, end: number): void {
    for (let slot = first; slot < end; slot++) {
      const state = this.slots.stateOf(slot);
      if (state === SlotState.Listed || isDirty(state)) this.volumeOf(slot).log.page(Type.RestatedPages, slot);
    }
  }

  restateZeroes(): void {
    for (const { zeroes, log } of this.byIndex) for (const range of zeroes.list) log.zeroes(Type.RestatedZeroes, range);
  }

  private get hasWork(): boolean {
    return this.journal.head > this.journal.safe || this.retirement.count > 0;
  }

  private planBudget(): PageBudget {
    const { rings } = this.media.anchors.current;
    const reserved = rings.offset < this.media.layout.slotsOffset ? 0 : (2 * rings.lengthBytes) / PAGE_BYTES;
    return budgetPages(this.slots.count - reserved);
  }

  private volumeOf(slot: number): SlotVolume {
    return this.byIndex[volumeIndexOf(this.slots.keyOf(slot))];
  }

  private isZero(key: number): boolean {
    return this.byIndex[volumeIndexOf(key)]?.zeroes.has(key) ?? false;
  }

  /** Gives a slot that is not yet in the index, or `NO_SLOT`. */
  private writeClean(key: number, page: Uint8Array, lane: Lane): number {
    const { slots } = this;
    const slot = this.pool.takeSpare(SlotState.Clean, lane);
    if (slot === NO_SLOT) return slot;
    slots.setKey(slot, key);
    slots.setLost(slot, 0);
    slots.valid[slot] = ALL_SECTORS;
    slots.crc[slot] = crc32c(page);
    this.slotWriter.writeClean(slot, page);
    return slot;
  }

  /** A dirty page moves as by a put of the same bytes, and so keeps its place in line. */
  private move(slot: number, bytes: Uint8Array, lane: Lane): Completion {
    const { slots } = this;
    const [volume, key] = [this.volumeOf(slot), slots.keyOf(slot)];
    if (this.health.failure) return;
    if (isClean(slots.stateOf(slot))) {
      const successor = this.writeClean(key, bytes, lane);
      return successor === NO_SLOT ? undefined : void volume.clean.replace(slot, successor);
    }
    const successor = this.pool.takeSpare(SlotState.Filling, lane);
    if (successor === NO_SLOT) return;
    volume.account.used++;
    return this.space.writer.store(volume, successor, pageOf(key), bytes, slots.valid[slot], slots.lost[slot]);
  }

  private dropIfClean(slot: number): boolean {
    if (!isClean(this.slots.stateOf(slot))) return false;
    this.volumeOf(slot).clean.drop(slot);
    return true;
  }

  private markDamaged(slot: number): void {
    const { slots } = this;
    if (this.dropIfClean(slot) || !isRecorded(slots.stateOf(slot)) || slots.valid[slot] === 0) return;
    this.volumeOf(slot).dirty.markDamaged(slot);
    if (slots.lost[slot] !== 0) this.listener.damaged(slots.keyOf(slot));
  }

  private async afterRound(): Promise<void> {
    for (const { log } of this.byIndex) log.forgetSafe();
    if (this.earlierRings && !this.journal.anchor.earlierRings) {
      for (const slot of slotsOfRings(this.media, this.earlierRings)) this.free.give(slot);
      this.earlierRings = undefined;
    }
    await this.retirement.releaseSafe();
    this.pool.noteShortage();
  }

  /** A whole page that the array now has stays where it is, as a clean one. */
  private retired(slot: number): void {
    const { slots } = this;
    const volume = this.volumeOf(slot);
    const wasNewest = slots.stateOf(slot) === SlotState.Written;
    this.pool.discharge(volume.account);
    if (wasNewest && slots.valid[slot] === ALL_SECTORS && slot < this.free.limit && !volume.removed) {
      slots.move(slot, SlotState.Clean);
      volume.clean.add(slot);
      return this.listener.becameClean(slots.keyOf(slot));
    }
    if (wasNewest) slots.unindex(slot);
    this.free.give(slot);
  }
}
