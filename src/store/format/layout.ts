import { HibachiError } from '../../base/errors.js';
import { PAGE_BYTES } from '../../block/page.js';
import { formatSize } from '../../base/units.js';

/** A copy is a superblock page and the records after it. Its size is a power of two in this range. */
export const MIN_COPY_BYTES = 128 * 2 ** 10;
export const MAX_COPY_BYTES = 16 * 2 ** 20;

const MIN_SLOTS = 8;
export const MIN_CACHE_BYTES = 2 * MIN_COPY_BYTES + (2 + MIN_SLOTS) * PAGE_BYTES;
export const MAX_CACHE_BYTES = 4 * 2 ** 40;

/** A page of journal for this many slots, half of it in each ring, always holds a lap of the checkpoint. */
const SLOTS_PER_JOURNAL_PAGE = 64;

/** The journal's two rings, one after the other on the device. */
export interface Rings {
  /** The position of the journal that lies at the start of each. */
  readonly firstPosition: number;
  readonly offset: number;
  /** Of each. */
  readonly lengthBytes: number;
}

/** As formatted. In order on the device: copy 0, copy 1, the rings, the slots. */
export interface Layout {
  readonly sizeBytes: number;
  readonly copyBytes: number;
  readonly rings: Rings;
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
  const offset = 2 * copyBytes;
  const pages = (sizeBytes - offset) / PAGE_BYTES;
  const journalPages = 1 + Math.ceil((pages - 1) / (1 + SLOTS_PER_JOURNAL_PAGE));
  const rings = { firstPosition: 0, offset, lengthBytes: Math.floor(journalPages / 2) * PAGE_BYTES };
  return {
    sizeBytes,
    copyBytes,
    rings,
    slotsOffset: offset + journalPages * PAGE_BYTES,
    slotCount: pages - journalPages,
  };
}

/** The length of each ring for a cache that has grown to this many slots. */
export function ringBytesFor(slotCount: number): number {
  return (Math.ceil(slotCount / SLOTS_PER_JOURNAL_PAGE / 2) + 1) * PAGE_BYTES;
}

/** All of a device that a cache can use. */
export function usableBytes(deviceBytes: number): number {
  return Math.min(MAX_CACHE_BYTES, deviceBytes - (deviceBytes % PAGE_BYTES));
}

/** The new room must hold the larger rings, and a slot. */
export function canGrow(layout: Layout, oldBytes: number, newBytes: number): boolean {
  return newBytes > oldBytes && newBytes - oldBytes > 2 * ringBytesFor(slotAt(layout, newBytes));
}

/** Throws unless a cache can grow from the one size to the other. */
export function checkGrowth(layout: Layout, oldBytes: number, newBytes: number): void {
  checkCacheSize(newBytes);
  if (canGrow(layout, oldBytes, newBytes)) return;
  const leastBytes = oldBytes + Math.ceil(oldBytes / PAGE_BYTES / (SLOTS_PER_JOURNAL_PAGE - 1) + 6) * PAGE_BYTES;
  const cause =
    newBytes < oldBytes
      ? 'a cache cannot shrink: "hibachi replace" moves it to a smaller device'
      : `it must grow to at least ${leastBytes} bytes, to hold its larger journal`;
  throw new HibachiError(`the cache has ${formatSize(oldBytes)} and would have ${formatSize(newBytes)}, but ${cause}`);
}

export function slotOffset(layout: Layout, slot: number): number {
  return layout.slotsOffset + slot * PAGE_BYTES;
}

/** It is negative for an offset before the slots. */
export function slotAt(layout: Layout, offset: number): number {
  return (offset - layout.slotsOffset) / PAGE_BYTES;
}
