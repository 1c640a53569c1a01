import { allocateAligned } from './aligned.js';
import { native } from './native.js';
import { PAGE_BYTES } from '../block/page.js';

/** Lends aligned buffers in powers of two of a page, and keeps a bounded number of bytes for the next borrower. */
export class Scratch {
  private readonly spare: Uint8Array[][] = [];
  private spareBytes = 0;

  constructor(private readonly keepBytes: number) {}

  /** Its content is whatever the last borrower left. It may be longer than asked for. */
  take(pages = 1): Uint8Array {
    const order = orderOf(pages);
    const buffer = this.spare[order]?.pop();
    if (!buffer) return new Uint8Array(allocateAligned(2 ** order * PAGE_BYTES).buffer);
    this.spareBytes -= buffer.length;
    return buffer;
  }

  give(buffer: Uint8Array): void {
    // The garbage collector would take its time, and the process would outgrow the memory that it says it needs.
    if (this.spareBytes + buffer.length > this.keepBytes) return void native().releaseMemory(buffer);
    this.spareBytes += buffer.length;
    (this.spare[orderOf(buffer.length / PAGE_BYTES)] ??= []).push(buffer);
  }
}

function orderOf(pages: number): number {
  return 32 - Math.clz32(pages - 1);
}

/** A view of part of a buffer. A `Buffer`'s own `subarray` costs several times as much. */
export function slice(bytes: Uint8Array, fromByte: number, toByte: number): Uint8Array {
  if (fromByte === 0 && toByte === bytes.length) return bytes;
  return new Uint8Array(bytes.buffer, bytes.byteOffset + fromByte, toByte - fromByte);
}
