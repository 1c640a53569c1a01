/** The hot pages of a volume, as runs of (first page: 6 bytes, pages: 2 bytes), and reading them back in. */
import { sleep } from '../../base/clock.js';
import { PAGE_BYTES, pageOf, volumeIndexOf } from '../../block/page.js';
import { DRAM, NO_ENTRY } from '../../policy/contract/policy.js';
import type { Cache } from '../memory/placement.js';
import { Reader } from '../requests/reader.js';
import { part } from '../../linux/scratch.js';
import type { Service } from './service.js';

const RUN_BYTES = 8;
const MAX_RUN_PAGES = 256;
/** While hosts are busy, warming takes at most a fifth of the array's time. */
const BUSY_PAUSE_FACTOR = 4;

/** Sorting this many takes a few milliseconds. Sorting all of DRAM's pages at once would hold requests up. */
const PAGES_PER_SORT = 32768;

/** By volume index, the pages in DRAM, as many as fit in `budgetBytes`. */
export async function listHotPages(cache: Cache, budgetBytes: number): Promise<Map<number, Buffer>> {
  const keys = new Float64Array(Math.min(PAGES_PER_SORT, cache.clean.frames.count));
  const pieces = new Map<number, Buffer[]>();
  let [count, leftBytes] = [0, budgetBytes];
  const listRuns = (): void => {
    const sorted = keys.subarray(0, count).sort();
    const runs = Buffer.alloc(count * RUN_BYTES);
    for (let first = 0, at = 0; first < count && leftBytes >= RUN_BYTES;) {
      const [index, start] = [volumeIndexOf(sorted[first]), at];
      for (; first < count && volumeIndexOf(sorted[first]) === index && leftBytes >= RUN_BYTES; at += RUN_BYTES) {
        let pages = 1;
        while (pages < MAX_RUN_PAGES && sorted[first + pages] === sorted[first] + pages) pages++;
        runs.writeUIntLE(pageOf(sorted[first]), at, 6);
        runs.writeUInt16LE(pages, at + 6);
        first += pages;
        leftBytes -= RUN_BYTES;
      }
      pieces.set(index, [...(pieces.get(index) ?? []), runs.subarray(start, at)]);
    }
    count = 0;
  };
  await cache.eachBoundEntry((entry) => {
    if (leftBytes < RUN_BYTES || cache.policy.tierOf(entry) !== DRAM) return;
    keys[count++] = cache.policy.keyOf(entry);
    if (count === keys.length) listRuns();
  });
  listRuns();
  return new Map([...pieces].map(([index, list]) => [index, Buffer.concat(list)]));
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
