/** A host waits for the page. */
export const DEMAND = 0;
/** The page is fetched beside or ahead of what a host asked for. */
export const READ_AHEAD = 1;
/** The array has just taken the page from a host, so it is clean. */
export const WRITE_THROUGH = 2;
/** The page is part of a long sequential run, and is not expected to be used again. */
export const STREAM = 3;
/** An operator or a warm start wants the page cached. Unlike `READ_AHEAD` it is no guess, but no host reads it. */
export const PREFETCH = 4;

/** Why a page is read or written. */
export type Intent = typeof DEMAND | typeof READ_AHEAD | typeof WRITE_THROUGH | typeof STREAM | typeof PREFETCH;
