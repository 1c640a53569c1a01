import { HibachiError } from '../base/errors.js';
import { PAGE_BYTES } from '../block/page.js';
import { availableMemory } from '../linux/process.js';
import { formatSize } from '../base/units.js';
import { Engine } from '../engine/engine.js';

const DEFAULT_SHARE = 1 / 4;
/** Enough for a command that only drains or changes records. */
export const MAINTENANCE_DRAM_BYTES = 2 ** 20;

/** The size of the DRAM tier: the one asked for, or the default. Refuses a cache that would not fit in memory. */
export function settleDram(cacheBytes: number, wantedBytes?: number, memory = availableMemory()): number {
  const bytes = wantedBytes ?? Math.min(memory.bytes * DEFAULT_SHARE, cacheBytes);
  const dramBytes = Math.max(1, Math.floor(bytes / PAGE_BYTES)) * PAGE_BYTES;
  const neededBytes = Engine.memoryNeeded(cacheBytes, dramBytes);
  if (neededBytes <= memory.bytes) return dramBytes;
  const more = memory.limitedBy === 'cgroup' ? "raise the cgroup's memory limit" : 'free some memory';
  const tablesFit = Engine.memoryNeeded(cacheBytes, PAGE_BYTES) <= memory.bytes;
  throw new HibachiError(
    `a cache of ${formatSize(cacheBytes)} with ${formatSize(dramBytes)} of DRAM needs ${formatSize(neededBytes)} of ` +
      `memory, and this ${memory.limitedBy} has ${formatSize(memory.bytes)} available: ${more}, or ` +
      (tablesFit ? 'give a smaller --dram' : 'use a smaller cache'),
  );
}
