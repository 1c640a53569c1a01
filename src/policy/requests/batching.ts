/** How large a batch of write-back is, and how much of a cache device is kept back for batches on their way. */

export const MAX_BATCH_PAGES = 16384;

/** The reserve caches nothing, and on a load of reads each page that it takes is misses. So the server's batch is small. */
const DEVICE_PARTS = 64;

export interface PageBudget {
  /** The policy's N. */
  readonly policyPages: number;
  /** Two batches: one on its way to the array while the next one fills. */
  readonly reservePages: number;
  readonly batchPages: number;
}

/** By default a sixteenth of N, from 16 pages to 64 MiB. */
export function batchPagesFor(policyPages: number, parts = 16): number {
  return Math.min(MAX_BATCH_PAGES, Math.max(16, Math.floor(policyPages / parts)));
}

/** Divides the pages that a cache device can hold. */
export function budgetPages(devicePages: number): PageBudget {
  const batchPages = Math.max(1, Math.min(batchPagesFor(devicePages, DEVICE_PARTS), Math.floor(devicePages / 4)));
  return { policyPages: devicePages - 2 * batchPages, reservePages: 2 * batchPages, batchPages };
}
