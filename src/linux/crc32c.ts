import { PAGE_BYTES } from '../block/page.js';
import { native } from './native.js';

/** CRC32C, unsigned. Pass the checksum of what came before to continue it. */
export function crc32c(data: Uint8Array, previous = 0): number {
  return native().crc32c(data, previous) >>> 0;
}

/** Puts the checksum of each of these whole pages into `checksums`, from `first` on. */
export function checksumPages(pages: Uint8Array, checksums: Uint32Array, first: number): void {
  if (pages.length === PAGE_BYTES) checksums[first] = crc32c(pages);
  else native().crc32cOfPages(pages, checksums.subarray(first, first + pages.length / PAGE_BYTES));
}

/** Whether each of these whole pages has its checksum. */
export function pagesMatch(pages: Uint8Array, checksums: Uint32Array): boolean {
  return native().crc32cMatchPages(pages, checksums);
}
