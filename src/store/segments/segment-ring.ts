/**
 * `mynvm`'s segment store: a ring of segments in the last slots of the cache, which are fenced off from the write
 * buffer. It holds only copies of what the array has, writes no record, and is empty after a restart.
 *
 * - A page enters from a DRAM frame, which is current. The policy hears of every change, and removes it from the index.
 * - A segment is written only over free slots, and the fence falls only when no such write is in flight.
 * - DRAM has a checksum of each page of the device. A record holds its key. A whole page has no room for that, so its
 *   checksum starts from the key's low half, which is all that the index can have confused.
 */
import { crc32c } from '../../linux/crc32c.js';
import { PAGE_BYTES } from '../../block/page.js';
import { slotOffset } from '../format/layout.js';
import { NO_ADDRESS, SignatureIndex } from '../../policy/mynvm/signature-index.js';
import type { StorePlan } from '../../policy/contract/policy.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import { ignore, type Steps } from '../../base/steps.js';
import type { Segments } from '../contract/store.js';
import type { Media } from '../format/media.js';
import type { FreeSlots } from '../space/free-slots.js';
import { isClean, SlotState, type SlotTable } from '../space/slot-table.js';
import { Compressor } from './compressor.js';
import { frameBytesOf, NO_ROOM, RECORD_HEAD_BYTES, Segment, UNIT_BYTES, WHOLE_PAGE_MARK } from './segment.js';

/** Pages are refused while this many segments are on their way to the device. */
const MAX_WRITES_IN_FLIGHT = 8;
/** With compression, the index has room for this many pages for each page of the device. */
const INDEXED_PER_PAGE = 3;
/** A page that does not shrink by an eighth is stored whole. */
const MAX_FRAME_BYTES = (PAGE_BYTES * 7) / 8;

export class SegmentRing implements Segments {
  /** Whether the fence is this store's. */
  private hasRoom = false;
  private readonly firstSlot: number;
  /** The next slot to clear of a page from before the fence. */
  private vacating = 0;
  private readonly index: SignatureIndex;
  private readonly checksums: Uint32Array;
  private readonly compressor: Compressor | undefined;
  private readonly unitBytes: number;
  private filling: Segment | undefined;
  /** By place in the ring. Reads find their pages here meanwhile. */
  private readonly writing = new Map<number, { readonly segment: Segment; readonly done: Promise<void> }>();

  constructor(
    private readonly plan: StorePlan,
    private readonly media: Media,
    private readonly slots: SlotTable,
    private readonly free: FreeSlots,
    private readonly reservePages: number,
    private readonly scratch: Scratch,
    private readonly bytesOf: (entry: number) => Uint8Array | undefined,
  ) {
    const { segments, segmentPages, compression } = plan;
    const devicePages = segments * segmentPages;
    this.compressor = compression === 'off' ? undefined : new Compressor(compression === 'dictionary');
    this.unitBytes = this.compressor ? UNIT_BYTES : PAGE_BYTES;
    const capacityPages = devicePages * (this.compressor ? INDEXED_PER_PAGE : 1);
    this.index = new SignatureIndex(segments, (segmentPages * PAGE_BYTES) / this.unitBytes, capacityPages);
    this.checksums = new Uint32Array(devicePages);
    this.firstSlot = slots.count - devicePages;
  }

  get pages(): number {
    return this.index.pages;
  }

  has(key: number): boolean {
    return this.index.find(key) !== NO_ADDRESS;
  }

  forget(key: number): boolean {
    return this.index.remove(key);
  }

  clear(): void {
    this.index.clear();
    if (this.filling) this.scratch.give(new Uint8Array(this.filling.bytes.buffer));
    this.filling = undefined;
  }

  /** Raises the fence, if that leaves hosts' writes their reserve, and then works through the slots behind it. */
  takeRoom(limit: number, vacate: (key: number) => void): void {
    const { slots } = this;
    if (!this.hasRoom) {
      this.hasRoom = this.free.fence(this.firstSlot, this.reservePages / 2);
      this.vacating = this.firstSlot;
    }
    const end = this.hasRoom ? Math.min(slots.count, this.vacating + 8 * limit) : 0;
    for (let left = limit; this.vacating < end && left > 0; this.vacating++) {
      const state = slots.stateOf(this.vacating);
      if (state !== SlotState.Held && !isClean(state)) continue;
      vacate(slots.keyOf(this.vacating));
      left--;
    }
  }

  giveRoomBack(): void {
    if (!this.hasRoom) return;
    this.hasRoom = false;
    this.clear();
    const writes = [...this.writing.values()].map(({ done }) => done);
    if (writes.length === 0) this.free.unfence();
    else void Promise.all(writes).then(() => this.free.unfence());
  }

