/**
 * A segment while it is filled in DRAM. Whole pages fill it from the end. Compressed ones fill it from the start, as
 * records: the key (8 bytes), the length (2 bytes) and the zstd frame, starting at a multiple of `UNIT_BYTES`.
 */
import { PAGE_BYTES } from '../../block/page.js';

export const UNIT_BYTES = 128;
export const RECORD_HEAD_BYTES = 10;
/** No record starts in a page's last unit. That unit's address stands for a whole page. */
export const WHOLE_PAGE_MARK = PAGE_BYTES - UNIT_BYTES;
export const NO_ROOM = -1;

function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** The length of the frame that follows, if the record at this place is the page's. */
export function frameBytesOf(bytes: Uint8Array, at: number, key: number): number | undefined {
  const view = viewOf(bytes);
  return view.getFloat64(at, true) === key ? view.getUint16(at + 8, true) : undefined;
}

export class Segment {
  /** Where the records end, and where the whole pages start. */
  recordsEnd = 0;
  private pagesStart: number;

  constructor(
    readonly bytes: Uint8Array,
    readonly place: number,
  ) {
    this.pagesStart = bytes.fill(0).length;
  }

  /** Gives the page's offset, or `NO_ROOM`. */
  addWhole(page: Uint8Array): number {
    if (this.pagesStart - PAGE_BYTES < this.recordsEnd) return NO_ROOM;
    this.bytes.set(page, (this.pagesStart -= PAGE_BYTES));
    return this.pagesStart;
  }

  /** Gives the record's offset, or `NO_ROOM`. If `aligned`, it lies within one page of the device. */
  addRecord(key: number, frame: Uint8Array, aligned: boolean): number {
    const length = RECORD_HEAD_BYTES + frame.length;
    let at = Math.ceil(this.recordsEnd / UNIT_BYTES) * UNIT_BYTES;
    const inPage = at % PAGE_BYTES;
    if (inPage === WHOLE_PAGE_MARK || (aligned && inPage + length > PAGE_BYTES)) at += PAGE_BYTES - inPage;
    if (at + length > this.pagesStart) return NO_ROOM;
    const view = viewOf(this.bytes);
    view.setFloat64(at, key, true);
    view.setUint16(at + 8, frame.length, true);
    this.bytes.set(frame, at + RECORD_HEAD_BYTES);
    this.recordsEnd = at + length;
    return at;
  }
}
