/**
 * The clean and the dirty ghost cache: two queues of pages that were evicted, each page with a count.
 *
 * Keys and links would cost as much as the real cache's. So a ghost is one 8-byte cell in a set-associative table: a
 * fingerprint, the count, and its number in its queue. About one lookup in 130,000 takes a new page for a ghost, and a
 * full set forgets its oldest ghost early. Neither can do more than misjudge a page.
 */
import { mix32 } from '../../base/random.js';
import { ArrivalWindow } from '../structures/arrival-window.js';
import { BUCKET_GROUP, bucketOf, highHalf } from '../structures/page-table.js';

export const NO_GHOST = -1;
export const CLEAN_GHOST = 0;
export const DIRTY_GHOST = 1;
export type GhostSide = typeof CLEAN_GHOST | typeof DIRTY_GHOST;

const COUNT_BITS = 12;
export const MAX_GHOST_COUNT = 2 ** COUNT_BITS - 1;
/** Eight cells of two words: fingerprint and count (0 if empty), then arrival and side. */
const SET_WORDS = 16;
/** Up to this many ghosts get so much spare room that full sets are very rare. */
const SMALL_CAPACITY = 2 ** 16;

function fingerprintOf(low: number, high: number): number {
  return mix32(low + Math.imul(high, 0x7feb352d)) >>> COUNT_BITS || 1;
}

export class Ghosts {
  /** The count of the ghost that `take` last found. */
  takenCount = 0;
  private readonly cells: Int32Array;
  /** Each set is filled round and round, so the word at its hand is nearly always free. */
  private readonly hands: Uint8Array;
  private readonly scale: number;
  private readonly queues: readonly ArrivalWindow[];
  /** For each side, its next arrival at each of the latest halvings, newest first. Counts are halved when taken. */
  private readonly halvings = [new Float64Array(COUNT_BITS), new Float64Array(COUNT_BITS)];

  /** `capacity` is for both sides together. */
  constructor(private readonly capacity: number) {
    const spare = Math.min(capacity, SMALL_CAPACITY);
    const sets = Math.ceil((1.1 * capacity + 7 * spare) / (SET_WORDS / 2));
    this.cells = new Int32Array((sets + BUCKET_GROUP) * SET_WORDS);
    this.hands = new Uint8Array(sets + BUCKET_GROUP);
    this.scale = sets / 2 ** 32;
    const reach = 2 * capacity + 14 * spare;
    this.queues = [new ArrivalWindow(reach), new ArrivalWindow(reach)];
  }

  sizeOf(side: GhostSide): number {
    return this.queues[side].size;
  }

  /** The page must not be a ghost already. Past the capacity, the longer side drops its oldest. */
  add(key: number, side: GhostSide, count: number): void {
    const { cells } = this;
    const low = key | 0;
    const high = highHalf(key);
    const cell = this.freeCell(bucketOf(low, high, this.scale));
    cells[cell] = (fingerprintOf(low, high) << COUNT_BITS) | count;
    cells[cell + 1] = (this.queues[side].arrive() << 1) | side;

    const clean = this.queues[CLEAN_GHOST];
    const dirty = this.queues[DIRTY_GHOST];
    while (clean.size + dirty.size > this.capacity) {
      if (!(clean.size >= dirty.size ? clean : dirty).dropOldest()) break;
    }
  }

  /** Removes the page's ghost, and tells where it was. */
  take(key: number): GhostSide | typeof NO_GHOST {
    const { cells } = this;
    const low = key | 0;
    const high = highHalf(key);
    const fingerprint = fingerprintOf(low, high);
    const set = bucketOf(low, high, this.scale) * SET_WORDS;
    for (let cell = set; cell < set + SET_WORDS; cell += 2) {
      if (cells[cell] >>> COUNT_BITS !== fingerprint) continue;
      const count = cells[cell] & MAX_GHOST_COUNT;
      cells[cell] = 0;
      const side = (cells[cell + 1] & 1) as GhostSide;
      const queue = this.queues[side];
      const age = this.ageOf(cell);
      if (age > queue.span || !queue.remove(queue.next - age)) continue;
      this.takenCount = this.aged(count, side, queue.next - age);
      return side;
    }
    return NO_GHOST;
  }

  dropOldest(side: GhostSide): void {
    this.queues[side].dropOldest();
  }

  /** Halves every count, rounding up. */
  halveCounts(): void {
    this.halvings.forEach((marks, side) => {
      marks.copyWithin(1, 0);
      marks[0] = this.queues[side].next;
    });
  }

  private aged(count: number, side: GhostSide, arrival: number): number {
    const marks = this.halvings[side];
    for (let index = 0; index < COUNT_BITS && arrival < marks[index]; index++) count = (count + 1) >> 1;
    return count;
  }

  /** 1 for a side's latest arrival. Cells keep 31 bits of the number, so this is modulo 2^31. */
  private ageOf(cell: number): number {
    const stamp = this.cells[cell + 1];
    return (((this.queues[stamp & 1].next | 0) - 1 - (stamp >> 1)) & 0x7fffffff) + 1;
  }

  /** A cell of the set that holds no ghost. Failing that, the set's oldest ghost gives way. */
  private freeCell(set: number): number {
    const { cells, hands } = this;
    let oldest = 0;
    let oldestAge = 0;
    for (let tried = 0; tried < SET_WORDS; tried += 2) {
      const cell = set * SET_WORDS + hands[set];
      hands[set] = (cell + 2) & (SET_WORDS - 1);
      if (cells[cell] === 0) return cell;
      const age = this.ageOf(cell);
      if (age > this.queues[cells[cell + 1] & 1].span) return cell;
      if (age > oldestAge) {
        oldest = cell;
        oldestAge = age;
      }
    }
    const queue = this.queues[cells[oldest + 1] & 1];
    queue.remove(queue.next - oldestAge);
    return oldest;
  }
}
