import { PAGE_BYTES } from './page.js';
import { ALL_SECTORS, eachStretch, maskBytes } from './sectors.js';

export interface ByteRange {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** Ranges are merged, ascending, and cut off after the first thousand; `bytes` counts them all. */
export interface VolumeRanges {
  readonly volume: string;
  readonly bytes: number;
  readonly ranges: readonly ByteRange[];
}

const MAX_RANGES = 1000;
const MAX_PAGES = 2 ** 20;

/** Gathers sectors of pages, in any order, into byte ranges for a report. */
export class RangeList {
  bytes = 0;
  private readonly pages: [page: number, mask: number, count?: number][] = [];

  constructor(private readonly maxRanges = MAX_RANGES) {}

  add(page: number, mask: number): this {
    this.bytes += maskBytes(mask);
    if (mask !== 0 && (this.pages.length < MAX_PAGES || this.maxRanges === Infinity)) this.pages.push([page, mask]);
    return this;
  }

  /** Whole pages, however many. */
  addPages(firstPage: number, count: number): this {
    this.bytes += count * PAGE_BYTES;
    this.pages.push([firstPage, ALL_SECTORS, count]);
    return this;
  }

  ranges(): ByteRange[] {
    const ranges: { offsetBytes: number; lengthBytes: number }[] = [];
    for (const [page, mask, count = 1] of this.pages.sort(([a], [b]) => a - b)) {
      eachStretch(mask, (from, to) => {
        const [offsetBytes, last] = [page * PAGE_BYTES + from, ranges.at(-1)];
        const endBytes = (page + count - 1) * PAGE_BYTES + to;
        if (!last || last.offsetBytes + last.lengthBytes < offsetBytes)
          ranges.push({ offsetBytes, lengthBytes: endBytes - offsetBytes });
        else last.lengthBytes = Math.max(last.lengthBytes, endBytes - last.offsetBytes);
      });
      if (ranges.length > this.maxRanges) return ranges.slice(0, this.maxRanges);
    }
    return ranges;
  }

  /** As a list of one, or of none if there is nothing to report. */
  report(volume: string): VolumeRanges[] {
    return this.bytes === 0 ? [] : [{ volume, bytes: this.bytes, ranges: this.ranges() }];
  }
}
