/**
 * The default policy, which knows the array and counts in disk time. Dirty pages go back by stripe, when ripe. Clean
 * pages leave by what their kind has lately been worth. Room goes to whichever side saves more with it.
 */
import { resolveSettings } from '../../base/setting.js';
import type { Schema } from '../../base/setting.js';
import { DEMAND, type Intent, PREFETCH, READ_AHEAD, STREAM, WRITE_THROUGH } from '../contract/intent.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { PolicyDefinition, PolicyGauges, PolicyOptions, RequestShape } from '../contract/policy.js';
import { WRITTEN_BACK, type Arrival } from '../parts/caches.js';
import { HybridPolicy } from '../parts/hybrid-policy.js';
import { DISK_MISS_MS, GATE_SETTINGS } from '../parts/obp-gate.js';
import { Tiers } from '../parts/tiers.js';
import { Links } from '../structures/links.js';
import * as kind from './ranked-cache.js';
import { RankedCleanCache } from './ranked-cache.js';
import { Reuse } from './reuse.js';
import { RIPE_STRIPE_SETTINGS, RipeStripes } from './ripe-stripes.js';
import { StripeMaps } from './stripe-map.js';

const SETTINGS = { ...RIPE_STRIPE_SETTINGS, ...GATE_SETTINGS } satisfies Schema;

/** By kind, in milliseconds: what a page is taken to save until the sample shows better. */
const PRIORS = [0.1, 0.4, 0.025, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6];
/** From this length on, a page shares its miss with so many others that it is of another kind. */
const IN_RUN_PAGES = 16;
/** A miss is shared by at most this many pages: the next chunk is on another disk. */
const PAGES_PER_SEEK = 128;
/** A run that reads a page again within this many ticks has only ended one request in it and begun the next. */
const SAME_VISIT_TICKS = 256;
/** Dirty pages may always have this much of NVRAM: with no room to gather in, writes lose more than reads gain. */
const MIN_DIRTY_SHARE = 0.25;
/** The part of a miss's time that each seek of a sorted write-back takes, times the chance that waiting saves it. */
const SEEK_SAVED_SHARE = 0.3;

class StripePolicy extends HybridPolicy {
  private readonly reuse: Reuse;
  private readonly ranked: RankedCleanCache;
  private readonly stripes: RipeStripes;
  /** Of the request at hand. */
  private inRun = false;
  private inLongRun = false;
  private inStream = false;
  private pageWorthMs = 1;
  private missMs = DISK_MISS_MS;
  /** The kind of the page that is entering. */
  private entering: number = kind.READ_ONCE;
  /** Pages that become dirty for each tick, lately. It converts the dirty stripes' time to that of `reuse`. */
  private dirtyShare = 0.5;

  /** The NVRAM that clean pages had won when dirty ones last gave way. */
  private borrowedPages = 0;

  constructor(options: PolicyOptions) {
    const tiers = new Tiers(options, 'miss-cost');
    const reuse = new Reuse(tiers.totalPages, PRIORS);
    const links = new Links(tiers.entryLimit, RankedCleanCache.LISTS + RipeStripes.listsFor(tiers));
    // A page is clean or dirty, so the two caches share its links and one word.
    const words = new Int32Array(tiers.entryLimit);
    const ranked = new RankedCleanCache(links, words, tiers, reuse);
    const settings = resolveSettings(SETTINGS, options.settings);
    const stripes = new RipeStripes(tiers, links, words, new StripeMaps(options.geometryOf), settings);
    super(tiers, ranked, stripes);
    this.reuse = reuse;
    this.ranked = ranked;
    this.stripes = stripes;
  }

  override gauges(): PolicyGauges {
    const { dramPages, nvramPages, dirtyPages } = this.tiers;
    return { ...super.gauges(), desiredCleanPages: dramPages + Math.min(this.borrowedPages, nvramPages - dirtyPages) };
  }

  beginRequest(request: RequestShape): void {
    this.inRun = request.runPages >= IN_RUN_PAGES;
    this.inLongRun = request.runPages >= PAGES_PER_SEEK;
    this.inStream = request.intent === STREAM;
    this.missMs = request.missMs;
    this.pageWorthMs = request.missMs / Math.min(request.runPages, PAGES_PER_SEEK) + request.pageMs;
  }

