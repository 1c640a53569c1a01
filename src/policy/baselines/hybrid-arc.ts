/**
 * The Hibachi paper's second baseline: the adaptation of ARC (Megiddo and Modha, FAST '03), with the clean LRU list as
 * its T1 and the dirty one as its T2.
 */
import { WRITTEN_BACK } from '../parts/caches.js';
import { CLEAN_GHOST, DIRTY_GHOST, Ghosts } from '../parts/ghosts.js';
import type { GhostSide } from '../parts/ghosts.js';
import { HybridPolicy } from '../parts/hybrid-policy.js';
import { LruCleanCache, LruDirtyCache } from '../parts/lru-caches.js';
import { GATE_SETTINGS } from '../parts/obp-gate.js';
import { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { PolicyDefinition, PolicyGauges, PolicyOptions } from '../contract/policy.js';
import { Links } from '../structures/links.js';

class HybridArc extends HybridPolicy {
  private readonly ghosts: Ghosts;
  /** ARC's p. */
  private desiredCleanPages = 0;
  private hitDirtyGhost = false;

  constructor(options: PolicyOptions) {
    const tiers = new Tiers(options);
    const links = new Links(tiers.entryLimit, LruCleanCache.LISTS + LruDirtyCache.LISTS);
    super(tiers, new LruCleanCache(links), new LruDirtyCache(links));
    this.ghosts = new Ghosts(tiers.totalPages);
  }

  override gauges(): PolicyGauges {
    return { ...super.gauges(), desiredCleanPages: this.desiredCleanPages };
  }

  protected override onEnter(_entry: number, key: number, accessed: boolean): void {
    const clean = this.ghosts.sizeOf(CLEAN_GHOST);
    const dirty = this.ghosts.sizeOf(DIRTY_GHOST);
    const side = this.ghosts.take(key);
    if (!accessed) return;
    this.hitDirtyGhost = side === DIRTY_GHOST;
    if (side === CLEAN_GHOST) this.adapt(Math.max(1, Math.floor(dirty / clean)));
    else if (side === DIRTY_GHOST) this.adapt(-Math.max(1, Math.floor(clean / dirty)));
  }

  protected override onRead(entry: number): void {
    if (this.tiers.isDirty(entry)) this.dirtyCache.refresh(entry);
  }

  protected override cleanVictim(): number {
    const excess = this.tiers.cleanPages - this.desiredCleanPages;
    const givesWay = excess > 0 || (excess === 0 && this.hitDirtyGhost) || this.tiers.dirtyPages === 0;
    return givesWay ? this.cleanCache.coldest() : NO_ENTRY;
  }

  protected override evictClean(entry: number): void {
    this.remember(entry, CLEAN_GHOST);
    super.evictClean(entry);
  }

  protected override evictDirty(): void {
    const [entry] = this.writeBackNext();
    if (this.tiers.isFull) {
      this.remember(entry, DIRTY_GHOST);
      this.drop(entry);
    } else {
      this.settle(entry, WRITTEN_BACK);
    }
  }

  private adapt(step: number): void {
    this.desiredCleanPages = Math.max(0, Math.min(this.tiers.totalPages, this.desiredCleanPages + step));
  }

  /** ARC holds T1 and B1 together to S pages, and B1 and B2 too. */
  private remember(entry: number, side: GhostSide): void {
    const { ghosts, tiers } = this;
    const clean = ghosts.sizeOf(CLEAN_GHOST);
    if (clean > 0 && tiers.cleanPages + clean >= tiers.totalPages) ghosts.dropOldest(CLEAN_GHOST);
    else if (clean + ghosts.sizeOf(DIRTY_GHOST) >= tiers.totalPages) ghosts.dropOldest(DIRTY_GHOST);
    if (side === DIRTY_GHOST || tiers.cleanPages < tiers.totalPages) ghosts.add(this.table.keyOf(entry), side, 0);
  }
}

export const hybridArc: PolicyDefinition = {
  name: 'hybrid-arc',
  summary: "LRU lists of clean and of dirty pages, sized against each other by ARC's ghost hits",
  settings: GATE_SETTINGS,
  create: (options) => new HybridArc(options),
};
