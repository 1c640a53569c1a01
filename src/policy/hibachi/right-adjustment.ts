/** Section IV-D: hits in the ghost caches move the desired size of the clean cache, Ĉ, between M and S. */
import { CLEAN_GHOST, DIRTY_GHOST, Ghosts, NO_GHOST } from '../parts/ghosts.js';
import type { Tiers } from '../parts/tiers.js';

export class Adjustment {
  readonly ghosts: Ghosts;
  private desired: number;

  /** Unless it `adapts`, Ĉ stays at M and the ghosts only keep counts. */
  constructor(
    private readonly tiers: Tiers,
    private readonly adapts: boolean,
  ) {
    this.ghosts = new Ghosts(tiers.totalPages);
    this.desired = tiers.dramPages;
  }

  /** S may have shrunk since the last ghost hit. */
  get desiredCleanPages(): number {
    return Math.min(this.desired, this.tiers.totalPages);
  }

  /** Whether a full cache should lose a clean page rather than a dirty one. */
  get cleanCacheGivesWay(): boolean {
    return this.tiers.cleanPages > this.desiredCleanPages || this.tiers.dirtyPages === 0;
  }

  /** Takes a new page out of its ghost cache, and returns the count that it had there, or 0. */
  recall(key: number, accessed: boolean): number {
    const { ghosts, tiers } = this;
    const dirtyGhosts = ghosts.sizeOf(DIRTY_GHOST);
    const side = ghosts.take(key);
    if (side === NO_GHOST) return 0;
    if (accessed && this.adapts) {
      // A dirty page evicted too early cost a write, so the dirty cache grows faster than the clean one.
      const step = side === CLEAN_GHOST ? 1 : -2 * Math.max(1, Math.floor(ghosts.sizeOf(CLEAN_GHOST) / dirtyGhosts));
      this.desired = Math.max(tiers.dramPages, Math.min(tiers.totalPages, this.desiredCleanPages + step));
    }
    return ghosts.takenCount;
  }
}
