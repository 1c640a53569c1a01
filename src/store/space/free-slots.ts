/**
 * Hands out free slots by buckets. Each kind of page has a lane of its own, which goes through one bucket in ascending
 * order, so pages that are written together lie together. A bucket is made of runs, and a free slot lies in an empty run
 * or else is a hole. Long writes get empty runs, so each is one request to the device, or a few. Short writes fill
 * holes once the empty runs are only half of the free room.
 */
import { grown, SlotState, type SlotTable } from './slot-table.js';

const MAX_BUCKET_SLOTS = 256;
const MAX_RUN_SLOTS = 16;
const MIN_BUCKETS = 32;
/** A search compares this many buckets, or fewer if they are far apart. */
const COMPARED_BUCKETS = 64;
const SEARCHED_BUCKETS = 1024;
const NO_BUCKET = -1;

/** Pages that make way for long writes are `Packed` into empty runs, or `Displaced` into holes. */
export const Lane = { Short: 0, Long: 1, Clean: 2, Packed: 3, Displaced: 4 } as const;
export type Lane = (typeof Lane)[keyof typeof Lane];

interface Cursor {
  bucket: number;
  slot: number;
  end: number;
  takesRuns: boolean;
  /** The run of the slot that it took last. */
  run: number;
}

export class FreeSlots {
  /** Free slots below the fence, and those of them that lie in empty runs. */
  count = 0;
  inEmptyRuns = 0;
  /** Slots from here on belong to a segment store as they become free, and are not handed out. */
  limit = 0;
  /** Buckets that are being emptied. They are the last to be handed out. */
  readonly closed = new Set<number>();
  /** Powers of two: 1 MiB and 64 KiB in all but small caches. */
  readonly bucketSlots: number;
  readonly runSlots: number;
  private readonly shift: number;
  private readonly runShift: number;
  private freeIn = new Uint16Array(0);
  private emptyRunsIn = new Uint8Array(0);
  private freeInRun = new Uint8Array(0);
  private readonly lanes = Object.values(Lane).map((): Cursor => ({
    bucket: NO_BUCKET,
    slot: 0,
    end: 0,
    takesRuns: false,
    run: -1,
  }));
  /** Searches go round and round, which spreads the wear. */
  private readonly lastSearched = { runs: NO_BUCKET, holes: NO_BUCKET };
  /** Slots that a read or write in flight is using, with how many. */
  private readonly pins = new Map<number, number>();
  private known = 0;

  /** Starts from the table as recovery left it. `onFree` is called whenever a slot has become free. */
  constructor(
    private readonly slots: SlotTable,
    private readonly onFree: () => void,
  ) {
    this.shift = Math.floor(Math.log2(Math.max(4, Math.min(MAX_BUCKET_SLOTS, slots.count / MIN_BUCKETS))));
    this.bucketSlots = 2 ** this.shift;
    this.runSlots = Math.min(MAX_RUN_SLOTS, this.bucketSlots);
    this.runShift = Math.log2(this.runSlots);
    this.grow();
  }

  laneFor(pages: number): Lane {
    return pages >= this.runSlots ? Lane.Long : Lane.Short;
  }

  /** Takes in the slots that the table has gained. A fence stays where it is. */
  grow(): void {
    const { slots, shift, runShift, runSlots } = this;
    const buckets = Math.ceil(slots.count / this.bucketSlots);
    const freeIn = (this.freeIn = grown(this.freeIn, buckets));
    const emptyRunsIn = (this.emptyRunsIn = grown(this.emptyRunsIn, buckets));
    const freeInRun = (this.freeInRun = grown(this.freeInRun, Math.ceil(slots.count / runSlots)));
    for (let slot = this.known; slot < slots.count; slot++) {
      if (slots.stateOf(slot) !== SlotState.Free) continue;
      freeIn[slot >>> shift]++;
      if (++freeInRun[slot >>> runShift] === runSlots) emptyRunsIn[slot >>> shift]++;
    }
    const isFenced = this.limit < this.known;
    this.known = slots.count;
    this.moveLimit(isFenced ? this.limit : slots.count);
  }

  /** There must be a free slot. */
  take(state: SlotState, laneNumber: Lane): number {
    const lane = this.lanes[laneNumber];
    for (;;) {
      while (lane.slot < lane.end && !this.suits(lane)) lane.slot++;
      if (lane.slot < lane.end) break;
      lane.bucket = NO_BUCKET;
      lane.takesRuns = this.wantsRuns(laneNumber);
      lane.bucket = this.bestBucket(lane.takesRuns ? 'runs' : 'holes');
      lane.slot = lane.bucket * this.bucketSlots;
      lane.end = Math.min(this.limit, lane.slot + this.bucketSlots);
      lane.run = -1;
    }
    lane.run = lane.slot >>> this.runShift;
    this.slots.move(lane.slot, state);
    this.countFree(lane.slot, -1);
    return lane.slot++;
  }

  /** No recovery may find dirty data in the slot. */
  give(slot: number): void {
    if (this.pins.size > 0 && this.pins.has(slot)) return this.slots.move(slot, SlotState.Pinned);
    this.slots.move(slot, SlotState.Free);
    this.countFree(slot, 1);
    this.onFree();
  }

