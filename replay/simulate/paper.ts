/** The method and the reported results of "Hibachi: A Cooperative Hybrid Cache with NVRAM and DRAM for Storage Arrays". */
import { PAGE_BYTES, pageAfter, pageAt } from '../../src/block/page.js';
import { READ, WRITE, type RequestBatch } from '../trace/trace.js';

const BOUNDARY_PAGES = 64;

export const PAPER_POLICIES = ['hibachi', 'hybrid-lru', 'hybrid-arc'];
export const PAPER_CACHE_BYTES = [8, 16, 32, 64, 128, 256].map((mebibytes) => mebibytes * 2 ** 20);
export const PAPER_SETTINGS = { obp: ['off'], issue: ['serial'], counting: ['paper'] };

/** Section V's means over its four traces, for each of `PAPER_CACHE_BYTES` where it gives one. */
export const PAPER_REPORTED: ReadonlyMap<string, { readHitRatio: number[]; writeHitRateGain: number[] }> = new Map([
  ['hybrid-lru', { readHitRatio: [3, 2.9, 1.8, 1.1], writeHitRateGain: [0.022, 0.025, 0.047, 0.048, 0.084, 0.034] }],
  ['hybrid-arc', { readHitRatio: [2.7, 1.9, 1.2, 1.1], writeHitRateGain: [0.027, 0.034, 0.057, 0.05, 0.084, 0.034] }],
]);

/** The authors' simulator takes the length alone, and drops what lies past the next 256 KiB boundary. */
export function pagesAsPaper(offsetBytes: number, lengthBytes: number): number {
  return Math.min(pageAfter(lengthBytes), BOUNDARY_PAGES - (pageAt(offsetBytes) % BOUNDARY_PAGES));
}

/** Cuts each read and write to the pages that the authors counted. */
export function countAsPaper({ count, kinds, offsetsBytes, lengthsBytes }: RequestBatch): void {
  for (let index = 0; index < count; index++) {
    if (kinds[index] !== READ && kinds[index] !== WRITE) continue;
    lengthsBytes[index] = pagesAsPaper(offsetsBytes[index], lengthsBytes[index]) * PAGE_BYTES;
    offsetsBytes[index] = pageAt(offsetsBytes[index]) * PAGE_BYTES;
  }
}
