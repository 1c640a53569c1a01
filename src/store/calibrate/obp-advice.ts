/**
 * From read rates beside writers to an OBP target. If a write costs c reads, then at an OBP of b the device has
 * 1 / (1 + c × b) of its time for reads. The target is the b at which writes take a quarter of it.
 */

const WRITE_SHARE = 0.25;

export interface CalibrationStep {
  readonly writers: number;
  /** Medians of the rounds. */
  readonly readBytesPerSecond: number;
  readonly writeBytesPerSecond: number;
  /** The slowest and the fastest round. */
  readonly readRangeBytesPerSecond: readonly [number, number];
  /** Of all cores, from 0 to 1. */
  readonly cpuShare: number;
}

export interface ObpAdvice {
  readonly readsLostPerWrite: number;
  /** Null where writes cost so little that the gate is better off. */
  readonly obpPercent: number | null;
}

/** The first step has no writers. The cost is a least-squares fit of reads lost against writes done. */
export function adviseObp([alone, ...steps]: readonly CalibrationStep[]): ObpAdvice {
  let [products, squares] = [0, 0];
  for (const { readBytesPerSecond, writeBytesPerSecond } of steps) {
    products += (alone.readBytesPerSecond - readBytesPerSecond) * writeBytesPerSecond;
    squares += writeBytesPerSecond ** 2;
  }
  const readsLostPerWrite = Math.max(0, products / squares);
  const percent = (100 * WRITE_SHARE) / (1 - WRITE_SHARE) / readsLostPerWrite;
  return { readsLostPerWrite, obpPercent: percent > 100 ? null : Math.max(1, Math.round(percent)) };
}
