/** The journal's records as bytes. docs/format.md has the table. */
import { crc32c } from '../../linux/crc32c.js';
import { slice } from '../../linux/scratch.js';

/** No record crosses a block, so that reading can go on after one that is lost. */
export const BLOCK_BYTES = 512;
export const UNIT_BYTES = 16;

export const Type = {
  Put: 1,
  Clean: 2,
  RestatedPages: 3,
  Gone: 4,
  Zeroes: 5,
  RestatedZeroes: 6,
  ZeroesWritten: 7,
  Step: 8,
  Padding: 9,
} as const;
export type Type = (typeof Type)[keyof typeof Type];

export interface PageEntry {
  slot: number;
  volumeId: number;
  page: number;
  /** Masks of sectors. */
  valid: number;
  lost: number;
  dirty: boolean;
  /** Of the whole slot. */
  crc: number;
}

export interface RangeEntry {
  readonly volumeId: number;
  readonly firstPage: number;
  readonly endPage: number;
  readonly kind: number;
}

const MAX_SLOT_GAP = 127;
const MAX_GONE_PAGES = 255;
const FIRST_BUFFER_BYTES = 8 * BLOCK_BYTES;
const NONE = -1;

export const blockStart = (position: number): number => position - (position % BLOCK_BYTES);
export const blockEnd = (position: number): number => blockStart(position + BLOCK_BYTES - 1);

export const blankEntry = (): PageEntry => ({ slot: 0, volumeId: 0, page: 0, valid: 0, lost: 0, dirty: false, crc: 0 });

function checksum(bytes: Uint8Array, at: number, lengthBytes: number, seed: number, position: number): number {
  return crc32c(slice(bytes, at + 4, at + lengthBytes), (seed + position / UNIT_BYTES) >>> 0);
}

/** Gathers records in DRAM. The last one takes further pages until it is sealed. */
export class RecordWriter {
  /** The position after the last record. */
  head: number;
  /** Puts say that the journal was durable up to here. */
  durable = 0;
  private bytes = new Uint8Array(FIRST_BUFFER_BYTES);
  private view = new DataView(this.bytes.buffer);
  /** The position of the buffer's first byte, and the one before which nothing is asked for again. */
  private base: number;
  private keptFrom: number;
  private open = NONE;
  private openType: Type | undefined;
  private lastSlot = 0;
  private nextGone = { volumeId: 0, page: 0, pages: 0 };

  /** `seed` is the checksum of the format id. `lastBlock` is what the block of `head` holds so far. */
  constructor(
    private readonly seed: number,
    head: number,
    lastBlock: Uint8Array = new Uint8Array(0),
  ) {
    this.head = head;
    this.base = this.keptFrom = blockStart(head);
    this.bytes.set(lastBlock);
  }

  page(type: Type, entry: PageEntry): void {
    let gap = entry.slot - this.lastSlot;
    if (this.openType !== type || gap < 1 || gap > MAX_SLOT_GAP || this.head % BLOCK_BYTES === 0) {
      const at = this.begin(type, 2);
      this.view.setUint32(at + 8, entry.slot, true);
      this.view.setUint32(at + 12, Math.min(this.open - this.durable, 2 ** 32 - 1), true);
      gap = 0;
    } else {
      this.extend(1);
    }
    const { view } = this;
    const at = this.head - UNIT_BYTES - this.base;
    view.setUint32(at, entry.volumeId, true);
    view.setUint32(at + 4, entry.page % 2 ** 32, true);
    view.setUint8(at + 8, entry.page / 2 ** 32);
    view.setUint8(at + 9, entry.valid);
    view.setUint8(at + 10, entry.lost);
    view.setUint8(at + 11, gap | (entry.dirty ? 0x80 : 0));
    view.setUint32(at + 12, entry.crc, true);
    this.lastSlot = entry.slot;
  }

  gone(volumeId: number, page: number): void {
    const next = this.nextGone;
    const follows = next.volumeId === volumeId && next.page === page && next.pages < MAX_GONE_PAGES;
    if (this.openType !== Type.Gone || !follows) {
      const at = this.begin(Type.Gone, 1);
      this.view.setUint8(at + 6, page / 2 ** 32);
      this.view.setUint32(at + 8, volumeId, true);
      this.view.setUint32(at + 12, page % 2 ** 32, true);
      next.volumeId = volumeId;
      next.pages = 0;
    }
    next.page = page + 1;
    this.view.setUint8(this.open - this.base + 7, ++next.pages);
  }

  range(type: Type, { volumeId, firstPage, endPage, kind }: RangeEntry): void {
    const at = this.begin(type, 2);
    this.view.setUint16(at + 6, kind, true);
    this.view.setUint32(at + 8, volumeId, true);
    this.view.setFloat64(at + 16, firstPage, true);
    this.view.setFloat64(at + 24, endPage, true);
  }

