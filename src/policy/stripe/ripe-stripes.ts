/**
 * A dirty cache that writes back whole stripes: the ripest, and with it a row of its neighbours. The heads are there
 * already, so a neighbour costs a fraction of what it would later, and need only be a fraction as ripe.
 */
import { decimal, integer } from '../../base/setting.js';
import type { Schema, Values } from '../../base/setting.js';
import { MAX_RELEASE_PAGES } from '../parts/caches.js';
import type { DirtyCache } from '../parts/caches.js';
import { DrainSweep } from '../parts/drain-sweep.js';
import type { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { Links } from '../structures/links.js';
import { DirtyStripes } from './dirty-stripes.js';
import type { StripeMaps } from './stripe-map.js';
import { Shortlist } from './shortlist.js';

export const RIPE_STRIPE_SETTINGS = {
  'stripe-samples': { type: integer(1, 4096), default: '64', help: 'Stripes looked at to choose one for write-back' },
  'stripe-neighbours': {
    type: decimal(0, 1e6),
    default: '16',
    help: 'A neighbouring stripe is written along if it is at most this many times less ripe; with 0, never',
  },
} satisfies Schema;

/** A run of dirty pages that crosses into the neighbour makes it cheaper still: no head has to skip. */
const JOINED_FACTOR = 4;
/** Past this much in one write-back, only joined neighbours come along, so that the buffer stays mostly full. */
const LOOSE_SHARE_OF_NVRAM = 0.25;

export class RipeStripes implements DirtyCache {
  private readonly stripes: DirtyStripes;
  private readonly shortlist: Shortlist;
  private readonly sweep: DrainSweep;
  private readonly neighbourFactor: number;
  private worth = 0;
  private looksLeft = 0;

  static listsFor(tiers: Tiers): number {
    return tiers.maxNvramPages;
  }

  constructor(
    private readonly tiers: Tiers,
    links: Links,
    words: Int32Array,
    private readonly maps: StripeMaps,
    settings: Values<typeof RIPE_STRIPE_SETTINGS>,
  ) {
    this.stripes = new DirtyStripes(tiers, links, words);
    this.shortlist = new Shortlist(this.stripes, settings['stripe-samples']);
    this.sweep = new DrainSweep(tiers, (limit) =>
      this.stripes.somePages(limit).map((entry) => tiers.table.keyOf(entry)),
    );
    this.neighbourFactor = settings['stripe-neighbours'];
  }

  add(entry: number): void {
    const key = this.tiers.table.keyOf(entry);
    this.stripes.add(entry, key, this.maps.of(key));
    this.sweep.interrupt();
  }

  refresh(entry: number): void {
    this.stripes.noteWrite(this.stripes.stripeOf(entry));
    this.sweep.interrupt();
  }

  remove(entry: number): void {
    this.stripes.remove(entry);
  }

  /** Seeks saved for each page and each newly dirty page, by keeping the ripest stripe. Looked at only now and then. */
  leastWorth(): number {
    if (--this.looksLeft < 0) {
      this.looksLeft = 256;
      this.worth = this.stripes.worth(this.shortlist.ripest());
    }
    return this.worth;
  }

  takeNext(): number[] {
    this.looksLeft = 0;
    const ripest = this.shortlist.ripest();
    return this.takeAround(ripest, this.stripes.ripeness(ripest) / this.neighbourFactor);
  }

  takeToDrain(): number[] {
    const swept = this.sweep.next();
    return this.sweep.counted(swept === NO_ENTRY ? this.takeNext() : this.takeAround(this.stripes.stripeOf(swept), 0));
  }

  /** Takes a stripe and, on each side, neighbours for as long as they are this ripe. */
  private takeAround(stripe: number, ripeEnough: number): number[] {
    const firstKey = this.stripes.firstKeyOf(stripe);
    const map = this.maps.of(firstKey);
    const entries: number[] = [];
    this.stripes.take(stripe, entries);
    let start = firstKey;
    while (map.holds(start - 1) && this.takeAlong(map.startOf(start - 1), start, ripeEnough, entries)) {
      start = map.startOf(start - 1);
    }
    let end = map.endOf(firstKey);
    while (map.holds(end) && this.takeAlong(end, end, ripeEnough, entries)) end = map.endOf(end);
    return this.sorted(entries);
  }

  /** `border` is the key just above the edge that the neighbour shares with what has been taken. */
  private takeAlong(firstKey: number, border: number, ripeEnough: number, entries: number[]): boolean {
    const { stripes, tiers } = this;
    const stripe = stripes.find(firstKey);
    if (stripe === NO_ENTRY || entries.length + stripes.pagesIn(stripe) > MAX_RELEASE_PAGES) return false;
    const joined = tiers.findDirty(border - 1) !== NO_ENTRY && tiers.findDirty(border) !== NO_ENTRY;
    if (!joined && entries.length >= tiers.nvramPages * LOOSE_SHARE_OF_NVRAM) return false;
    if (stripes.ripeness(stripe) * (joined ? JOINED_FACTOR : 1) < ripeEnough) return false;
    stripes.take(stripe, entries);
    return true;
  }

  private sorted(entries: number[]): number[] {
    const { table } = this.tiers;
    let ascending = 1;
    while (ascending < entries.length && table.keyOf(entries[ascending - 1]) < table.keyOf(entries[ascending]))
      ascending++;
    if (ascending === entries.length) return entries;
    const keys = new Float64Array(entries.map((entry) => table.keyOf(entry))).sort();
    return entries.map((_, index) => table.find(keys[index]));
  }
}
