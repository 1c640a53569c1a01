/** Masks of a page's eight 512-byte sectors. */
import { PAGE_BYTES } from './page.js';

export const SECTOR_BYTES = 512;
export const ALL_SECTORS = 0xff;

/** The sectors from one byte of a page up to another. */
export function sectorMask(fromByte: number, toByte: number): number {
  return (1 << (toByte / SECTOR_BYTES)) - (1 << (fromByte / SECTOR_BYTES));
}

export function maskBytes(mask: number): number {
  let bytes = 0;
  for (let rest = mask; rest !== 0; rest &= rest - 1) bytes += SECTOR_BYTES;
  return bytes;
}

/** Visits each stretch of set sectors, in bytes from the page's start. */
export function eachStretch(mask: number, visit: (fromByte: number, toByte: number) => void): void {
  let from = -1;
  for (let at = 0; at <= PAGE_BYTES; at += SECTOR_BYTES) {
    const set = (mask >> (at / SECTOR_BYTES)) & 1;
    if (set && from < 0) from = at;
    if (set || from < 0) continue;
    visit(from, at);
    from = -1;
  }
}
