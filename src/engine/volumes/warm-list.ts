/** The hot pages of a volume, as runs of (first page: 6 bytes, pages: 2 bytes), and reading them back in. */
import { type Clock, sleep } from '../../base/clock.js';
import { PAGE_BYTES, pageOf, volumeIndexOf } from '../../block/page.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import type { Catalog, StoreVolume } from '../../store/store.js';
import type { Placement } from '../memory/placement.js';
import { MODES } from '../requests/writer.js';
import type { Service } from './service.js';
import type { Volume } from './volume.js';

const RUN_BYTES = 8;
const MAX_RUN_PAGES = 256;
const MAX_CLEAN_LIST_BYTES = 32 * 2 ** 20;
export const NO_LIST: Buffer = Buffer.alloc(0);
/** Lists are stored once hosts have been quiet for this long, and then no sooner than their cost allows. */
const QUIET_MS = 3000;
const STORED_BYTES_PER_MS = 64;
const LISTING_PAUSE_FACTOR = 100;
/** The catalog is saved often while hosts write, and carries no longer list along. */
const MAX_CARRIED_BYTES = 16 * 1024;
/** While hosts are busy, warming takes at most a fifth of the array's time. */
const BUSY_PAUSE_FACTOR = 4;

/** Sorting this many takes a few milliseconds. Sorting all of DRAM's pages at once would hold requests up. */
const PAGES_PER_SORT = 32768;

/** By volume index, the pages in DRAM, as many as fit in `budgetBytes`. */
export function listHotPages(placement: Placement, budgetBytes: number): Promise<Map<number, Buffer>> {
  return listPages((visit) => placement.eachInDram(visit), placement.dramPages, budgetBytes);
}

/** A volume's clean pages in the store. */
export async function listCleanPages(pages: StoreVolume): Promise<Buffer> {
  const lists = await listPages((visit) => pages.eachClean(visit), pages.cleanPages, MAX_CLEAN_LIST_BYTES);
  return lists.get(pages.index) ?? NO_LIST;
}

async function listPages(
  each: (visit: (key: number) => void) => Promise<void>,
  mostPages: number,
  budgetBytes: number,
): Promise<Map<number, Buffer>> {
  const keys = new Float64Array(Math.min(PAGES_PER_SORT, mostPages));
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
  await each((key) => {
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

/** Stores the lists whenever hosts fall quiet, so that a crash does not forget what was in DRAM. */
export class WarmListKeeper {
  private requests = 0;
  private listedMisses = 0;
  private notBeforeMs = 0;

  constructor(
    private readonly placement: Placement,
    private readonly catalog: Catalog,
    private readonly clock: Clock,
  ) {}

  /** Call it now and then, one call at a time. */
  async look(volumes: readonly Volume[]): Promise<void> {
    const { placement, catalog, clock } = this;
    const requests = volumes.reduce((sum, { counters }) => sum + counters.hostRequests, 0);
    const startMs = clock.nowMs();
    if (requests !== this.requests) {
      [this.requests, this.notBeforeMs] = [requests, Math.max(this.notBeforeMs, startMs + QUIET_MS)];
      for (const { record } of volumes.filter(({ record }) => record.warmList.length > MAX_CARRIED_BYTES)) {
        [record.warmList, this.listedMisses] = [NO_LIST, -1];
      }
    }
    const { pageReads, dramReadHits } = placement.counters();
    if (startMs < this.notBeforeMs || pageReads - dramReadHits === this.listedMisses) return;
    this.listedMisses = pageReads - dramReadHits;
    const lists = await listHotPages(placement, catalog.spareBytes);
    for (const { pages, record } of volumes) record.warmList = lists.get(pages.index) ?? NO_LIST;
    const bytes = volumes.reduce((sum, { record }) => sum + record.warmList.length, 0);
    this.notBeforeMs =
      startMs + Math.max(bytes / STORED_BYTES_PER_MS, LISTING_PAUSE_FACTOR * (clock.nowMs() - startMs));
    await catalog.save();
  }
}
