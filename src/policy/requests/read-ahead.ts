/** Decides how much more than a miss to fetch: ahead of a sequential run, or else around the miss. */
import type { ArrayGeometry } from '../../block/geometry.js';
import { PAGE_BYTES, pageAfter, pageAt, pageKey, volumeIndexOf } from '../../block/page.js';
import type { RequestShape } from '../contract/policy.js';
import { ReadAround, type ReadCosts } from './read-around.js';
import { MAX_READ_AHEAD_BYTES } from './settings.js';
import type { Streams } from './streams.js';

/** From this length on, reads are taken for a run that will go on. */
const RUN_PAGES = 64;
const RUN_REQUESTS = 4;
/** A run is read ahead to a multiple of this, so that a disk gives all of a chunk at one visit. */
const STEP_PAGES = 128;
/** What is fetched past a run's end is lost, so the window is a share of the run so far. */
const WINDOW_SHARE = 1 / 32;
/** Where other fetches take the heads away in between, each of the run's costs a seek, and a larger window pays. */
const INTERRUPTED_WINDOW_SHARE = 1 / 2;
/** An interrupted run is read ahead if it has this chance to double. */
const INTERRUPTED_CHANCE = 0.4;
/** One that has the heads to itself saves no seek. It must be likely to get so long that the loss at its end is slight. */
const LONG_RUN_BYTES = 8 * 1024 * 1024;
const LONG_RUN_CHANCE = 0.5;
const WINDOW_SHARE_OF_CACHE = 1 / 16;
const MAX_WINDOW_PAGES = MAX_READ_AHEAD_BYTES / PAGE_BYTES - STEP_PAGES;
/** A window this large is renewed before it is used up, so that the host does not wait for it. */
const EARLY_WINDOW_PAGES = 512;
/** A window ends where this many pages in a row are cached. */
const ISLAND_PAGES = 32;

export interface KeyRange {
  readonly firstKey: number;
  readonly endKey: number;
}

/** A host's read that missed, or that would have but for an earlier fetch. */
export interface NewRead {
  readonly asked: KeyRange;
  /** From its first missing page to its last. */
  readonly missing: KeyRange | undefined;
  readonly shape: Readonly<RequestShape>;
  /** Those of its volume, which have just heard it. */
  readonly streams: Streams;
  readonly volume: { readonly sizeBytes: number; readonly geometry?: ArrayGeometry };
}

export class ReadAhead {
  private readonly around: ReadAround;
  private lastFetchedRun = -1;

  constructor(
    private readonly cachePages: number,
    private readonly has: (key: number) => boolean,
  ) {
    this.around = new ReadAround(cachePages);
  }

  forgetVolume(volumeIndex: number): void {
    this.around.forgetVolume(volumeIndex);
  }

  /** `blockBytes` fixes the size of the aligned block that a miss is widened to. */
  plan(read: NewRead, blockBytes: number | 'auto'): KeyRange | undefined {
    const { asked, missing, streams } = read;
    let plan: KeyRange | undefined;
    if (blockBytes !== 'auto') {
      plan = missing && this.widened(read, missing, pageAt(blockBytes));
    } else if (this.willGoOn(read)) {
      plan = this.aheadOfRun(read);
    } else {
      const shift = pageAt(read.volume.geometry?.offsetBytes ?? 0);
      const blockPages = this.around.hear(
        asked.firstKey + shift,
        asked.endKey + shift,
        missing !== undefined,
        costsOf(read),
      );
      plan = missing && this.widened(read, missing, blockPages);
    }
    if (plan) this.lastFetchedRun = streams.run;
    return plan;
  }

  private willGoOn({ streams, shape }: NewRead): boolean {
    if (streams.runRequests < RUN_REQUESTS || shape.runPages < RUN_PAGES) return false;
    if (streams.run === this.lastFetchedRun) return streams.chanceToReach(LONG_RUN_BYTES, true) >= LONG_RUN_CHANCE;
    return streams.chanceToReach(2 * streams.runBytes, false) >= INTERRUPTED_CHANCE;
  }

  private widened(read: NewRead, missing: KeyRange, blockPages: number): KeyRange {
    let firstKey = boundaryAtOrBelow(read, missing.firstKey, blockPages);
    let endKey = boundaryAtOrAbove(read, missing.endKey, blockPages);
    // A miss that straddles a boundary takes both blocks, unless that is more than a fetch may be.
    if (endKey - missing.endKey + missing.firstKey - firstKey > MAX_WINDOW_PAGES + STEP_PAGES) {
      firstKey = missing.firstKey;
    }
    while (firstKey < missing.firstKey && this.has(firstKey)) firstKey++;
    while (endKey > missing.endKey && this.has(endKey - 1)) endKey--;
    return { firstKey, endKey };
  }

  private aheadOfRun(read: NewRead): KeyRange | undefined {
    const share = read.streams.run === this.lastFetchedRun ? WINDOW_SHARE : INTERRUPTED_WINDOW_SHARE;
    const mostPages = Math.min(MAX_WINDOW_PAGES, this.cachePages * WINDOW_SHARE_OF_CACHE);
    const windowPages = Math.floor(Math.min(read.shape.runPages * share, mostPages));
    const start = read.missing ?? this.endOfWindow(read, windowPages);
    if (start === undefined) return undefined;
    const stepPages = Math.min(STEP_PAGES, 2 ** Math.floor(Math.log2(Math.max(1, 4 * mostPages))));
    const limit = boundaryAtOrAbove(read, start.endKey + Math.max(1, windowPages - stepPages / 2), stepPages);
    let { endKey } = start;
    for (let key = endKey; key < limit && key < endKey + ISLAND_PAGES; key++) if (!this.has(key)) endKey = key + 1;
    return start.firstKey < endKey ? { firstKey: start.firstKey, endKey } : undefined;
  }

  /** The empty range where the pages that were read ahead end, if the run is about to get there. */
  private endOfWindow({ asked }: NewRead, windowPages: number): KeyRange | undefined {
    const nearKey = asked.endKey + Math.floor(windowPages / 4);
    if (windowPages < EARLY_WINDOW_PAGES || this.has(nearKey)) return undefined;
    let key = asked.endKey;
    while (this.has(key)) key++;
    return { firstKey: key, endKey: key };
  }
}

function costsOf({ shape, volume: { geometry } }: NewRead): ReadCosts {
  const chunkPages = geometry ? pageAfter(geometry.chunkBytes) : Number.MAX_SAFE_INTEGER;
  return { missMs: shape.missMs, pageMs: shape.pageMs, chunkPages, disks: (geometry?.dataDisks ?? 0) + 1 };
}

/** Boundaries are those of the array, which a partition shifts, and the volume's own two ends. */
function boundaryAtOrBelow({ asked, volume }: NewRead, key: number, blockPages: number): number {
  const volumeKey = pageKey(volumeIndexOf(asked.firstKey), 0);
  const arrayPage = key - volumeKey + pageAt(volume.geometry?.offsetBytes ?? 0);
  return Math.max(volumeKey, key - (arrayPage % blockPages));
}

function boundaryAtOrAbove(read: NewRead, key: number, blockPages: number): number {
  const volumeEnd = pageKey(volumeIndexOf(read.asked.firstKey), pageAfter(read.volume.sizeBytes));
  return Math.min(volumeEnd, boundaryAtOrBelow(read, key + blockPages - 1, blockPages));
}
