/**
 * Empties runs for long writes on a drive, and only while such writes come. Pages of sparse buckets are packed together.
 * In a full cache that would write each page many times for little room, so they are displaced into other buckets'
 * holes. That costs as many requests as a scattered write would, but once: what is written in runs later frees runs.
 */
import { allDone, type Completion, ignore } from '../../base/steps.js';
import { PAGE_BYTES } from '../../block/page.js';
import { crc32c } from '../../linux/crc32c.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import { slotOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import type { Journal } from '../journal/journal.js';
import { type FreeSlots, Lane } from '../space/free-slots.js';
import { isClean, SlotState, type SlotTable } from '../space/slot-table.js';
import type { SlotWriter } from './slot-writer.js';

const MAX_BUCKETS_AT_ONCE = 16;
/** A round takes on at most this share of the free room. */
const FREE_SHARE = 1 / 6;
const SPARSE_HOLES_SHARE = 1 / 4;
/** After a search that found nothing, this many long writes go by before the next. */
const PUTS_BETWEEN_SEARCHES = 16;

export interface CompactorParts {
  readonly media: Media;
  readonly slots: SlotTable;
  readonly free: FreeSlots;
  readonly journal: Journal;
  readonly slotWriter: SlotWriter;
  readonly scratch: Scratch;
  /** Puts a page into another slot, if there is one to spare. The bytes stay until it completes. */
  readonly move: (slot: number, bytes: Uint8Array, lane: Lane) => Completion;
}

export class Compactor {
  private running: Promise<void> | undefined;
  private putsToSkip = 0;

  constructor(private readonly parts: CompactorParts) {}

  /** Completes when a long write may go on. It waits for one round at most, while the last empty runs are needed here. */
  beforeLongPut(): Completion {
    const { free, media } = this.parts;
    if (media.driver.info.driver === 'mapped') return;
    const buckets = Math.min(MAX_BUCKETS_AT_ONCE, Math.ceil((FREE_SHARE * free.count) / free.bucketSlots));
    const roundSlots = buckets * free.bucketSlots;
    const isShort = free.inEmptyRuns < Math.min(2 * roundSlots, free.count / 2);
    if (!this.running && isShort && this.putsToSkip-- <= 0) {
      const chosen = free.bucketsWithHoles(buckets);
      this.putsToSkip = chosen.length === 0 ? PUTS_BETWEEN_SEARCHES : 0;
      if (chosen.length > 0) this.running = this.round(chosen);
    }
    return free.inEmptyRuns <= roundSlots ? this.running : undefined;
  }

  /** A failure to write stays with the driver, and a bucket that cannot be read stays as it is. */
  private async round(buckets: readonly number[]): Promise<void> {
    const { free, journal } = this.parts;
    for (const bucket of buckets) free.closed.add(bucket);
    await allDone(buckets.map((bucket) => this.empty(bucket))).catch(ignore);
    await journal.secure().catch(ignore);
    free.closed.clear();
    this.running = undefined;
  }

  private async empty(bucket: number): Promise<void> {
    const { media, slots, free, slotWriter, scratch, move } = this.parts;
    const lane = free.holesIn(bucket) >= SPARSE_HOLES_SHARE * free.bucketSlots ? Lane.Packed : Lane.Displaced;
    const stays = (slot: number): boolean => free.isInFullRun(slot) && (lane === Lane.Packed || this.isInExtent(slot));
    const first = bucket * free.bucketSlots;
    const all = Array.from({ length: free.bucketSlots }, (_, index) => first + index);
    const used = all.filter((slot) => this.isMovable(slot) && !slotWriter.isStaged(slot) && !stays(slot));
    if (used.length === 0) return;
    const buffer = scratch.take(free.bucketSlots);
    const bytesOf = (from: number, end: number): Uint8Array =>
      slice(buffer, (from - first) * PAGE_BYTES, (end - first) * PAGE_BYTES);
    const moves: Completion[] = [];
    for (const slot of used) free.pin(slot, 1);
    try {
      await media.driver.read(slotOffset(media.layout, used[0]), bytesOf(used[0], used.at(-1)! + 1));
      for (const slot of used) {
        const bytes = bytesOf(slot, slot + 1);
        if (this.isUnchanged(slot) && crc32c(bytes) === slots.crc[slot]) moves.push(move(slot, bytes, lane));
      }
    } finally {
      for (const slot of used) free.unpin(slot, 1);
      await allDone(moves).finally(() => scratch.give(buffer));
    }
  }

  /** Whether its run looks like a part of one long write or read. */
  private isInExtent(slot: number): boolean {
    const { slots, free } = this.parts;
    const first = slot - (slot % free.runSlots);
    return slots.keyOf(first + free.runSlots - 1) - slots.keyOf(first) === free.runSlots - 1;
  }

  /** A move loses to a write that came while the bucket was read. The pin has kept the slot from any other page. */
  private isUnchanged(slot: number): boolean {
    return this.isMovable(slot);
  }

  private isMovable(slot: number): boolean {
    const { slots } = this.parts;
    const state = slots.stateOf(slot);
    const isInLine = state === SlotState.Held || state === SlotState.Queued || state === SlotState.Failed;
    return isClean(state) || (isInLine && slots.lost[slot] === 0);
  }
}
