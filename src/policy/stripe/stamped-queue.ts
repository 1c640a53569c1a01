/**
 * One queue of pages over both tiers. Unlike in `LruCleanCache`, a page's tier says nothing of its age, so each page
 * has a stamp, and the two tiers' lists are compared by it. A page that changes tier joins the end nearer its age.
 */
import { DRAM, NO_ENTRY, NVRAM } from '../contract/policy.js';
import type { Tier } from '../contract/policy.js';
import type { Links } from '../structures/links.js';

export class StampedQueue {
  static readonly LISTS = 2;
  private readonly firstList: number;
  /** Modulo 2^32. */
  private now = 0;

  /** `stamps` has a word for each entry, which is this queue's while the entry is in it. */
  constructor(
    private readonly links: Links,
    private readonly stamps: Int32Array,
  ) {
    this.firstList = links.newLists(StampedQueue.LISTS);
  }

  addNewest(entry: number, tier: Tier): void {
    this.stamps[entry] = this.now = (this.now + 1) | 0;
    this.links.pushLast(this.firstList + tier, entry);
  }

  /** For a page that was removed from the other tier. */
  addMoved(entry: number, tier: Tier): void {
    const oldest = this.oldestIn(tier);
    if (oldest !== NO_ENTRY && 2 * this.ageOf(entry) > this.ageOf(oldest) + this.ageOf(this.newestIn(tier))) {
      this.links.pushFirst(this.firstList + tier, entry);
    } else {
      this.links.pushLast(this.firstList + tier, entry);
    }
  }

  remove(entry: number): void {
    this.links.remove(entry);
  }

  oldest(): number {
    const inDram = this.oldestIn(DRAM);
    const inNvram = this.oldestIn(NVRAM);
    if (inDram === NO_ENTRY) return inNvram;
    return inNvram === NO_ENTRY || this.ageOf(inDram) > this.ageOf(inNvram) ? inDram : inNvram;
  }

  oldestIn(tier: Tier): number {
    return this.links.first(this.firstList + tier);
  }

  newestIn(tier: Tier): number {
    return this.links.last(this.firstList + tier);
  }

  private ageOf(entry: number): number {
    return (this.now - this.stamps[entry]) >>> 0;
  }
}
