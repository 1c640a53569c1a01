/** Time, as an argument, so that a simulator can stand in for it. */
export interface Clock {
  /** Never goes back. */
  nowMs(): number;
  /** Returns the function that cancels the call. A delay of 0 lets pending I/O run first. */
  after(delayMs: number, callback: () => void): () => void;
}

/** `setTimeout` fires at once for anything longer. */
const MAX_DELAY_MS = 2 ** 31 - 1;

export const SYSTEM_CLOCK: Clock = {
  nowMs: () => performance.now(),
  after(delayMs, callback) {
    if (delayMs <= 0) {
      const immediate = setImmediate(callback);
      return () => clearImmediate(immediate);
    }
    const timer = setTimeout(callback, Math.min(delayMs, MAX_DELAY_MS));
    return () => clearTimeout(timer);
  },
};

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Calls `step` for each index below `count`, and lets pending I/O run after every `perTurn` of them. */
export async function inTurns(
  clock: Clock,
  count: number,
  perTurn: number,
  step: (index: number) => void,
): Promise<void> {
  for (let first = 0; first < count; first += perTurn) {
    if (first > 0) await sleep(clock, 0);
    for (let index = first; index < Math.min(count, first + perTurn); index++) step(index);
  }
}
