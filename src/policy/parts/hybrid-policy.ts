/**
 * The skeleton of a policy with clean pages in both tiers and dirty pages in NVRAM. It counts, makes room, places pages
 * and applies the OBP gate. A policy gives it two orders, and overrides the decisions in which it differs from LRU.
 *
 * After every call DRAM holds at most M pages and NVRAM at most N. During one, DRAM may hold one more.
 */
import { DEMAND, type Intent, PREFETCH, READ_AHEAD, STREAM, WRITE_THROUGH } from '../contract/intent.js';
import { DRAM, NO_ENTRY, NVRAM } from '../contract/policy.js';
import type { ObpTarget, Policy, PolicyCounters, PolicyGauges, Tier } from '../contract/policy.js';
import type { PageTable } from '../structures/page-table.js';
import { DEMOTED, PROMOTED, READ, WRITTEN_BACK } from './caches.js';
import type { Arrival, CleanCache, DirtyCache } from './caches.js';
import type { ObpGate } from './obp-gate.js';
import type { Tiers } from './tiers.js';

export class HybridPolicy implements Policy {
  readonly entryLimit: number;
  readonly counters: PolicyCounters;
  protected readonly table: PageTable;
  protected readonly gate: ObpGate;

  constructor(
    protected readonly tiers: Tiers,
    protected readonly cleanCache: CleanCache,
    protected readonly dirtyCache: DirtyCache,
  ) {
    this.entryLimit = tiers.entryLimit;
    this.counters = tiers.counters;
    this.table = tiers.table;
    this.gate = tiers.gate;
  }

  gauges(): PolicyGauges {
    const { cleanPages, dirtyPages } = this.tiers;
    return { cleanPages, dirtyPages, obp: this.gate.ratio, obpTarget: this.gate.target };
  }

  read(key: number, intent: Intent = DEMAND): number {
    let entry = this.table.find(key);
    if (intent === READ_AHEAD || intent === PREFETCH) return entry === NO_ENTRY ? this.fetchAhead(key, intent) : entry;
    this.counters.pageReads++;
    if (entry === NO_ENTRY) {
      this.gate.countLookup();
      if (intent === STREAM) return this.missInStream(key);
      entry = this.enter(key, true);
      this.onRead(entry);
      this.admit(entry);
      return entry;
    }
    this.counters.readHits++;
    if (this.servesFromDram(entry)) {
      this.counters.dramReadHits++;
    } else {
      this.counters.nvramReadHits++;
      this.gate.countLookup();
    }
    const wasUnread = this.tiers.endUnread(entry, 'readAheadUsed');
    if (intent === STREAM) {
      if (wasUnread) this.passInStream(entry);
    } else if (this.tiers.isDirty(entry)) {
      this.onRead(entry);
    } else {
      this.cleanCache.remove(entry, this.tiers.tierOf(entry));
      this.onRead(entry);
      this.settle(entry, READ);
    }
    return entry;
  }

  write(key: number, intent: Intent = DEMAND): number {
    this.counters.pageWrites++;
    if (intent === WRITE_THROUGH) return this.writeThrough(key);
    let entry = this.table.find(key);
    if (entry === NO_ENTRY) {
      entry = this.enter(key, true);
    } else {
      this.counters.writeHits++;
      if (this.tiers.isDirty(entry)) {
        // The engine puts a rewrite in a new slot and frees the old one.
        this.gate.countInsert();
        this.gate.countRemoval();
        this.onWrite(entry);
        this.dirtyCache.refresh(entry);
        return entry;
      }
      this.liftClean(entry);
    }
    this.onWrite(entry);
    this.buffer(entry);
    return entry;
  }

  find(key: number): number {
    return this.table.find(key);
  }

  keyOf(entry: number): number {
    return this.table.keyOf(entry);
  }

  tierOf(entry: number): Tier {
    return this.tiers.tierOf(entry);
  }

  forget(key: number): void {
    const entry = this.table.find(key);
    if (entry === NO_ENTRY) return;
    if (this.tiers.isDirty(entry)) this.dirtyCache.remove(entry);
    else this.cleanCache.remove(entry, this.tiers.tierOf(entry));
    this.drop(entry);
  }

