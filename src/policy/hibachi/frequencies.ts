/**
 * The paper's frequency counters and their aging (LFU-Aging, section IV-B), at 2 bytes a page.
 *
 * Aging is lazy. Each count carries the parity of the agings it has seen, and reads as halved if that is behind. A
 * sweep brings a few entries up to date at each access, and the next aging waits for it to end.
 */
import { MAX_GHOST_COUNT } from '../parts/ghosts.js';
import type { PageTable } from '../structures/page-table.js';

const PARITY = 0x8000;
const SWEEP_ENTRIES = 64;

export class Frequencies {
  /** Counts stop here. A small cache ages before any count gets far, and needs fewer LFU lists. */
  readonly maxCount: number;
  private readonly counts: Uint16Array;
  /** How many pages have each count, which gives the sum after an aging without a look at the pages. */
  private readonly histogram: Int32Array;
  private highestCount = 0;
  private sum = 0;
  private parity = 0;
  /** Entries below this may be behind. */
  private unswept = 0;

  constructor(
    private readonly table: PageTable,
    private readonly threshold: number,
  ) {
    this.maxCount = Math.min(MAX_GHOST_COUNT, 2 * Math.ceil(threshold + 1) * table.capacity);
    this.counts = new Uint16Array(table.capacity);
    this.histogram = new Int32Array(this.maxCount + 1);
  }

  of(entry: number): number {
    const stored = this.counts[entry] ^ this.parity;
    return stored < PARITY ? stored : (stored - PARITY + 1) >> 1;
  }

  add(entry: number, count: number): void {
    this.counts[entry] = count | this.parity;
    this.histogram[count]++;
    this.sum += count;
    if (count > this.highestCount) this.highestCount = count;
  }

  /** Returns the count that the page had. */
  remove(entry: number): number {
    const count = this.of(entry);
    this.histogram[count]--;
    this.sum -= count;
    return count;
  }

  increment(entry: number): void {
    this.add(entry, Math.min(this.maxCount, this.remove(entry) + 1));
  }

  /** Call after each access. Halves every count, rounding up, if their mean has passed the threshold, and says so. */
  ageIfDue(): boolean {
    if (this.unswept > 0) this.sweep();
    if (this.sum <= this.threshold * this.table.size || this.unswept > 0) return false;
    const { histogram } = this;
    for (let count = 2; count <= this.highestCount; count++) {
      const half = (count + 1) >> 1;
      this.sum -= histogram[count] * (count - half);
      histogram[half] += histogram[count];
      histogram[count] = 0;
    }
    this.highestCount = (this.highestCount + 1) >> 1;
    this.parity ^= PARITY;
    this.unswept = this.table.highWater;
    return true;
  }

  private sweep(): void {
    const end = Math.max(0, this.unswept - SWEEP_ENTRIES);
    for (let entry = end; entry < this.unswept; entry++) this.counts[entry] = this.of(entry) | this.parity;
    this.unswept = end;
  }
}
