/**
 * Pages and their keys. Page numbers pass 2^32, so only arithmetic touches them: bit operators would cut them short.
 */

export const PAGE_BYTES = 4096;

/** A volume holds at most 2^40 pages, which is 4 PiB. */
export const PAGES_PER_VOLUME = 2 ** 40;

/** Keys stay below 2^52. Neighbouring pages of one volume have neighbouring keys. */
export const MAX_VOLUME_INDEXES = 2 ** 12;

/** Names a page among all volumes (or all devices of a trace). */
export function pageKey(volumeIndex: number, page: number): number {
  return volumeIndex * PAGES_PER_VOLUME + page;
}

export function volumeIndexOf(key: number): number {
  return Math.floor(key / PAGES_PER_VOLUME);
}

export function pageOf(key: number): number {
  return key - volumeIndexOf(key) * PAGES_PER_VOLUME;
}

/** The page that holds this byte. */
export function pageAt(offsetBytes: number): number {
  return Math.floor(offsetBytes / PAGE_BYTES);
}

/** One past the last page of a range that ends before this byte. */
export function pageAfter(endBytes: number): number {
  return Math.ceil(endBytes / PAGE_BYTES);
}

/** Work on this many pages takes a few milliseconds, after which requests get their turn. */
export const PAGES_PER_TURN = 8192;
