/** The hot pages of a volume, as runs of (first page: 6 bytes, pages: 2 bytes), and reading them back in. */
import { sleep } from '../block/clock.js';
import { PAGE_BYTES, pageOf, volumeIndexOf } from '../block/page.js';
import { DRAM, NO_ENTRY } from '../policy/policy.js';
import type { Cache } from './cache.js';
import { Reader } from './reader.js';
import { part } from './scratch.js';
import type { Service } from './service.js';

const RUN_BYTES = 8;
const MAX_RUN_PAGES = 256;
/** While hosts are busy, warming takes at most a fifth of the array's time. */
const BUSY_PAUSE_FACTOR = 4;

/** By volume index, the pages in DRAM, as many as fit in `budgetBytes`. */
export async function listHotPages(cache: Cache, budgetBytes: number): Promise<Map<number, Buffer>> {
  const keys = new Float64Array(cache.clean.frames.count);
  let count = 0;
  await cache.eachBoundEntry((entry) => {
    if (count < keys.length && cache.policy.tierOf(entry) === DRAM) keys[count++] = cache.policy.keyOf(entry);
  });
  const sorted = keys.subarray(0, count).sort();
  const runs = Buffer.alloc(Math.min(count, Math.max(0, Math.floor(budgetBytes / RUN_BYTES))) * RUN_BYTES);
  const starts = new Map<number, number>();
  let at = 0;
  for (let first = 0; first < count && at < runs.length; at += RUN_BYTES) {
    let pages = 1;
    while (pages < MAX_RUN_PAGES && sorted[first + pages] === sorted[first] + pages) pages++;
    if (!starts.has(volumeIndexOf(sorted[first]))) starts.set(volumeIndexOf(sorted[first]), at);
    runs.writeUIntLE(pageOf(sorted[first]), at, 6);
    runs.writeUInt16LE(pages, at + 6);
    first += pages;
  }
  const ends = [...starts.values(), at].slice(1);
  return new Map([...starts].map(([index, start], place) => [index, runs.subarray(start, ends[place])]));
}

/** Reads the listed pages from the array, one run at a time, until the cache has no free room. */
export async function warmUp(cache: Cache, { volume, array, device }: Service, list: Buffer): Promise<void> {
  const { clock, policy } = cache;
  const reader = new Reader(cache, volume, array);
  const bytes = cache.scratch.take(MAX_RUN_PAGES);
  const isWanted = (): boolean => !device.closed && policy === cache.policy && volume.settings.mode !== 'pass-through';
  for (let at = 0; at + RUN_BYTES <= list.length && isWanted(); at += RUN_BYTES) {
    const firstPage = list.readUIntLE(at, 6);
    const wanted = Math.min(list.readUInt16LE(at + 6), MAX_RUN_PAGES);
    if ((firstPage + wanted) * PAGE_BYTES > device.info.sizeBytes) return;
    let pages = 0;
    for (const firstKey = volume.firstKey + firstPage; pages < wanted; pages++) {
      if (policy.find(firstKey + pages) === NO_ENTRY && policy.restoreClean(firstKey + pages) === NO_ENTRY) break;
    }
    const [startMs, requests] = [clock.nowMs(), cache.requests];
    await reader.read(firstPage * PAGE_BYTES, part(bytes, 0, pages * PAGE_BYTES), false);
    if (pages < wanted) return;
    await sleep(clock, requests === cache.requests ? 0 : Math.min(1000, BUSY_PAUSE_FACTOR * (clock.nowMs() - startMs)));
  }
}
