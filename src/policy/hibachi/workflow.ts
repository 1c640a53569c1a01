/** Section IV-F: the four ideas put together. */
import { WRITTEN_BACK } from '../parts/caches.js';
import { CLEAN_GHOST, DIRTY_GHOST } from '../parts/ghosts.js';
import type { GhostSide } from '../parts/ghosts.js';
import { HybridPolicy } from '../parts/hybrid-policy.js';
import { LruCleanCache, LruDirtyCache } from '../parts/lru-caches.js';
import type { Tiers } from '../parts/tiers.js';
import type { Intent } from '../contract/intent.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { PolicyGauges } from '../contract/policy.js';
import { Links } from '../structures/links.js';
import { Frequencies } from './frequencies.js';
import { Adjustment } from './right-adjustment.js';
import { LfuCleanCache } from './right-prediction.js';
import { Reaction } from './right-reaction.js';
import { CoalescingDirtyCache } from './right-transformation.js';
import type { HibachiSettings } from './settings.js';

export class Hibachi extends HybridPolicy {
  protected readonly frequencies: Frequencies;
  private readonly reaction: Reaction;
  private readonly adjustment: Adjustment;

  constructor(tiers: Tiers, settings: HibachiSettings) {
    const frequencies = new Frequencies(tiers.table, settings['aging-threshold']);
    const links = new Links(tiers.entryLimit, LfuCleanCache.listsFor(frequencies) + CoalescingDirtyCache.LISTS);
    super(
      tiers,
      settings.prediction ? new LfuCleanCache(links, frequencies) : new LruCleanCache(links),
      settings.transformation
        ? new CoalescingDirtyCache(tiers, links, settings['run-threshold'])
        : new LruDirtyCache(links),
    );
    this.frequencies = frequencies;
    this.reaction = new Reaction(tiers, frequencies, this.dirtyCache, settings.reaction);
    this.adjustment = new Adjustment(tiers, settings.adjustment);
  }

  override gauges(): PolicyGauges {
    return { ...super.gauges(), desiredCleanPages: this.adjustment.desiredCleanPages };
  }

  override read(key: number, intent?: Intent): number {
    const entry = super.read(key, intent);
    this.ageIfDue();
    return entry;
  }

  override write(key: number, intent?: Intent): number {
    const entry = super.write(key, intent);
    this.ageIfDue();
    return entry;
  }

  protected override onEnter(entry: number, key: number, accessed: boolean): void {
    this.frequencies.add(entry, this.adjustment.recall(key, accessed));
  }

  protected override onRead(entry: number): void {
    this.reaction.toRead(entry);
  }

  protected override onWrite(entry: number): void {
    this.reaction.toWrite(entry);
  }

  protected override cleanVictim(): number {
    return this.adjustment.cleanCacheGivesWay ? this.cleanCache.coldest() : NO_ENTRY;
  }

  protected override evictClean(entry: number): void {
    this.remember(entry, CLEAN_GHOST);
    super.evictClean(entry);
  }

  /** Exactly one page leaves the cache, and the others that were written back become clean. */
  protected override evictDirty(): void {
    const entries = this.writeBackNext();
    let leaving = this.leastFrequent(entries);
    if (entries.length === 1 && this.reaction.displaces(leaving, this.cleanCache.coldest())) {
      this.evictClean(this.cleanCache.coldest());
      leaving = NO_ENTRY;
    } else {
      this.remember(leaving, DIRTY_GHOST);
      this.drop(leaving);
    }
    for (const entry of entries) if (entry !== leaving) this.settle(entry, WRITTEN_BACK);
  }

  protected override drop(entry: number): void {
    this.frequencies.remove(entry);
    super.drop(entry);
  }

  private leastFrequent(entries: readonly number[]): number {
    let least = entries[0];
    for (const entry of entries) if (this.frequencies.of(entry) < this.frequencies.of(least)) least = entry;
    return least;
  }

  private remember(entry: number, side: GhostSide): void {
    this.adjustment.ghosts.add(this.table.keyOf(entry), side, this.frequencies.of(entry));
  }

  private ageIfDue(): void {
    if (!this.frequencies.ageIfDue()) return;
    this.adjustment.ghosts.halveCounts();
    if (this.cleanCache instanceof LfuCleanCache) this.cleanCache.halveCounts();
  }
}
