/** How the cache is divided. It is learnt from the reads that a ghost shows to have only just missed. */
import { CLEAN_GHOST, DIRTY_GHOST } from '../parts/ghosts.js';
import type { GhostSide } from '../parts/ghosts.js';
import type { Tiers } from '../parts/tiers.js';

export const READ_GHOST = CLEAN_GHOST;
/** Of pages that were written back, and evicted unread. */
export const WRITTEN_GHOST = DIRTY_GHOST;

const RECENT_SHARE_OF_DRAM = 0.3;
/** The rest stays with dirty pages: with no room to gather in, writes lose more than reads gain. */
const BORROWABLE_SHARE_OF_NVRAM = 0.75;
/** A read that more room would have saved weighs as much as this many newly dirty pages. */
const NEAR_MISS_WEIGHT = 2;

export class Shares {
  readonly recentPages: number;
  /** Pages that were written back and not read may stay up to this many, ahead of frequent ones. */
  writtenPages = 0;
  private borrowed = 0;

  constructor(private readonly tiers: Tiers) {
    this.recentPages = Math.ceil(tiers.dramPages * RECENT_SHARE_OF_DRAM);
  }

  /** The NVRAM that clean pages may take from dirty ones. They may always use what is free. */
  get borrowedPages(): number {
    return Math.min(this.borrowed, Math.floor(this.tiers.nvramPages * BORROWABLE_SHARE_OF_NVRAM));
  }

  get dirtyCacheGivesWay(): boolean {
    return this.tiers.dirtyPages > this.tiers.nvramPages - this.borrowedPages;
  }

  onNearMiss(side: GhostSide): void {
    if (side === WRITTEN_GHOST) {
      this.writtenPages = Math.min(this.tiers.totalPages, this.writtenPages + 1);
    } else {
      this.writtenPages = Math.max(0, this.writtenPages - 1);
      // While the gate is shut nothing is taken, and a growing claim would later fall due all at once.
      if (!this.dirtyCacheGivesWay) this.borrowed = this.borrowedPages + NEAR_MISS_WEIGHT;
    }
  }

  onNewDirtyPage(): void {
    this.borrowed = Math.max(0, this.borrowedPages - 1);
  }
}
