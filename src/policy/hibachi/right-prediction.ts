/** Section IV-B: frequency predicts which clean pages will be read again, so the clean cache is LFU. */
import { DEMOTED, READ } from '../parts/caches.js';
import type { Arrival, CleanCache } from '../parts/caches.js';
import { DRAM } from '../contract/policy.js';
import type { Tier } from '../contract/policy.js';
import { BucketQueue } from '../structures/bucket-queue.js';
import type { Links } from '../structures/links.js';
import type { Frequencies } from './frequencies.js';

/** Among equal counts the least recent page goes first, and NVRAM's before DRAM's, which came later. */
export class LfuCleanCache implements CleanCache {
  private readonly dram: BucketQueue;
  private readonly nvram: BucketQueue;

  static listsFor(frequencies: Frequencies): number {
    return 2 * (frequencies.maxCount + 1);
  }

  constructor(
    links: Links,
    private readonly frequencies: Frequencies,
  ) {
    this.dram = new BucketQueue(links, frequencies.maxCount + 1);
    this.nvram = new BucketQueue(links, frequencies.maxCount + 1);
  }

  add(entry: number, tier: Tier, arrival: Arrival): void {
    const queue = tier === DRAM ? this.dram : this.nvram;
    if (arrival === READ || arrival === DEMOTED) queue.pushLast(this.frequencies.of(entry), entry);
    else queue.pushFirst(this.frequencies.of(entry), entry);
  }

  remove(entry: number, tier: Tier): void {
    (tier === DRAM ? this.dram : this.nvram).remove(entry);
  }

  coldest(): number {
    const inDram = this.dram.lowestRank();
    const inNvram = this.nvram.lowestRank();
    return inNvram < 0 || (inDram >= 0 && inDram < inNvram) ? this.dram.firstOf(inDram) : this.nvram.firstOf(inNvram);
  }

  coldestInDram(): number {
    return this.dram.firstOf(this.dram.lowestRank());
  }

  hottestInNvram(): number {
    return this.nvram.lastOf(this.nvram.highestRank());
  }

  deservesDram(entry: number): boolean {
    return this.frequencies.of(entry) > this.dram.lowestRank();
  }

  /** Follows an aging of the counts. */
  halveCounts(): void {
    this.dram.halveRanks();
    this.nvram.halveRanks();
  }
}
