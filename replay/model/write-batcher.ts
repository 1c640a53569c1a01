import { volumeIndexOf } from '../../src/block/page.js';

/** Hears a batch as its first `count` runs, which ascend and neither touch nor overlap. The arrays are reused. */
export type BatchListener = (firstKeys: Float64Array, lengths: Float64Array, count: number) => void;

/** Gathers whole writes until it has `batchPages`, then hands them on sorted and merged. */
export class WriteBatcher {
  private readonly starts: Float64Array;
  private readonly ends: Float64Array;
  private writes = 0;
  private pages = 0;

  constructor(
    private readonly batchPages: number,
    private readonly onBatch: BatchListener,
  ) {
    this.starts = new Float64Array(batchPages);
    this.ends = new Float64Array(batchPages);
  }

  add(firstKey: number, pages: number): void {
    this.starts[this.writes] = firstKey;
    this.ends[this.writes++] = firstKey + pages;
    this.pages += pages;
    if (this.pages >= this.batchPages) this.flush();
  }

  flush(): void {
    const { starts, ends, writes } = this;
    if (writes === 0) return;
    // Starts and ends may be sorted apart: the union has a gap wherever the nth end lies before the next start.
    starts.subarray(0, writes).sort();
    ends.subarray(0, writes).sort();
    let count = 0;
    for (let next = 0; next < writes; count++) {
      const start = starts[next++];
      while (next < writes && starts[next] <= ends[next - 1] && volumeIndexOf(starts[next]) === volumeIndexOf(start)) {
        next++;
      }
      starts[count] = start;
      ends[count] = ends[next - 1] - start;
    }
    this.writes = this.pages = 0;
    this.onBatch(starts, ends, count);
  }
}