  /** Up to `wanted` buckets that have holes and that no lane is in, those with the most first. */
  bucketsWithHoles(wanted: number): number[] {
    const found: number[] = [];
    const { wholeBuckets, lastSearched } = this;
    for (let looked = 0; looked < Math.min(wholeBuckets, wanted * SEARCHED_BUCKETS); looked++) {
      const bucket = (lastSearched.holes = (lastSearched.holes + 1) % wholeBuckets);
      if (this.holesIn(bucket) > 0 && !this.isTaken(bucket) && found.push(bucket) === wanted * COMPARED_BUCKETS) break;
    }
    return found.sort((a, b) => this.holesIn(b) - this.holesIn(a)).slice(0, wanted);
  }

  /** In a bucket that the fence or the device's end cuts short, every free slot counts as a hole. */
  holesIn(bucket: number): number {
    if (bucket >= this.wholeBuckets) return this.freeFrom(bucket * this.bucketSlots, this.limit);
    return this.freeIn[bucket] - this.emptyRunsIn[bucket] * this.runSlots;
  }

  isInFullRun(slot: number): boolean {
    return this.freeInRun[slot >>> this.runShift] === 0;
  }

  /** False if a fence stands already, or fewer than `keepFree` free slots would be left. */
  fence(limit: number, keepFree: number): boolean {
    if (this.limit < this.slots.count || this.freeBelow(limit) < keepFree) return false;
    this.moveLimit(limit);
    return true;
  }

  unfence(): void {
    this.moveLimit(this.slots.count);
    this.onFree();
  }

  /** Keeps `count` slots from being used again until `unpin`. */
  pin(firstSlot: number, count: number): void {
    for (let slot = firstSlot; slot < firstSlot + count; slot++) this.pins.set(slot, (this.pins.get(slot) ?? 0) + 1);
  }

  unpin(firstSlot: number, count: number): void {
    for (let slot = firstSlot; slot < firstSlot + count; slot++) {
      const left = (this.pins.get(slot) ?? 1) - 1;
      if (left > 0) {
        this.pins.set(slot, left);
      } else {
        this.pins.delete(slot);
        if (this.slots.stateOf(slot) === SlotState.Pinned) this.give(slot);
      }
    }
  }

  private get wholeBuckets(): number {
    return this.limit >>> this.shift;
  }

  private suits({ slot, run, bucket, takesRuns }: Cursor): boolean {
    if (this.slots.stateOf(slot) !== SlotState.Free) return false;
    if (slot >>> this.runShift === run) return true;
    return takesRuns === (this.freeInRun[slot >>> this.runShift] === this.runSlots && bucket < this.wholeBuckets);
  }

  private wantsRuns(lane: Lane): boolean {
    const { inEmptyRuns, count } = this;
    if (inEmptyRuns === 0 || inEmptyRuns === count) return inEmptyRuns > 0;
    return lane === Lane.Long || lane === Lane.Packed || (lane !== Lane.Displaced && 2 * inEmptyRuns > count);
  }

  /** The one with the most room of this kind among the next few that have any. Taken ones are the last resort. */
  private bestBucket(kind: 'runs' | 'holes'): number {
    const { lastSearched, bucketSlots } = this;
    const buckets = kind === 'runs' ? this.wholeBuckets : Math.ceil(this.limit / bucketSlots);
    let [best, bestRoom] = [NO_BUCKET, -1];
    for (let looked = 0, compared = 0; looked < buckets && compared < COMPARED_BUCKETS; looked++) {
      if (bestRoom === bucketSlots || (bestRoom > 0 && looked > SEARCHED_BUCKETS)) break;
      const bucket = (lastSearched[kind] = (lastSearched[kind] + 1) % buckets);
      const free = kind === 'runs' ? this.emptyRunsIn[bucket] * this.runSlots : this.holesIn(bucket);
      if (free === 0) continue;
      compared++;
      const room = this.isTaken(bucket) ? 0 : free;
      if (room > bestRoom) [best, bestRoom] = [bucket, room];
    }
    return best;
  }

  private isTaken(bucket: number): boolean {
    return this.closed.has(bucket) || this.lanes.some((lane) => lane.bucket === bucket);
  }

  private moveLimit(limit: number): void {
    this.limit = limit;
    this.count = this.freeBelow(limit);
    this.inEmptyRuns =
      this.runSlots * this.emptyRunsIn.subarray(0, this.wholeBuckets).reduce((sum, runs) => sum + runs, 0);
    for (const lane of this.lanes) lane.end = Math.min(lane.end, limit);
  }

  private freeBelow(limit: number): number {
    const buckets = limit >>> this.shift;
    const inLast = this.freeFrom(buckets * this.bucketSlots, limit);
    return this.freeIn.subarray(0, buckets).reduce((sum, free) => sum + free, inLast);
  }

  private freeFrom(first: number, end: number): number {
    let free = 0;
    for (let slot = first; slot < end; slot++) if (this.slots.stateOf(slot) === SlotState.Free) free++;
    return free;
  }

  private countFree(slot: number, change: number): void {
    const [bucket, run] = [slot >>> this.shift, slot >>> this.runShift];
    const before = this.freeInRun[run];
    this.freeInRun[run] = before + change;
    this.freeIn[bucket] += change;
    if (slot < this.limit) this.count += change;
    if (Math.max(before, before + change) < this.runSlots) return;
    this.emptyRunsIn[bucket] += change;
    if (bucket < this.wholeBuckets) this.inEmptyRuns += change * this.runSlots;
  }
}
