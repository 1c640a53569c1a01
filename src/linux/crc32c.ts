import { native } from './native.js';

/** CRC32C, unsigned. Pass the checksum of what came before to continue it. */
export function crc32c(data: Uint8Array, previous = 0): number {
  return native().crc32c(data, previous) >>> 0;
}

/** Whether each of these whole pages has its checksum. */
export function pagesMatch(pages: Uint8Array, checksums: Uint32Array): boolean {
  return native().crc32cMatchPages(pages, checksums);
}
