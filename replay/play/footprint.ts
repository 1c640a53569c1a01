import { PAGE_BYTES, pageAfter, pageAt } from '../../src/block/page.js';
import { mix32 } from '../../src/base/random.js';
import { READ, WRITE } from '../trace/trace.js';
import { PageSetBuilder } from './page-set.js';
import type { PlacedTrace } from './placement.js';

/** The target's pages that a replay touches, ascending. */
export interface Footprint {
  readonly readPages: Float64Array;
  /** Read or written. */
  readonly usedPages: Float64Array;
  /** A hash of `readPages`, by which a later run knows a prefill as made for its own reads. */
  readonly prefillSeed: number;
  readonly firstWriteBytes: number | undefined;
}

export async function findFootprint(trace: PlacedTrace, afterBatch: () => void): Promise<Footprint> {
  const [read, used] = [new PageSetBuilder(), new PageSetBuilder()];
  let firstWriteBytes: number | undefined;
  for await (const { count, kinds, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      if (kinds[index] > WRITE) continue;
      const [first, end] = [pageAt(offsetsBytes[index]), pageAfter(offsetsBytes[index] + lengthsBytes[index])];
      used.addRange(first, end);
      if (kinds[index] === READ) read.addRange(first, end);
      else firstWriteBytes ??= offsetsBytes[index];
    }
    afterBatch();
  }
  const readPages = read.build();
  const prefillSeed = readPages.reduce((hash, page) => mix32(hash + (page % 2 ** 32) + 1) >>> 0, 0);
  return { readPages, usedPages: used.build(), prefillSeed, firstWriteBytes };
}

/** Sorted pages as runs of at most `maxBytes`. The target may end inside the last page. */
export function* rangesOf(
  pages: Float64Array,
  maxBytes: number,
  targetBytes: number,
): Generator<[offsetBytes: number, lengthBytes: number]> {
  for (let first = 0, end = 1; first < pages.length; end++) {
    if (pages[end] === pages[end - 1] + 1 && (end - first) * PAGE_BYTES < maxBytes) continue;
    const offsetBytes = pages[first] * PAGE_BYTES;
    yield [offsetBytes, Math.min((end - first) * PAGE_BYTES, targetBytes - offsetBytes)];
    first = end;
  }
}
