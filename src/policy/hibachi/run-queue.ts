/**
 * Runs by their first key, in a binary heap: the longest first, and the lowest among equals, so that runs of one
 * length reach the array in ascending order.
 */
import { NO_ENTRY } from '../contract/policy.js';
import { PageTable } from '../structures/page-table.js';

export class RunQueue {
  private readonly runs: PageTable;
  private readonly lengths: Uint16Array;
  private readonly heap: Int32Array;
  private readonly positions: Int32Array;

  constructor(capacity: number) {
    this.runs = new PageTable(capacity);
    this.lengths = new Uint16Array(capacity);
    this.heap = new Int32Array(capacity);
    this.positions = new Int32Array(capacity);
  }

  get isEmpty(): boolean {
    return this.runs.size === 0;
  }

  /** The first key of the longest run. */
  longest(): number {
    return this.runs.keyOf(this.heap[0]);
  }

  /** Adds a run, or makes one longer. */
  raise(firstKey: number, length: number): void {
    let run = this.runs.find(firstKey);
    if (run === NO_ENTRY) {
      run = this.runs.add(firstKey);
      this.positions[run] = this.runs.size - 1;
    }
    this.lengths[run] = length;
    this.siftUp(run, this.positions[run]);
  }

  remove(firstKey: number): void {
    const { heap } = this;
    const run = this.runs.find(firstKey);
    this.runs.remove(run);
    const { size } = this.runs;
    const last = heap[size];
    if (last === run) return;
    // The hole sinks to a leaf, from where the last run rises to its place.
    let hole = this.positions[run];
    for (let child = 2 * hole + 1; child < size; child = 2 * hole + 1) {
      if (child + 1 < size && this.precedes(heap[child + 1], heap[child])) child++;
      this.put(heap[child], hole);
      hole = child;
    }
    this.siftUp(last, hole);
  }

  private siftUp(run: number, position: number): void {
    while (position > 0) {
      const parent = (position - 1) >> 1;
      if (!this.precedes(run, this.heap[parent])) break;
      this.put(this.heap[parent], position);
      position = parent;
    }
    this.put(run, position);
  }

  private put(run: number, position: number): void {
    this.heap[position] = run;
    this.positions[run] = position;
  }

  private precedes(run: number, other: number): boolean {
    const longer = this.lengths[run] - this.lengths[other];
    return longer === 0 ? this.runs.keyOf(run) < this.runs.keyOf(other) : longer > 0;
  }
}
