/** A policy that knows the array: it writes back by stripe, and keeps recent pages as well as frequent ones. */
import { resolveSettings } from '../../base/setting.js';
import type { Schema } from '../../base/setting.js';
import { Frequencies } from '../hibachi/frequencies.js';
import { HIBACHI_SETTINGS } from '../hibachi/settings.js';
import { Ghosts, NO_GHOST } from '../parts/ghosts.js';
import type { GhostSide } from '../parts/ghosts.js';
import { HybridPolicy } from '../parts/hybrid-policy.js';
import { DEFAULT_OBP, GATE_SETTINGS } from '../parts/obp-gate.js';
import { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { PolicyDefinition, PolicyGauges, PolicyOptions } from '../contract/policy.js';
import { Links } from '../structures/links.js';
import { StripeMaps } from './stripe-map.js';
import { SegmentedCleanCache } from './segmented-cache.js';
import { READ_GHOST, Shares, WRITTEN_GHOST } from './shares.js';
import { RIPE_STRIPE_SETTINGS, RipeStripes } from './ripe-stripes.js';

const SETTINGS = {
  ...RIPE_STRIPE_SETTINGS,
  'aging-threshold': HIBACHI_SETTINGS['aging-threshold'],
  ...GATE_SETTINGS,
} satisfies Schema;

class StripePolicy extends HybridPolicy {
  private readonly frequencies: Frequencies;
  private readonly segments: SegmentedCleanCache;
  private readonly shares: Shares;
  private readonly ghosts: Ghosts;
  /** Where the page that is entering had its ghost. */
  private recalled: GhostSide | typeof NO_GHOST = NO_GHOST;

  constructor(options: PolicyOptions) {
    const settings = resolveSettings(SETTINGS, options.settings);
    const tiers = new Tiers(options, DEFAULT_OBP);
    const frequencies = new Frequencies(tiers.table, settings['aging-threshold']);
    const shares = new Shares(tiers);
    const links = new Links(tiers.entryLimit, SegmentedCleanCache.listsFor(frequencies) + RipeStripes.listsFor(tiers));
    // A page is clean or dirty, so the two caches share its links and one word.
    const words = new Int32Array(tiers.entryLimit);
    const segments = new SegmentedCleanCache(tiers, links, words, frequencies, shares);
    super(tiers, segments, new RipeStripes(tiers, links, words, new StripeMaps(options.geometryOf), settings));
    this.frequencies = frequencies;
    this.segments = segments;
    this.shares = shares;
    this.ghosts = new Ghosts(tiers.totalPages);
  }

  override gauges(): PolicyGauges {
    return { ...super.gauges(), desiredCleanPages: this.tiers.dramPages + this.shares.borrowedPages };
  }

  override read(key: number): number {
    const entry = super.read(key);
    if (this.frequencies.ageIfDue()) {
      this.ghosts.halveCounts();
      this.segments.halveCounts();
    }
    return entry;
  }

  protected override onEnter(entry: number, key: number): void {
    this.recalled = this.ghosts.take(key);
    this.frequencies.add(entry, this.recalled === NO_GHOST ? 0 : this.ghosts.takenCount);
  }

  protected override onRead(entry: number): void {
    this.frequencies.increment(entry);
  }

  protected override onWrite(entry: number): void {
    if (!this.tiers.isDirty(entry)) this.shares.onNewDirtyPage();
  }

  protected override admit(entry: number): void {
    if (this.recalled !== NO_GHOST) this.shares.onNearMiss(this.recalled);
    super.admit(entry);
  }

  protected override cleanVictim(): number {
    return this.shares.dirtyCacheGivesWay ? NO_ENTRY : this.segments.coldest();
  }

  protected override evictClean(entry: number): void {
    const side = this.segments.isUnread(entry) ? WRITTEN_GHOST : READ_GHOST;
    this.ghosts.add(this.table.keyOf(entry), side, this.frequencies.of(entry));
    super.evictClean(entry);
  }

  protected override drop(entry: number): void {
    this.frequencies.remove(entry);
    super.drop(entry);
  }
}

export const stripe: PolicyDefinition = {
  name: 'stripe',
  summary: "Writes back the array's stripes when they are ripe, and keeps recent, frequent and just-written pages",
  settings: SETTINGS,
  defaultObp: DEFAULT_OBP,
  create: (options) => new StripePolicy(options),
};
