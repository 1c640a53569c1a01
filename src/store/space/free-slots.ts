/**
 * Hands out free slots by buckets. Each kind of page has a lane of its own, which goes through one bucket in ascending
 * order, so pages that are written together lie together. Long writes get empty buckets, and each is then one request to
 * the device. Short writes fill holes once the empty buckets are only half of the free room.
 */
import { grown, SlotState, type SlotTable } from './slot-table.js';

const MAX_BUCKET_SLOTS = 256;
const MIN_BUCKETS = 32;
/** A search for holes compares this many buckets. */
const SAMPLED_BUCKETS = 64;
const LONG_WRITE_PAGES = 8;
const NO_BUCKET = -1;

export const Lane = { Short: 0, Long: 1, Clean: 2, Moved: 3 } as const;
export type Lane = (typeof Lane)[keyof typeof Lane];

export function laneFor(pages: number): Lane {
  return pages >= LONG_WRITE_PAGES ? Lane.Long : Lane.Short;
}

export class FreeSlots {
  /** Free slots below the fence. */
  count = 0;
  emptyBuckets = 0;
  /** Slots from here on belong to a segment store as they become free, and are not handed out. */
  limit: number;
  /** Buckets that are being emptied. They are the last to be handed out. */
  readonly closed = new Set<number>();
  /** A power of two, and 1 MiB in all but small caches. */
  readonly bucketSlots: number;
  private readonly shift: number;
  private freeIn: Uint16Array;
  private readonly lanes = Object.values(Lane).map(() => ({ bucket: NO_BUCKET, slot: 0, end: 0 }));
  private nextEmpty = 0;
  private nextSampled = 0;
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
    this.limit = 0;
    this.freeIn = new Uint16Array(0);
    this.grow();
  }

  /** Takes in the slots that the table has gained. A fence stays where it is. */
  grow(): void {
    const { slots, shift } = this;
    const freeIn = (this.freeIn = grown(this.freeIn, Math.ceil(slots.count / this.bucketSlots)));
    for (let slot = this.known; slot < slots.count; slot++) {
      if (slots.stateOf(slot) === SlotState.Free) freeIn[slot >>> shift]++;
    }
    const isFenced = this.limit < this.known;
    this.known = slots.count;
    this.moveLimit(isFenced ? this.limit : slots.count);
  }

  /** There must be a free slot. */
  take(state: SlotState, laneNumber: Lane): number {
    const lane = this.lanes[laneNumber];
    for (;;) {
      while (lane.slot < lane.end && this.slots.stateOf(lane.slot) !== SlotState.Free) lane.slot++;
      if (lane.slot < lane.end) break;
      lane.bucket = NO_BUCKET;
      lane.bucket = this.chooseBucket(laneNumber);
      lane.slot = lane.bucket * this.bucketSlots;
      lane.end = Math.min(this.limit, lane.slot + this.bucketSlots);
    }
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

  /** Up to `wanted` partly used buckets with at least `minFree` holes, the emptiest first. */
  sparseBuckets(wanted: number, minFree: number): number[] {
    const found: number[] = [];
    const buckets = this.limit >>> this.shift;
    for (let looked = 0; looked < Math.min(buckets, wanted * SAMPLED_BUCKETS); looked++) {
      const bucket = (this.nextSampled = (this.nextSampled + 1) % buckets);
      const free = this.freeIn[bucket];
      if (free >= minFree && free < this.bucketSlots && !this.isTaken(bucket)) found.push(bucket);
    }
    return found.sort((a, b) => this.freeIn[b] - this.freeIn[a]).slice(0, wanted);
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

  private chooseBucket(lane: Lane): number {
    const wantsEmpty =
      lane === Lane.Long || lane === Lane.Moved || 2 * this.emptyBuckets * this.bucketSlots > this.count;
    return wantsEmpty && this.emptyBuckets > 0 ? this.emptyBucket() : this.bucketWithHoles();
  }

  /** Round and round, which spreads the wear. */
  private emptyBucket(): number {
    const below = this.freeIn.subarray(0, this.limit >>> this.shift);
    const ahead = below.indexOf(this.bucketSlots, this.nextEmpty);
    const bucket = ahead >= 0 ? ahead : below.indexOf(this.bucketSlots);
    this.nextEmpty = bucket + 1;
    return bucket;
  }

  /** The one with the most holes among the next few that have any. Empty and taken ones are the last resort. */
  private bucketWithHoles(): number {
    const buckets = Math.ceil(this.limit / this.bucketSlots);
    let [best, bestScore] = [NO_BUCKET, 0];
    for (let looked = 0, compared = 0; looked < buckets && compared < SAMPLED_BUCKETS; looked++) {
      const bucket = (this.nextSampled = (this.nextSampled + 1) % buckets);
      const free = bucket < buckets - 1 ? this.freeIn[bucket] : this.freeFrom(bucket * this.bucketSlots, this.limit);
      if (free === 0) continue;
      compared++;
      const score = free === this.bucketSlots ? 2 : this.isTaken(bucket) ? 1 : 2 + free;
      if (score > bestScore) [best, bestScore] = [bucket, score];
    }
    return best;
  }

  private isTaken(bucket: number): boolean {
    return this.closed.has(bucket) || this.lanes.some((lane) => lane.bucket === bucket);
  }

  private moveLimit(limit: number): void {
    this.limit = limit;
    this.count = this.freeBelow(limit);
    this.emptyBuckets = 0;
    for (const free of this.freeIn.subarray(0, limit >>> this.shift))
      if (free === this.bucketSlots) this.emptyBuckets++;
    for (const lane of this.lanes) lane.end = Math.min(lane.end, limit);
  }

  private freeBelow(limit: number): number {
    const buckets = limit >>> this.shift;
    return this.freeIn
      .subarray(0, buckets)
      .reduce((sum, free) => sum + free, this.freeFrom(buckets * this.bucketSlots, limit));
  }

  private freeFrom(first: number, end: number): number {
    let free = 0;
    for (let slot = first; slot < end; slot++) if (this.slots.stateOf(slot) === SlotState.Free) free++;
    return free;
  }

  private countFree(slot: number, change: number): void {
    const bucket = slot >>> this.shift;
    const before = this.freeIn[bucket];
    this.freeIn[bucket] = before + change;
    if (slot < this.limit) this.count += change;
    if (Math.max(before, before + change) === this.bucketSlots && bucket < this.limit >>> this.shift)
      this.emptyBuckets += change;
  }
}
