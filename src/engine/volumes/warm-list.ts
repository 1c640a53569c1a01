/** The hot pages of a volume, as runs of (first page: 6 bytes, pages: 2 bytes), and reading them back in. */
import { type Clock, sleep } from '../../base/clock.js';
import { PAGE_BYTES, pageOf, volumeIndexOf } from '../../block/page.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import type { Placement } from '../memory/placement.js';
import { MODES } from '../requests/writer.js';
import type { Service } from './service.js';
import type { Volume } from './volume.js';

const RUN_BYTES = 8;
const MAX_RUN_PAGES = 256;
/** While hosts are busy, warming takes at most a fifth of the array's time. */
const BUSY_PAUSE_FACTOR = 4;

/** Sorting this many takes a few milliseconds. Sorting all of DRAM's pages at once would hold requests up. */
const PAGES_PER_SORT = 32768;

/** By volume index, the pages in DRAM, as many as fit in `budgetBytes`. */
export async function listHotPages(placement: Placement, budgetBytes: number): Promise<Map<number, Buffer>> {
  const keys = new Float64Array(Math.min(PAGES_PER_SORT, placement.dramPages));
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
  await placement.eachInDram((key) => {
    if (leftBytes < RUN_BYTES) return;
    keys[count++] = key;
    if (count === keys.length) listRuns();
  });
  listRuns();
  return new Map([...pieces].map(([index, list]) => [index, Buffer.concat(list)]));
}

/** Reads the listed pages from the array, one run at a time, until the cache has no free room. */
export async function warmUp(
  placement: Placement,
  clock: Clock,
  volume: Volume,
  service: Service,
  list: Buffer,
): Promise<void> {
  const { policy } = placement;
  const { counters } = volume;
  const isWanted = (): boolean =>
    !service.hidden && policy === placement.policy && MODES[volume.settings.mode].keepsReads;
  for (let at = 0; at + RUN_BYTES <= list.length && isWanted(); at += RUN_BYTES) {
    const firstPage = list.readUIntLE(at, 6);
    const wanted = Math.min(list.readUInt16LE(at + 6), MAX_RUN_PAGES);
    if ((firstPage + wanted) * PAGE_BYTES > service.device.info.sizeBytes) return;
    const firstKey = volume.pages.firstKey + firstPage;
    let pages = 0;
    while (pages < wanted && placement.restoreClean(firstKey + pages) !== NO_ENTRY) pages++;
    const [startMs, requests] = [clock.nowMs(), counters.hostRequests];
    await service.fetcher.load(firstKey, firstKey + pages);
    if (pages < wanted) return;
    const pauseMs = Math.min(1000, BUSY_PAUSE_FACTOR * (clock.nowMs() - startMs));
    await sleep(clock, requests === counters.hostRequests ? 0 : pauseMs);
  }
}
