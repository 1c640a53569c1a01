/**
 * Section IV-C: reads and writes are different news. A read adds to a page's count and a write to its recency, so a
 * dirty page that is only read ages out of NVRAM, and its count then wins it a place among the clean pages.
 */
import type { DirtyCache } from '../parts/caches.js';
import type { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { Frequencies } from './frequencies.js';

export class Reaction {
  /** Unless it `distinguishes`, any access adds to both, and no count saves a dirty page. */
  constructor(
    private readonly tiers: Tiers,
    private readonly frequencies: Frequencies,
    private readonly dirtyCache: DirtyCache,
    private readonly distinguishes: boolean,
  ) {}

  toRead(entry: number): void {
    this.frequencies.increment(entry);
    if (!this.distinguishes && this.tiers.isDirty(entry)) this.dirtyCache.refresh(entry);
  }

  toWrite(entry: number): void {
    if (!this.distinguishes) this.frequencies.increment(entry);
  }

  /** Whether a page that was written back stays, at the cost of the coldest clean page. */
  displaces(entry: number, coldest: number): boolean {
    return this.distinguishes && coldest !== NO_ENTRY && this.frequencies.of(entry) > this.frequencies.of(coldest);
  }
}