  admit(key: number, entry: number): boolean {
    const page = this.bytesOf(entry);
    if (!page || !this.hasRoom || this.media.driver.failure) return false;
    const frame = this.compressor?.compress(page, MAX_FRAME_BYTES);
    if (this.filling && this.append(this.filling, key, page, frame)) return true;
    if (this.filling) this.write(this.filling);
    this.filling = this.openSegment();
    return this.filling !== undefined && this.append(this.filling, key, page, frame);
  }

  *read(key: number, into: Uint8Array): Steps<boolean> {
    const address = this.index.find(key);
    if (address === NO_ADDRESS) return false;
    const offset = (address % (this.index.segments * this.index.segmentUnits)) * this.unitBytes;
    const [page, inPage] = [Math.floor(offset / PAGE_BYTES), offset % PAGE_BYTES];
    let found = false;
    try {
      if (this.compressor && inPage !== WHOLE_PAGE_MARK) {
        found = yield* this.readRecord(this.compressor, key, page, inPage, into);
      } else {
        yield* this.readDevicePage(page, into);
        found = crc32c(into, key >>> 0) === this.checksums[page];
      }
    } catch {
      // The array has the page, so a device that cannot read it costs only a miss.
    }
    if (found && this.index.isLive(address)) return true;
    this.forget(key);
    return false;
  }

  private *readRecord(compressor: Compressor, key: number, page: number, at: number, into: Uint8Array): Steps<boolean> {
    const bytes = this.scratch.take(2);
    try {
      if (!(yield* this.readRecords(page, slice(bytes, 0, PAGE_BYTES)))) return false;
      const frameBytes = frameBytesOf(bytes, at, key);
      if (frameBytes === undefined) return false;
      const [start, end] = [at + RECORD_HEAD_BYTES, at + RECORD_HEAD_BYTES + frameBytes];
      if (end > PAGE_BYTES && !(yield* this.readRecords(page + 1, slice(bytes, PAGE_BYTES, 2 * PAGE_BYTES))))
        return false;
      return compressor.decompress(slice(bytes, start, end), into);
    } finally {
      this.scratch.give(bytes);
    }
  }

  private *readRecords(page: number, into: Uint8Array): Steps<boolean> {
    const fromDevice = yield* this.readDevicePage(page, into);
    return !fromDevice || crc32c(into) === this.checksums[page];
  }

  /** False if the page was still in DRAM. */
  private *readDevicePage(page: number, into: Uint8Array): Steps<boolean> {
    const { driver, layout } = this.media;
    const place = Math.floor(page / this.plan.segmentPages);
    const segment = this.filling?.place === place ? this.filling : this.writing.get(place)?.segment;
    if (segment) {
      const from = (page % this.plan.segmentPages) * PAGE_BYTES;
      into.set(slice(segment.bytes, from, from + PAGE_BYTES));
      return false;
    }
    const reading = driver.read(slotOffset(layout, this.firstSlot + page), into);
    if (reading) yield reading;
    return true;
  }

  private append(segment: Segment, key: number, page: Uint8Array, frame: Uint8Array | undefined): boolean {
    const at = frame ? segment.addRecord(key, frame, this.plan.packing === 'aligned') : segment.addWhole(page);
    if (at === NO_ROOM) return false;
    if (!frame) this.checksums[segment.place * this.plan.segmentPages + at / PAGE_BYTES] = crc32c(page, key >>> 0);
    const unit = Math.floor((frame ? at : at + WHOLE_PAGE_MARK) / this.unitBytes);
    this.index.add(key, this.index.current * this.index.segmentUnits + unit);
    return true;
  }

  /** A place that still has a page from before the fence is passed over for this lap. */
  private openSegment(): Segment | undefined {
    const { segments, segmentPages } = this.plan;
    const place = (this.index.current + 1) % segments;
    if (this.writing.size >= MAX_WRITES_IN_FLIGHT || this.writing.has(place)) return undefined;
    this.index.openSegment();
    const first = this.firstSlot + place * segmentPages;
    for (let slot = first; slot < first + segmentPages; slot++) {
      if (this.slots.stateOf(slot) !== SlotState.Free) return undefined;
    }
    return new Segment(slice(this.scratch.take(segmentPages), 0, segmentPages * PAGE_BYTES), place);
  }

  private write(segment: Segment): void {
    const { driver, layout } = this.media;
    const { bytes, place } = segment;
    const firstPage = place * this.plan.segmentPages;
    for (let at = 0; at < segment.recordsEnd; at += PAGE_BYTES) {
      this.checksums[firstPage + at / PAGE_BYTES] = crc32c(slice(bytes, at, at + PAGE_BYTES));
    }
    const finish = (): void => {
      this.writing.delete(place);
      this.scratch.give(new Uint8Array(bytes.buffer));
    };
    // After a failure, the pages fail their checksums.
    const done = driver.write(slotOffset(layout, this.firstSlot + firstPage), bytes)?.catch(ignore);
    if (done) this.writing.set(place, { segment, done: done.then(finish) });
    else finish();
  }
}
