/** Which pages of an array make good witnesses, and reading them in few requests. */
import { mix32 } from '../../base/random.js';
import type { ReadableDevice } from '../../block/backing.js';
import type { Landmarks } from '../../block/landmarks.js';
import { PAGE_BYTES, pageAt } from '../../block/page.js';
import { allocateAligned } from '../../linux/aligned.js';
import { slice } from '../../linux/scratch.js';
import { Kind, sectorChecksums } from './witnesses.js';

/** From the start of a partition or volume: where ext4 and XFS record a mount, and where btrfs does. */
const SUPERBLOCK_PAGES = [0, 16];
/** After each of those: group descriptors, allocation headers and the root's inode. */
const FOLLOWING_PAGES = 3;
/** Pages this close together are one read, since the seek is the cost. */
const MAX_GAP_PAGES = 16;
const MAX_RUN_PAGES = 256;
const READS_AT_ONCE = 8;
/** With more bad pages than this, it is the device that is at fault. */
const MAX_UNREADABLE_PAGES = 32;

export interface Places {
  readonly kinds: Map<number, Kind>;
  /** The byte ranges that they were worked out from, such as a partition table. */
  readonly tables: readonly (readonly [offsetBytes: number, lengthBytes: number])[];
}

/** Where another user of the array would write: its two ends, and the start of each partition and logical volume. */
export function placesOf({ starts, tables }: Landmarks, sizeBytes: number, edgeBytes: number): Places {
  const pages = pageAt(sizeBytes);
  const edgePages = pageAt(edgeBytes);
  const kinds = new Map<number, Kind>();
  const add = (page: number, kind: Kind): void => {
    if (page >= 0 && page < pages) kinds.set(page, Math.min(kind, kinds.get(page) ?? kind) as Kind);
  };
  for (let page = 0; page < edgePages; page++) {
    add(page, SUPERBLOCK_PAGES.includes(page) ? Kind.VolumeStart : Kind.Edge);
    add(pages - 1 - page, Kind.Edge);
  }
  for (const start of starts) {
    for (const page of SUPERBLOCK_PAGES) {
      // A partition that does not start on a page has its superblock in the next one.
      const heads = start % PAGE_BYTES === 0 ? 1 : 2;
      for (let next = 0; next <= FOLLOWING_PAGES; next++) {
        add(pageAt(start) + page + next, next < heads ? Kind.VolumeStart : Kind.Landmark);
      }
    }
  }
  return { kinds, tables };
}

/** Pages from all over the array, which another disk is unlikely to share even if both are blank at their ends. */
export function scatteredPages(sizeBytes: number, count: number): number[] {
  const pages = pageAt(sizeBytes);
  const at = (index: number): number => Math.floor(((index + (mix32(index + 1) >>> 0) / 2 ** 32) / count) * pages);
  return pages === 0 ? [] : Array.from({ length: count }, (_, index) => at(index));
}

/** Pages in ascending runs, as `[firstPage, endPage]`, that may span short gaps. */
export function runsOf(pages: Iterable<number>): [firstPage: number, endPage: number][] {
  const runs: [number, number][] = [];
  for (const page of Float64Array.from(pages).sort()) {
    const last = runs.at(-1);
    if (last && page - last[1] <= MAX_GAP_PAGES && page - last[0] < MAX_RUN_PAGES) last[1] = page + 1;
    else runs.push([page, page + 1]);
  }
  return runs;
}

/** One look at an array that nothing is writing to. No page is read twice. */
export class Reading {
  /** By page, the checksums of its sectors. */
  readonly found = new Map<number, Uint32Array>();
  readonly unreadable = new Map<number, unknown>();

  constructor(private readonly device: ReadableDevice) {}

  /** Passes over a few bad pages, and those past the end. It rejects if most cannot be read. */
  async read(pages: Iterable<number>): Promise<void> {
    const endPage = pageAt(this.device.info.sizeBytes);
    const isNew = (page: number): boolean => page < endPage && !this.found.has(page) && !this.unreadable.has(page);
    const wanted = new Set([...pages].filter(isNew));
    const runs = runsOf(wanted).reverse();
    const work = async (): Promise<void> => {
      for (let run = runs.pop(); run; run = runs.pop()) await this.readRun(run[0], run[1], wanted);
    };
    await Promise.all(Array.from({ length: Math.min(runs.length, READS_AT_ONCE) }, work));
    if (this.unreadable.size > this.found.size) throw this.unreadable.values().next().value;
  }

  private async readRun(firstPage: number, endPage: number, wanted: ReadonlySet<number>): Promise<void> {
    const bytes = allocateAligned((endPage - firstPage) * PAGE_BYTES);
    const pages = Array.from({ length: endPage - firstPage }, (_, at) => firstPage + at).filter((at) => wanted.has(at));
    try {
      await this.device.read(firstPage * PAGE_BYTES, bytes);
    } catch (error) {
      if (this.unreadable.size >= MAX_UNREADABLE_PAGES) throw error;
      if (bytes.length === PAGE_BYTES) return void this.unreadable.set(firstPage, error);
      const middle = pages[Math.floor(pages.length / 2)];
      await this.readRun(firstPage, pages.findLast((page) => page < middle)! + 1, wanted);
      return this.readRun(middle, endPage, wanted);
    }
    for (const page of pages) {
      const at = (page - firstPage) * PAGE_BYTES;
      this.found.set(page, sectorChecksums(slice(bytes, at, at + PAGE_BYTES)));
    }
  }
}
