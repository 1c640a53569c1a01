/**
 * The paper's sequential list: the runs of consecutive dirty pages, with the long ones queued by length.
 *
 * The page table serves as the paper's start and end maps: the first and last page of a run hold its length, and the
 * pages between hold 0. A run ends at each multiple of `MAX_RELEASE_PAGES`, which bounds every step here.
 */
import { MAX_RELEASE_PAGES } from '../parts/caches.js';
import type { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../contract/policy.js';
import { RunQueue } from './run-queue.js';

function startsWindow(key: number): boolean {
  return Number.isInteger(key / MAX_RELEASE_PAGES);
}

export class SequentialList {
  private readonly lengths: Uint16Array;
  /** The runs over the threshold. */
  private readonly longRuns: RunQueue;

  /** The threshold is at least 1. */
  constructor(
    private readonly tiers: Tiers,
    private readonly threshold: number,
  ) {
    this.lengths = new Uint16Array(tiers.entryLimit);
    this.longRuns = new RunQueue(Math.ceil(tiers.maxNvramPages / (threshold + 1)));
  }

  /** Joins a page that has just become dirty to its neighbours' runs. */
  add(entry: number): void {
    const { table } = this.tiers;
    const key = table.keyOf(entry);
    const before = startsWindow(key) ? 0 : this.takeLength(this.tiers.findDirty(key - 1));
    const after = startsWindow(key + 1) ? 0 : this.takeLength(this.tiers.findDirty(key + 1));
    if (before + after === 0) {
      this.lengths[entry] = 1;
      return;
    }
    this.lengths[entry] = 0;
    this.unqueue(key + 1, after);
    const length = before + 1 + after;
    this.lengths[before === 0 ? entry : table.find(key - before)] = length;
    this.lengths[after === 0 ? entry : table.find(key + after)] = length;
    if (length > this.threshold) this.longRuns.raise(key - before, length);
  }

  /** Splits the page's run. */
  remove(entry: number): void {
    if (this.lengths[entry] === 1) return;
    const key = this.tiers.table.keyOf(entry);
    const firstKey = this.startOf(entry, key);
    const length = this.lengthAt(firstKey);
    this.unqueue(firstKey, length);
    this.record(firstKey, key - firstKey);
    this.record(key + 1, firstKey + length - key - 1);
  }

  /** Removes the longest run if it is over the threshold, and gives its pages in order. */
  takeLongest(): number[] | undefined {
    return this.longRuns.isEmpty ? undefined : this.take(this.longRuns.longest());
  }

  takeRunOf(entry: number): number[] {
    return this.take(this.startOf(entry, this.tiers.table.keyOf(entry)));
  }

  private take(firstKey: number): number[] {
    const length = this.lengthAt(firstKey);
    this.unqueue(firstKey, length);
    const entries: number[] = [];
    for (let index = 0; index < length; index++) entries.push(this.tiers.table.find(firstKey + index));
    return entries;
  }

  /** The first key of the page's run. From its middle, this walks to the nearer end. */
  private startOf(entry: number, key: number): number {
    const length = this.lengths[entry];
    if (length > 0) return startsWindow(key) || this.tiers.findDirty(key - 1) === NO_ENTRY ? key : key - length + 1;
    for (let distance = 1; ; distance++) {
      if (this.lengthAt(key - distance) > 0) return key - distance;
      const fromEnd = this.lengthAt(key + distance);
      if (fromEnd > 0) return key + distance - fromEnd + 1;
    }
  }

  private lengthAt(dirtyKey: number): number {
    return this.lengths[this.tiers.table.find(dirtyKey)];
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
    if (length > this.threshold) this.longRuns.raise(firstKey, length);
  }

  private unqueue(firstKey: number, length: number): void {
    if (length > this.threshold) this.longRuns.remove(firstKey);
  }
}
