import { isNbdUri, MAX_UNFLUSHED_BYTES } from '../backing/nbd-backing.js';
import { HibachiError } from '../base/errors.js';
import { PAGE_BYTES } from '../block/page.js';
import { availableMemory } from '../linux/process.js';
import { formatSize } from '../base/units.js';
import { Engine, RUNTIME_BYTES } from '../engine/engine.js';

const DEFAULT_SHARE = 1 / 4;
/** Enough for a command that only drains or changes records. */
export const MAINTENANCE_DRAM_BYTES = 2 ** 20;

/** What is free, and what the runtime has taken already, since that counts towards a cache's need. */
export function memoryAtStart(): ReturnType<typeof availableMemory> {
  const memory = availableMemory();
  return { ...memory, bytes: memory.bytes + Math.min(process.memoryUsage.rss(), RUNTIME_BYTES) };
}

/**
 * The size of the DRAM tier: the one asked for, or the default. Refuses a cache that would not fit in memory together
 * with `hostBytes`, which is what hosts' requests may take.
 */
export function settleDram(cacheBytes: number, wantedBytes?: number, memory = memoryAtStart(), hostBytes = 0): number {
  const bytes = wantedBytes ?? Math.min(memory.bytes * DEFAULT_SHARE, cacheBytes);
  const dramBytes = Math.max(1, Math.floor(bytes / PAGE_BYTES)) * PAGE_BYTES;
  const neededBytes = memoryNeeded(cacheBytes, dramBytes, hostBytes);
  if (neededBytes <= memory.bytes) return dramBytes;
  const fits = (dram: number, hosts: number): boolean => memoryNeeded(cacheBytes, dram, hosts) <= memory.bytes;
  const more = memory.limitedBy === 'cgroup' ? "raise the cgroup's memory limit" : 'free some memory';
  let less = 'use a smaller cache';
  if (fits(PAGE_BYTES, hostBytes)) less = 'give a smaller --dram';
  else if (fits(PAGE_BYTES, 0))
    less = `lower the ${formatSize(hostBytes)} for hosts' requests: see the limits on memory and connections in --help`;
  throw new HibachiError(
    `a cache of ${formatSize(cacheBytes)} with ${formatSize(dramBytes)} of DRAM needs ${formatSize(neededBytes)} of ` +
      `memory, and this ${memory.limitedBy} has ${formatSize(memory.bytes)} available: ${more}, or ${less}`,
  );
}

/** What hosts' requests may take: in the front ends, and as the copies that NBD backings keep until a flush. */
export function requestMemory(volumes: readonly { readonly backing: string }[], frontEndBytes = 0): number {
  return frontEndBytes + MAX_UNFLUSHED_BYTES * volumes.filter(({ backing }) => isNbdUri(backing)).length;
}

/** At the peak. */
export function memoryNeeded(cacheBytes: number, dramBytes: number, hostBytes: number): number {
  return Engine.memoryNeeded(cacheBytes, dramBytes) + hostBytes;
}
