import { HibachiError } from '../../src/base/errors.js';

const FIRST_CAPACITY = 4096;
/** 1 TiB of pages, for which verification needs 12 GiB of memory. */
const MAX_CAPACITY = 2 ** 29;

/** Gathers page numbers in any order, in memory that follows the number of different ones. */
export class PageSetBuilder {
  private pages = new Float64Array(FIRST_CAPACITY);
  private count = 0;

  addRange(first: number, end: number): void {
    for (let page = first; page < end; page++) {
      if (this.count === this.pages.length) this.makeRoom();
      this.pages[this.count++] = page;
    }
  }

  /** Ascending, each once. */
  build(): Float64Array {
    return withoutRepeats(this.pages.subarray(0, this.count).sort()).slice();
  }

  private makeRoom(): void {
    this.count = withoutRepeats(this.pages.sort()).length;
    if (this.count <= this.pages.length / 2) return;
    if (this.pages.length === MAX_CAPACITY) {
      throw new HibachiError(
        'the trace touches over 1 TiB of pages, too many to keep track of: use --limit or --until',
      );
    }
    const larger = new Float64Array(2 * this.pages.length);
    larger.set(this.pages);
    this.pages = larger;
  }
}

/** Closes a sorted array up, in place. */
export function withoutRepeats(sorted: Float64Array): Float64Array {
  let kept = 0;
  for (const value of sorted) if (kept === 0 || value !== sorted[kept - 1]) sorted[kept++] = value;
  return sorted.subarray(0, kept);
}

/** How many of the sorted values are below this one. */
export function rankIn(sorted: Float64Array, value: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}
