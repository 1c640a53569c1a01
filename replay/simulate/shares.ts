/** Sizes and warm-ups that are given as a share of a trace, and the pass over the trace that turns them into numbers. */
import { UsageError } from '../../src/base/errors.js';
import { integer } from '../../src/base/setting.js';
import { parseSize } from '../../src/base/units.js';
import { PAGE_BYTES, pageAfter, pageAt, pageKey } from '../../src/block/page.js';
import { PageIds } from '../stats/page-ids.js';
import { READ, WRITE, type Trace } from '../trace/trace.js';

/** Bytes or requests, or a share of the trace's: 0.1 is 10%. */
export type Amount = number | { readonly share: number };

export interface Extent {
  /** Of the pages that it touches. */
  readonly uniqueBytes: number;
  /** Reads plus writes. */
  readonly requests: number;
}

export function isShare(amount: Amount | undefined): amount is Exclude<Amount, number> {
  return typeof amount === 'object';
}

function parseShare(text: string): number {
  if (!/^(\d+\.?\d*|\.\d+)\s*%$/.test(text)) throw new UsageError('write a share like 10% or 2.5%');
  return parseFloat(text) / 100;
}

/** `64M`, or `10%` of the trace's unique pages. */
export function parseCacheSize(text: string): Amount {
  if (!text.endsWith('%')) return parseSize(text);
  const share = parseShare(text);
  if (!(share > 0 && share <= 100)) throw new UsageError('give a share above 0% and up to 10000%');
  return { share };
}

/** `5000` requests, or `20%` of them. */
export function parseWarmUp(text: string): Amount {
  if (!text.endsWith('%')) return integer(0, Number.MAX_SAFE_INTEGER).parse(text);
  const share = parseShare(text);
  if (share >= 1) throw new UsageError('give a share below 100%, so that some requests are left to count');
  return { share };
}

/** A share is rounded up to whole pages. */
export function bytesOf(size: Amount, uniqueBytes: number): number {
  return isShare(size) ? Math.max(1, Math.ceil((size.share * uniqueBytes) / PAGE_BYTES - 1e-9)) * PAGE_BYTES : size;
}

export async function extentOf(trace: Trace): Promise<Extent> {
  const ids = new PageIds();
  let requests = 0;
  for await (const { count, kinds, devices, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      if (kinds[index] !== READ && kinds[index] !== WRITE) continue;
      requests++;
      const endPage = pageAfter(offsetsBytes[index] + lengthsBytes[index]);
      for (let page = pageAt(offsetsBytes[index]); page < endPage; page++) ids.idOf(pageKey(devices[index], page));
    }
  }
  return { uniqueBytes: ids.size * PAGE_BYTES, requests };
}