  step(nextSlot: number): void {
    const at = this.begin(Type.Step, 1);
    this.view.setUint32(at + 8, nextSlot, true);
    this.seal();
  }

  /** Fills the last block, or the next one if `end` says so. */
  pad(end = blockEnd(this.head)): void {
    const units = (end - this.head) / UNIT_BYTES;
    if (units > 0) this.begin(Type.Padding, units);
    this.seal();
  }

  seal(): void {
    if (this.open === NONE) return;
    const at = this.open - this.base;
    const lengthBytes = this.head - this.open;
    this.view.setUint8(at + 5, lengthBytes / UNIT_BYTES);
    this.view.setUint32(at, checksum(this.bytes, at, lengthBytes, this.seed, this.open), true);
    this.open = NONE;
    this.openType = undefined;
  }

  /** Sealed records, and zeroes up to the end of the last block. Valid until the next record. */
  bytesOf(from: number, to: number): Uint8Array {
    return slice(this.bytes, from - this.base, to - this.base);
  }

  forgetBefore(position: number): void {
    this.keptFrom = blockStart(position);
  }

  private begin(type: Type, units: number): number {
    if ((this.head % BLOCK_BYTES) + units * UNIT_BYTES > BLOCK_BYTES) this.pad();
    this.seal();
    this.open = this.head;
    this.openType = type;
    this.extend(units);
    this.view.setUint8(this.open - this.base + 4, type);
    return this.open - this.base;
  }

  private extend(units: number): void {
    if (this.head - this.base === this.bytes.length) this.makeRoom();
    this.head += units * UNIT_BYTES;
  }

  private makeRoom(): void {
    const kept = this.bytes.subarray(this.keptFrom - this.base);
    const wantedBytes = Math.max(FIRST_BUFFER_BYTES, 2 * kept.length);
    if (wantedBytes <= this.bytes.length && 64 * wantedBytes > this.bytes.length) {
      this.bytes.copyWithin(0, this.keptFrom - this.base).fill(0, kept.length);
    } else {
      this.bytes = new Uint8Array(wantedBytes);
      this.bytes.set(kept);
      this.view = new DataView(this.bytes.buffer);
    }
    this.base = this.keptFrom;
  }
}

/** Reads the records in a stretch of the journal. Every method takes the position of one. */
export class RecordReader {
  private readonly view: DataView;
  private readonly entry = blankEntry();

  /** `base` is the position of the first byte, at the start of a block. */
  constructor(
    private readonly seed: number,
    readonly bytes: Uint8Array,
    readonly base: number,
  ) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  isWhole(position: number): boolean {
    const at = position - this.base;
    const lengthBytes = this.lengthOf(position);
    if (lengthBytes === 0 || (at % BLOCK_BYTES) + lengthBytes > BLOCK_BYTES) return false;
    return this.view.getUint32(at, true) === checksum(this.bytes, at, lengthBytes, this.seed, position);
  }

  typeOf(position: number): Type {
    return this.bytes[position - this.base + 4] as Type;
  }

  lengthOf(position: number): number {
    return this.bytes[position - this.base + 5] * UNIT_BYTES;
  }

  /** Of a put: how far the journal was durable when it was made. */
  durableAt(position: number): number {
    return position - this.view.getUint32(position - this.base + 12, true);
  }

  nextSlotOf(position: number): number {
    return this.view.getUint32(position - this.base + 8, true);
  }

  /** The entry is overwritten for each page. */
  eachPage(position: number, visit: (entry: PageEntry) => void): void {
    const { view, entry, bytes } = this;
    const start = position - this.base;
    const end = start + this.lengthOf(position);
    entry.slot = view.getUint32(start + 8, true);
    for (let at = start + UNIT_BYTES; at < end; at += UNIT_BYTES) {
      entry.volumeId = view.getUint32(at, true);
      entry.page = view.getUint32(at + 4, true) + bytes[at + 8] * 2 ** 32;
      entry.valid = bytes[at + 9];
      entry.lost = bytes[at + 10];
      entry.slot += bytes[at + 11] & MAX_SLOT_GAP;
      entry.dirty = bytes[at + 11] > MAX_SLOT_GAP;
      entry.crc = view.getUint32(at + 12, true);
      visit(entry);
    }
  }

  /** Of a record of zeroes, or of pages that are gone. */
  rangeOf(position: number): RangeEntry {
    const { view, bytes } = this;
    const at = position - this.base;
    const volumeId = view.getUint32(at + 8, true);
    if (this.typeOf(position) === Type.Gone) {
      const firstPage = view.getUint32(at + 12, true) + bytes[at + 6] * 2 ** 32;
      return { volumeId, firstPage, endPage: firstPage + bytes[at + 7], kind: 0 };
    }
    const [firstPage, endPage] = [view.getFloat64(at + 16, true), view.getFloat64(at + 24, true)];
    return { volumeId, firstPage, endPage, kind: view.getUint16(at + 6, true) };
  }
}
