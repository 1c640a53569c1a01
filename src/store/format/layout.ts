import { HibachiError } from '../../base/errors.js';
import { PAGE_BYTES } from '../../block/page.js';
import { formatSize } from '../../base/units.js';

export const HEADER_BYTES = 64;

/** A copy is a superblock page and the records after it. Its size is a power of two in this range. */
export const MIN_COPY_BYTES = 128 * 2 ** 10;
export const MAX_COPY_BYTES = 16 * 2 ** 20;

const MIN_SLOTS = 8;
export const MIN_CACHE_BYTES = 2 * MIN_COPY_BYTES + (2 + MIN_SLOTS) * PAGE_BYTES;
export const MAX_CACHE_BYTES = 4 * 2 ** 40;

/** In order on the device: copy 0, copy 1, the page of commit marks, the headers, the slots. */
export interface Layout {
  readonly sizeBytes: number;
  readonly copyBytes: number;
  readonly marksOffset: number;
  readonly headersOffset: number;
  readonly slotsOffset: number;
  readonly slotCount: number;
}

/** Throws unless a cache can have this size. */
export function checkCacheSize(deviceBytes: number): void {
  if (deviceBytes < MIN_CACHE_BYTES || deviceBytes > MAX_CACHE_BYTES) {
    const range = `${formatSize(MIN_CACHE_BYTES)} to ${formatSize(MAX_CACHE_BYTES)}`;
    throw new HibachiError(`a cache holds ${range}, and this one would be ${formatSize(deviceBytes)}`);
  }
}

/** How many pages a new cache of this size holds. */
export function pagesOfCache(deviceBytes: number): number {
  return planLayout(deviceBytes).slotCount;
}

/** The layout that a new cache of this size gets. */
export function planLayout(deviceBytes: number): Layout {
  checkCacheSize(deviceBytes);
  const floorBytes = deviceBytes < 8 * 2 ** 20 ? MIN_COPY_BYTES : 2 * MIN_COPY_BYTES;
  const copyBytes = Math.min(MAX_COPY_BYTES, Math.max(floorBytes, 2 ** Math.floor(Math.log2(deviceBytes / 128))));
  return layoutOf(deviceBytes - (deviceBytes % PAGE_BYTES), copyBytes);
}

export function layoutOf(sizeBytes: number, copyBytes: number): Layout {
  const marksOffset = 2 * copyBytes;
  const headersOffset = marksOffset + PAGE_BYTES;
  const pages = (sizeBytes - headersOffset) / PAGE_BYTES;
  const headerPages = Math.ceil(pages / (1 + PAGE_BYTES / HEADER_BYTES));
  const slotsOffset = headersOffset + headerPages * PAGE_BYTES;
  return { sizeBytes, copyBytes, marksOffset, headersOffset, slotsOffset, slotCount: pages - headerPages };
}

export function headerOffset(layout: Layout, slot: number): number {
  return layout.headersOffset + slot * HEADER_BYTES;
}

export function slotOffset(layout: Layout, slot: number): number {
  return layout.slotsOffset + slot * PAGE_BYTES;
}