  override read(key: number, intent: Intent = DEMAND): number {
    const { reuse } = this;
    const isAsked = intent === DEMAND || intent === STREAM;
    if (intent === READ_AHEAD) this.entering = this.inLongRun ? kind.AHEAD : kind.AROUND;
    else this.entering = intent === PREFETCH ? kind.READ_ONCE : kind.AROUND;
    if (!reuse.isSampled(key)) return super.read(key, intent);
    if (isAsked) reuse.use(key, this.pageWorthMs);
    else if (this.table.find(key) !== NO_ENTRY) return this.table.find(key);
    const entry = super.read(key, intent);
    if (entry !== NO_ENTRY && !this.tiers.isDirty(entry)) this.watch(entry);
    return entry;
  }

  override write(key: number, intent: Intent = DEMAND): number {
    if (this.reuse.isSampled(key)) this.reuse.use(key, 0);
    this.entering = intent === STREAM ? kind.STREAMED : this.inRun ? kind.WRITTEN_IN_RUN : kind.WRITTEN;
    const entry = super.write(key, intent);
    if (intent === WRITE_THROUGH && this.reuse.isSampled(key)) this.watch(entry);
    return entry;
  }

  protected override onEnter(entry: number): void {
    this.tiers.setKind(entry, this.entering);
    // A stream takes no page's room, so it makes no page older.
    if (!this.inStream) this.reuse.tick();
    this.dirtyShare *= 1 - 1 / this.tiers.totalPages;
  }

  protected override onRead(entry: number): void {
    const was = this.tiers.kindOf(entry);
    if (was < kind.READ_IN_RUN || was === kind.STREAMED) {
      this.tiers.setKind(entry, this.inRun ? kind.READ_IN_RUN : kind.READ_ONCE);
    } else if (this.inRun && was < kind.READ_ONCE) {
      if (this.tiers.isDirty(entry) || this.ranked.ageOf(entry) > SAME_VISIT_TICKS)
        this.tiers.setKind(entry, kind.REREAD_IN_RUN);
    } else {
      this.tiers.setKind(entry, Math.min(kind.READ_MOST, Math.max(kind.READ_ONCE, was) + 1));
    }
  }

  protected override onWrite(entry: number): void {
    const was = this.tiers.kindOf(entry);
    if (was <= kind.READ_ONCE || was === kind.STREAMED) this.tiers.setKind(entry, this.entering);
    if (!this.tiers.isDirty(entry)) this.dirtyShare += 1 / this.tiers.totalPages;
  }

  protected override missInStream(key: number): number {
    this.entering = kind.STREAMED;
    const entry = this.enter(key, false);
    this.admit(entry);
    return entry;
  }

  protected override passInStream(entry: number): void {
    this.tiers.setKind(entry, kind.STREAMED);
    super.passInStream(entry);
  }

  protected override settle(entry: number, arrival: Arrival): void {
    if (arrival === WRITTEN_BACK && this.reuse.isSampled(this.table.keyOf(entry))) this.watch(entry);
    super.settle(entry, arrival);
  }

  protected override cleanVictim(): number {
    const { tiers } = this;
    const victim = this.ranked.coldest();
    if (victim === NO_ENTRY || tiers.dirtyPages <= tiers.nvramPages * MIN_DIRTY_SHARE) return victim;
    const dirtyWorth = SEEK_SAVED_SHARE * this.missMs * this.stripes.leastWorth() * Math.min(1, this.dirtyShare);
    if (dirtyWorth >= this.ranked.worthOf(victim)) return victim;
    this.borrowedPages = tiers.nvramPages - tiers.dirtyPages + 1;
    return NO_ENTRY;
  }

  private watch(entry: number): void {
    const its = this.tiers.kindOf(entry);
    if (its !== kind.STREAMED) this.reuse.watch(this.table.keyOf(entry), its);
  }
}

export const stripe: PolicyDefinition = {
  name: 'stripe',
  summary: "Writes back the array's stripes when they are ripe, reads ahead, and keeps what saves the most disk time",
  settings: SETTINGS,
  defaultObp: 'miss-cost',
  plansAhead: true,
  create: (options) => new StripePolicy(options),
};