  restoreDirty(key: number): void {
    let entry = this.table.find(key);
    if (entry === NO_ENTRY) entry = this.enter(key, false);
    else if (this.tiers.isDirty(entry)) return;
    else this.liftClean(entry);
    this.buffer(entry);
  }

  restoreClean(key: number): number {
    let entry = this.table.find(key);
    if (entry !== NO_ENTRY) return entry;
    const tier = this.tiers.hasRoom(DRAM) ? DRAM : NVRAM;
    if (tier === NVRAM && !(this.tiers.hasRoom(NVRAM) && this.gate.admitsToFreeRoom())) return NO_ENTRY;
    entry = this.enter(key, false);
    this.tiers.placeClean(entry, tier);
    this.cleanCache.add(entry, tier, READ);
    return entry;
  }

  restoreStored(key: number): number {
    let entry = this.table.find(key);
    if (entry !== NO_ENTRY || !this.tiers.hasRoom(NVRAM)) return entry;
    entry = this.enter(key, false);
    this.tiers.placeStored(entry);
    this.cleanCache.add(entry, NVRAM, READ);
    return entry;
  }

  cleanNext(): boolean {
    if (this.tiers.dirtyPages === 0) return false;
    this.drain(this.dirtyCache.takeToDrain?.() ?? this.dirtyCache.takeNext());
    return true;
  }

  clean(key: number): void {
    const entry = this.tiers.findDirty(key);
    if (entry === NO_ENTRY) return;
    this.dirtyCache.remove(entry);
    this.drain([entry]);
  }

  resize(nvramPages: number): void {
    const { tiers } = this;
    if (!Number.isInteger(nvramPages) || nvramPages < 1 || nvramPages > tiers.maxNvramPages) {
      throw new RangeError(`NVRAM can hold 1 to ${tiers.maxNvramPages} pages, not ${nvramPages}`);
    }
    tiers.nvramPages = nvramPages;
    while (tiers.dirtyPages > nvramPages) this.evictDirty();
    while (tiers.nvramUsed > nvramPages) {
      if (tiers.hasRoom(DRAM)) this.promote();
      else this.evictClean(this.cleanCache.coldest());
    }
  }

  setObpTarget(target: ObpTarget): void {
    this.gate.setTarget(target);
  }

  holdAdmissions(held: boolean): void {
    this.gate.held = held;
  }

  // The decisions that a policy may override.

  /** A page got its entry, by an access or by being restored. Room is made after this. */
  protected onEnter(_entry: number, _key: number, _accessed: boolean): void {}

  /** Any read of the page. A clean page is out of its order meanwhile. */
  protected onRead(_entry: number): void {}

  /** Any write of the page, before room is made for it. */
  protected onWrite(_entry: number): void {}

  /** A stream's read of a page that is not cached. Returns its entry, if it is kept. */
  protected missInStream(_key: number): number {
    return NO_ENTRY;
  }

  /** A stream has read a page that was fetched ahead for it, which is now the first to go. */
  protected passInStream(entry: number): void {
    const tier = this.tiers.tierOf(entry);
    this.cleanCache.remove(entry, tier);
    this.cleanCache.add(entry, tier, WRITTEN_BACK);
  }

  /** The clean page to evict when the cache is full, or `NO_ENTRY` to evict from the dirty cache. */
  protected cleanVictim(): number {
    return this.cleanCache.coldest();
  }

  protected evictClean(entry: number): void {
    this.cleanCache.remove(entry, this.tiers.tierOf(entry));
    this.drop(entry);
  }

  /** Must write back at least one page. */
  protected evictDirty(): void {
    for (const entry of this.writeBackNext()) this.settle(entry, WRITTEN_BACK);
  }

  /** Every page leaves through here, once it is in no order. */
  protected drop(entry: number): void {
    this.tiers.drop(entry);
  }

  protected servesFromDram(entry: number): boolean {
    return this.tiers.tierOf(entry) === DRAM;
  }

  /** Puts a page that was missed, and is in transit, into the clean cache. */
  protected admit(entry: number): void {
    if (!this.tiers.hasRoom(DRAM)) this.makeRoomInDram();
    this.tiers.placeClean(entry, DRAM);
    this.cleanCache.add(entry, DRAM, READ);
  }

