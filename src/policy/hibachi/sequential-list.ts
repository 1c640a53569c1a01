/**
 * The paper's sequential list: the runs of consecutive dirty pages, with the long ones queued by length.
 *
 * The page table serves as the paper's start and end maps: the first and last page of a run hold its length, and the
 * pages between hold 0. A run ends at each multiple of `MAX_RELEASE_PAGES`, which bounds every step here.
 */
import { MAX_RELEASE_PAGES } from '../parts/caches.js';
import type { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../policy.js';
import { BucketQueue } from '../structures/bucket-queue.js';
import { Links } from '../structures/links.js';
import { PageTable } from '../structures/page-table.js';

function startsWindow(key: number): boolean {
  return Number.isInteger(key / MAX_RELEASE_PAGES);
}

export class SequentialList {
  private readonly lengths: Uint16Array;
  /** The runs over the threshold, by first key. */
  private readonly longRuns: PageTable;
  private readonly byLength: BucketQueue;

  /** The threshold is at least 1. */
  constructor(
    private readonly tiers: Tiers,
    private readonly threshold: number,
  ) {
    this.lengths = new Uint16Array(tiers.entryLimit);
    this.longRuns = new PageTable(Math.ceil(tiers.maxNvramPages / (threshold + 1)));
    const ranks = Math.min(tiers.maxNvramPages, MAX_RELEASE_PAGES) + 1;
    this.byLength = new BucketQueue(new Links(this.longRuns.capacity, ranks), ranks);
  }

  /** Joins a page that has just become dirty to its neighbours' runs. */
  add(entry: number): void {
    const key = this.tiers.table.keyOf(entry);
    const before = startsWindow(key) ? 0 : this.takeLength(this.tiers.findDirty(key - 1));
    const after = startsWindow(key + 1) ? 0 : this.takeLength(this.tiers.findDirty(key + 1));
    if (before + after === 0) {
      this.lengths[entry] = 1;
      return;
    }
    this.lengths[entry] = 0;
    this.unqueue(key - before, before);
    this.unqueue(key + 1, after);
    this.record(key - before, before + 1 + after);
  }

  /** Splits the page's run. From its middle, this walks to the nearer end. */
  remove(entry: number): void {
    const { table } = this.tiers;
    if (this.lengths[entry] === 1) return;
    const key = table.keyOf(entry);
    let length = this.lengths[entry];
    let firstKey = key;
    if (length > 1 && !startsWindow(key) && this.tiers.findDirty(key - 1) !== NO_ENTRY) firstKey = key - length + 1;
    for (let distance = 1; length === 0; distance++) {
      firstKey = key - distance;
      length = this.lengths[table.find(firstKey)];
      if (length > 0) break;
      length = this.lengths[table.find(key + distance)];
      firstKey = key + distance - length + 1;
    }
    this.unqueue(firstKey, length);
    this.record(firstKey, key - firstKey);
    this.record(key + 1, firstKey + length - key - 1);
  }

  /** Removes the longest run if it is over the threshold, the oldest among equals, and gives its pages in order. */
  takeLongest(): number[] | undefined {
    const length = this.byLength.highestRank();
    if (length < 0) return undefined;
    const firstKey = this.longRuns.keyOf(this.byLength.firstOf(length));
    this.unqueue(firstKey, length);
    const entries: number[] = [];
    for (let index = 0; index < length; index++) entries.push(this.tiers.table.find(firstKey + index));
    return entries;
  }

  /** Of the run that ends at this neighbour, which is about to be in the middle of a longer one. */
  private takeLength(neighbour: number): number {
    if (neighbour === NO_ENTRY) return 0;
    const length = this.lengths[neighbour];
    this.lengths[neighbour] = 0;
    return length;
  }

  private record(firstKey: number, length: number): void {
    if (length === 0) return;
    const { table } = this.tiers;
    this.lengths[table.find(firstKey)] = length;
    this.lengths[table.find(firstKey + length - 1)] = length;
    if (length > this.threshold) this.byLength.pushLast(length, this.longRuns.add(firstKey));
  }

  private unqueue(firstKey: number, length: number): void {
    if (length <= this.threshold) return;
    const run = this.longRuns.find(firstKey);
    this.byLength.remove(run);
    this.longRuns.remove(run);
  }
}
