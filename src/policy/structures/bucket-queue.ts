/** A priority queue for small whole ranks: a list for each rank, and a bitmap of the lists that may hold entries. */
import { NO_ENTRY } from '../contract/policy.js';
import type { Links } from './links.js';

export class BucketQueue {
  private readonly firstList: number;
  /** Bits are set on entry and cleared when a search finds the list empty, so removal need not know the rank. */
  private readonly used: Int32Array;
  private lowWord = 0;
  private highWord = 0;

  /** Ranks are below `ranks`, and take as many lists. */
  constructor(
    private readonly links: Links,
    ranks: number,
  ) {
    this.firstList = links.newLists(ranks);
    this.used = new Int32Array(Math.ceil(ranks / 32));
  }

  pushFirst(rank: number, entry: number): void {
    this.links.pushFirst(this.firstList + rank, entry);
    this.mark(rank);
  }

  pushLast(rank: number, entry: number): void {
    this.links.pushLast(this.firstList + rank, entry);
    this.mark(rank);
  }

  remove(entry: number): void {
    this.links.remove(entry);
  }

  firstOf(rank: number): number {
    return rank < 0 ? NO_ENTRY : this.links.first(this.firstList + rank);
  }

  lastOf(rank: number): number {
    return rank < 0 ? NO_ENTRY : this.links.last(this.firstList + rank);
  }

  /** -1 if the queue is empty. */
  lowestRank(): number {
    for (;;) {
      const bits = this.used[this.lowWord];
      if (bits !== 0) {
        const rank = 32 * this.lowWord + 31 - Math.clz32(bits & -bits);
        if (this.confirm(rank)) return rank;
      } else if (this.lowWord < this.highWord) this.lowWord++;
      else return -1;
    }
  }

  /** -1 if the queue is empty. */
  highestRank(): number {
    for (;;) {
      const bits = this.used[this.highWord];
      if (bits !== 0) {
        const rank = 32 * this.highWord + 31 - Math.clz32(bits);
        if (this.confirm(rank)) return rank;
      } else if (this.highWord > this.lowWord) this.highWord--;
      else return -1;
    }
  }

  /** Halves every rank, rounding up. Of two lists that merge, the lower one comes first. */
  halveRanks(): void {
    const highest = this.highestRank();
    for (let rank = 2; rank <= highest; rank++) {
      if (this.links.isEmpty(this.firstList + rank)) continue;
      const half = (rank + 1) >> 1;
      this.links.append(this.firstList + half, this.firstList + rank);
      this.mark(half);
    }
  }

  private mark(rank: number): void {
    const word = rank >> 5;
    this.used[word] |= 1 << (rank & 31);
    if (word < this.lowWord) this.lowWord = word;
    if (word > this.highWord) this.highWord = word;
  }

  private confirm(rank: number): boolean {
    if (!this.links.isEmpty(this.firstList + rank)) return true;
    this.used[rank >> 5] &= ~(1 << (rank & 31));
    return false;
  }
}
