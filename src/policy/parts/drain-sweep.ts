/**
 * The order of a long drain. Taken in the order of eviction, its pages would send the disks' heads all over the array.
 * So once a drain has gone on for a while with no write between, it goes on in ascending order, a stretch at a time.
 */
import { NO_ENTRY } from '../contract/policy.js';
import type { Tiers } from './tiers.js';

/** A shorter drain only keeps the dirty cache under a limit, and should spare the pages that are still being written. */
const SHORT_DRAIN_SHARE = 1 / 16;
const STRETCH_KEYS = 16384;

export class DrainSweep {
  private drainedPages = 0;
  private keys = new Float64Array(0);
  private position = 0;

  /** `someKeys` gives the keys of at least one and at most `limit` dirty pages. */
  constructor(
    private readonly tiers: Tiers,
    private readonly someKeys: (limit: number) => number[],
  ) {}

  /** A host wrote. */
  interrupt(): void {
    this.drainedPages = 0;
    this.position = this.keys.length;
  }

  /** Notes what the drain took, and hands it on. */
  counted(entries: number[]): number[] {
    this.drainedPages += entries.length;
    return entries;
  }

  /** The next dirty page, or `NO_ENTRY` while the drain is still short. */
  next(): number {
    if (this.drainedPages <= this.tiers.dirtyPages * SHORT_DRAIN_SHARE) return NO_ENTRY;
    for (;;) {
      if (this.position === this.keys.length) {
        this.keys = new Float64Array(this.someKeys(STRETCH_KEYS)).sort();
        this.position = 0;
      }
      const entry = this.tiers.findDirty(this.keys[this.position++]);
      if (entry !== NO_ENTRY) return entry;
    }
  }
}
