/**
 * A clean cache in three segments, since three kinds of page are read again:
 *
 * - `RECENT`, a small LRU list that every read enters. LFU alone would evict a new page before its second read.
 * - `FREQUENT`, Hibachi's LFU, for what falls out of that.
 * - `WRITTEN`, pages that were written back and never read. Some workloads read them soon and most never, so the
 *   segment's share is learnt.
 */
import type { Frequencies } from '../hibachi/frequencies.js';
import { LfuCleanCache } from '../hibachi/right-prediction.js';
import { DEMOTED, READ, WRITTEN_BACK } from '../parts/caches.js';
import type { Arrival, CleanCache } from '../parts/caches.js';
import type { Tiers } from '../parts/tiers.js';
import { DRAM, NO_ENTRY, NVRAM } from '../contract/policy.js';
import type { Tier } from '../contract/policy.js';
import type { Links } from '../structures/links.js';
import type { Shares } from './shares.js';
import { StampedQueue } from './stamped-queue.js';

const RECENT = 0;
const FREQUENT = 1;
const WRITTEN = 2;

export class SegmentedCleanCache implements CleanCache {
  private readonly recent: StampedQueue;
  private readonly frequent: LfuCleanCache;
  private readonly written: StampedQueue;
  private readonly segmentOf: Uint8Array;
  private readonly sizes = new Int32Array(3);

  static listsFor(frequencies: Frequencies): number {
    return 2 * StampedQueue.LISTS + LfuCleanCache.listsFor(frequencies);
  }

  constructor(
    private readonly tiers: Tiers,
    links: Links,
    stamps: Int32Array,
    private readonly frequencies: Frequencies,
    private readonly shares: Shares,
  ) {
    this.recent = new StampedQueue(links, stamps);
    this.frequent = new LfuCleanCache(links, frequencies);
    this.written = new StampedQueue(links, stamps);
    this.segmentOf = new Uint8Array(tiers.entryLimit);
  }

  add(entry: number, tier: Tier, arrival: Arrival): void {
    if (arrival === READ) this.segmentOf[entry] = RECENT;
    else if (arrival === WRITTEN_BACK) this.segmentOf[entry] = this.frequencies.of(entry) > 0 ? FREQUENT : WRITTEN;
    const segment = this.segmentOf[entry];
    // In its segment, a page that was written back is the newest, and not the next to go.
    const place = arrival === WRITTEN_BACK ? READ : arrival;
    if (segment === FREQUENT) this.frequent.add(entry, tier, place);
    else if (place === READ) this.queueOf(segment).addNewest(entry, tier);
    else this.queueOf(segment).addMoved(entry, tier);
    if (++this.sizes[segment] > this.shares.recentPages && segment === RECENT) this.retireOldestRecent();
  }

  remove(entry: number, tier: Tier): void {
    const segment = this.segmentOf[entry];
    if (segment === FREQUENT) this.frequent.remove(entry, tier);
    else this.queueOf(segment).remove(entry);
    this.sizes[segment]--;
  }

  coldest(): number {
    const { sizes } = this;
    if (sizes[WRITTEN] > (sizes[FREQUENT] > 0 ? this.shares.writtenPages : 0)) return this.written.oldest();
    return sizes[FREQUENT] > 0 ? this.frequent.coldest() : this.recent.oldest();
  }

  coldestInDram(): number {
    let entry = this.written.oldestIn(DRAM);
    if (entry === NO_ENTRY) entry = this.frequent.coldestInDram();
    return entry === NO_ENTRY ? this.recent.oldestIn(DRAM) : entry;
  }

  hottestInNvram(): number {
    let entry = this.recent.newestIn(NVRAM);
    if (entry === NO_ENTRY) entry = this.frequent.hottestInNvram();
    return entry === NO_ENTRY ? this.written.newestIn(NVRAM) : entry;
  }

  deservesDram(entry: number): boolean {
    return this.frequencies.of(entry) > this.frequencies.of(this.coldestInDram());
  }

  /** Whether the page's segment is, or was last, that of pages written and never read. */
  isUnread(entry: number): boolean {
    return this.segmentOf[entry] === WRITTEN;
  }

  halveCounts(): void {
    this.frequent.halveCounts();
  }

  private queueOf(segment: number): StampedQueue {
    return segment === RECENT ? this.recent : this.written;
  }

  private retireOldestRecent(): void {
    const entry = this.recent.oldest();
    const tier = this.tiers.tierOf(entry);
    this.remove(entry, tier);
    this.segmentOf[entry] = FREQUENT;
    this.add(entry, tier, DEMOTED);
  }
}