  /** Puts a clean page that is in no order into its tier's. From NVRAM it first moves to DRAM, if it may. */
  protected settle(entry: number, arrival: Arrival): void {
    const { tiers } = this;
    if (tiers.tierOf(entry) === NVRAM) {
      if (tiers.hasRoom(DRAM)) {
        tiers.move(entry, DRAM);
      } else if (this.gate.allowsSwap() && this.cleanCache.deservesDram(entry, arrival)) {
        tiers.move(entry, DRAM);
        this.demote();
        this.gate.countSwap();
      }
    }
    this.cleanCache.add(entry, tiers.tierOf(entry), arrival);
  }

  // What overrides are made of.

  /** Writes back the dirty cache's next pages to make room. The caller must `settle` or `drop` each. */
  protected writeBackNext(): number[] {
    const entries = this.dirtyCache.takeNext();
    this.counters.pagesWrittenBack += entries.length;
    this.tiers.writeBack(entries);
    return entries;
  }

  /** For a full DRAM: its coldest page moves to NVRAM if the gate lets it, and leaves if not. */
  protected makeRoomInDram(): void {
    const { tiers } = this;
    while (tiers.isFull) {
      const victim = this.cleanVictim();
      const freesDram = victim !== NO_ENTRY && tiers.tierOf(victim) === DRAM;
      if (!freesDram && !this.gate.admitsByEviction(this.table.keyOf(this.cleanCache.coldestInDram()))) break;
      this.evict(victim);
    }
    if (tiers.hasRoom(DRAM)) return;
    if (tiers.hasRoom(NVRAM) && this.gate.admitsToFreeRoom()) {
      this.demote();
    } else {
      this.counters.cleanRefused++;
      this.evictClean(this.cleanCache.coldestInDram());
    }
  }

  protected enter(key: number, accessed: boolean): number {
    const entry = this.table.add(key);
    this.onEnter(entry, key, accessed);
    return entry;
  }

  private fetchAhead(key: number, intent: Intent): number {
    const entry = this.enter(key, false);
    this.gate.countFetchAhead();
    if (intent === READ_AHEAD) this.tiers.markUnread(entry);
    this.admit(entry);
    return entry;
  }

  /** The array has the page already, so it enters as a missed read does, and the gate has its say. */
  private writeThrough(key: number): number {
    this.clean(key);
    let entry = this.table.find(key);
    if (entry === NO_ENTRY) {
      entry = this.enter(key, false);
    } else {
      this.counters.writeHits++;
      this.liftClean(entry);
    }
    this.admit(entry);
    return entry;
  }

  /** For a page whose content is being replaced. */
  private liftClean(entry: number): void {
    this.cleanCache.remove(entry, this.tiers.tierOf(entry));
    this.tiers.endUnread(entry, 'readAheadWasted');
    this.tiers.lift(entry);
  }

  /** Makes a page in transit dirty. The gate has no say. */
  private buffer(entry: number): void {
    const { tiers } = this;
    if (tiers.dirtyPages >= tiers.nvramPages) this.evictDirty();
    while (tiers.isFull) this.evict(this.cleanVictim());
    if (!tiers.hasRoom(NVRAM)) this.promote();
    tiers.placeDirty(entry);
    this.dirtyCache.add(entry);
  }

  private evict(cleanVictim: number): void {
    if (cleanVictim !== NO_ENTRY) return this.evictClean(cleanVictim);
    this.evictDirty();
    // All that was written back may have stayed. One write-back an eviction keeps the call short.
    if (this.tiers.isFull) this.evictClean(this.cleanCache.coldest());
  }

  private drain(entries: number[]): void {
    this.counters.pagesDrained += entries.length;
    this.tiers.writeBack(entries);
    for (const entry of entries) this.settle(entry, WRITTEN_BACK);
  }

  private promote(): void {
    const entry = this.cleanCache.hottestInNvram();
    this.cleanCache.remove(entry, NVRAM);
    this.tiers.move(entry, DRAM);
    this.cleanCache.add(entry, DRAM, PROMOTED);
  }

  private demote(): void {
    const entry = this.cleanCache.coldestInDram();
    this.cleanCache.remove(entry, DRAM);
    this.tiers.move(entry, NVRAM);
    this.cleanCache.add(entry, NVRAM, DEMOTED);
  }
}
