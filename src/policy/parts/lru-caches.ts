/** Least-recently-used orders for the clean and the dirty cache. */
import { DRAM, NO_ENTRY, NVRAM } from '../contract/policy.js';
import type { Tier } from '../contract/policy.js';
import type { Links } from '../structures/links.js';
import { DEMOTED, READ } from './caches.js';
import type { Arrival, CleanCache, DirtyCache } from './caches.js';

/** One LRU order in two lists: DRAM has its recent end. A page that was written back is the first to go. */
export class LruCleanCache implements CleanCache {
  static readonly LISTS = 2;
  private readonly firstList: number;

  constructor(private readonly links: Links) {
    this.firstList = links.newLists(LruCleanCache.LISTS);
  }

  add(entry: number, tier: Tier, arrival: Arrival): void {
    if (arrival === READ || arrival === DEMOTED) this.links.pushLast(this.firstList + tier, entry);
    else this.links.pushFirst(this.firstList + tier, entry);
  }

  remove(entry: number): void {
    this.links.remove(entry);
  }

  coldest(): number {
    const entry = this.links.first(this.firstList + NVRAM);
    return entry === NO_ENTRY ? this.coldestInDram() : entry;
  }

  coldestInDram(): number {
    return this.links.first(this.firstList + DRAM);
  }

  hottestInNvram(): number {
    return this.links.last(this.firstList + NVRAM);
  }

  deservesDram(_entry: number, arrival: Arrival): boolean {
    return arrival === READ;
  }
}

/** Writes back one page at a time. */
export class LruDirtyCache implements DirtyCache {
  static readonly LISTS = 1;
  private readonly list: number;

  constructor(private readonly links: Links) {
    this.list = links.newLists(LruDirtyCache.LISTS);
  }

  add(entry: number): void {
    this.links.pushLast(this.list, entry);
  }

  refresh(entry: number): void {
    this.links.moveLast(this.list, entry);
  }

  remove(entry: number): void {
    this.links.remove(entry);
  }

  oldest(): number {
    return this.links.first(this.list);
  }

  /** At most `limit` pages, least recent first. */
  leastRecent(limit: number): number[] {
    return this.links.front(this.list, limit);
  }

  takeNext(): number[] {
    const entry = this.oldest();
    this.links.remove(entry);
    return [entry];
  }
}
