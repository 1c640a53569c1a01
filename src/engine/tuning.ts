/** Sizes that are fixed in service. The crash simulator shrinks them, so that a few pages reach every path. */
export interface Tuning {
  /** How much of a backing's start the fingerprint covers. */
  readonly fingerprintBytes: number;
  /** Longer zeroes go straight to the array. */
  readonly bufferedZeroBytes: number;
  /** The unit of a bypassing stream where the array's stripe is not known. */
  readonly streamUnitBytes: number;
  /** Overrides the size of a segment store's segments. */
  readonly segmentPages?: number;
}

export const SERVICE_TUNING: Tuning = {
  fingerprintBytes: 2 ** 20,
  bufferedZeroBytes: 64 * 2 ** 10,
  streamUnitBytes: 4 * 2 ** 20,
};

export const MAX_BATCH_PAGES = 16384;

export interface SlotBudget {
  /** The policy's N. */
  readonly policyPages: number;
  /** Two batches: one on its way to the array while the next one fills. */
  readonly reservePages: number;
  readonly batchPages: number;
}

/** A batch is a sixteenth of N, within bounds. */
export function budgetSlots(slotCount: number): SlotBudget {
  const wanted = Math.min(MAX_BATCH_PAGES, Math.max(16, Math.floor(slotCount / 18)));
  const batchPages = Math.max(1, Math.min(wanted, Math.floor(slotCount / 4)));
  return { policyPages: slotCount - 2 * batchPages, reservePages: 2 * batchPages, batchPages };
}
