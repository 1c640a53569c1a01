/** A clean cache with a queue for each kind of page. The page to lose is the end of a queue that is worth least. */
import { DRAM, NO_ENTRY, NVRAM } from '../contract/policy.js';
import type { Tier } from '../contract/policy.js';
import { DEMOTED, PROMOTED } from '../parts/caches.js';
import type { Arrival, CleanCache } from '../parts/caches.js';
import type { Tiers } from '../parts/tiers.js';
import type { Links } from '../structures/links.js';
import type { Reuse } from './reuse.js';

/** Fetched beside a miss, or ahead of a sequential run, and not read yet. */
export const AROUND = 0;
export const AHEAD = 1;
/** Written and not read since, in a small request or in a long run. */
export const WRITTEN = 2;
export const WRITTEN_IN_RUN = 3;
/** Read once, in a long run or in a small request. The kinds after `READ_ONCE` were read ever more often. */
export const READ_IN_RUN = 4;
export const REREAD_IN_RUN = 5;
export const READ_ONCE = 6;
export const READ_MOST = 10;
/** A stream has passed it. It is worth nothing. */
export const STREAMED = 11;
const KINDS = 12;
const CHOICE_TURNS = 16;
/** The newest pages of a long read often fill gaps between older ones, and without them those save no seek either. */
const HOLE_FACTOR = 2;

export class RankedCleanCache implements CleanCache {
  /** A list for each kind and tier, the oldest page first. */
  static readonly LISTS = 2 * KINDS;
  private readonly firstList: number;
  private readonly choices = [new Choice(), new Choice()];

  /** `stamps` has a word for each entry, which is this cache's while the page is clean. */
  constructor(
    private readonly links: Links,
    private readonly stamps: Int32Array,
    private readonly tiers: Pick<Tiers, 'kindOf'>,
    private readonly reuse: Reuse,
  ) {
    this.firstList = links.newLists(RankedCleanCache.LISTS);
  }

  add(entry: number, tier: Tier, arrival: Arrival): void {
    const { links } = this;
    const list = this.listOf(this.tiers.kindOf(entry), tier);
    if (arrival !== DEMOTED && arrival !== PROMOTED) {
      this.stamps[entry] = this.reuse.now;
    } else if (
      !links.isEmpty(list) &&
      2 * this.ageOf(entry) > this.ageOf(links.first(list)) + this.ageOf(links.last(list))
    ) {
      // A page that changes tier keeps its age, and joins the end that is nearer to it.
      return links.pushFirst(list, entry);
    }
    links.pushLast(list, entry);
  }

  remove(entry: number): void {
    this.links.remove(entry);
  }

  coldest(): number {
    const inDram = this.coldestIn(DRAM);
    const inNvram = this.coldestIn(NVRAM);
    if (inDram === NO_ENTRY || inNvram === NO_ENTRY) return inDram === NO_ENTRY ? inNvram : inDram;
    const difference = this.worthOf(inDram) - this.worthOf(inNvram);
    if (difference !== 0) return difference < 0 ? inDram : inNvram;
    // The newest pages are in DRAM, and to drop one there saves writing another to NVRAM.
    const takesNewest = this.tiers.kindOf(inDram) === STREAMED || this.choices[DRAM].newest;
    return takesNewest || this.ageOf(inDram) > this.ageOf(inNvram) ? inDram : inNvram;
  }

  coldestInDram(): number {
    return this.coldestIn(DRAM);
  }

  hottestInNvram(): number {
    let hottest = NO_ENTRY;
    for (let kind = 0; kind < KINDS; kind++) {
      const entry = this.links.last(this.listOf(kind, NVRAM));
      if (entry !== NO_ENTRY && (hottest === NO_ENTRY || this.worthOf(entry) > this.worthOf(hottest))) hottest = entry;
    }
    return hottest;
  }

  deservesDram(entry: number): boolean {
    const kind = this.tiers.kindOf(entry);
    if (kind <= READ_ONCE || kind === STREAMED) return false;
    const rival = this.tiers.kindOf(this.coldestIn(DRAM));
    return kind > rival || rival === STREAMED;
  }

  worthOf(entry: number): number {
    const kind = this.tiers.kindOf(entry);
    return kind === STREAMED ? 0 : this.reuse.worthOf(kind, this.ageOf(entry));
  }

  ageOf(entry: number): number {
    return (this.reuse.now - this.stamps[entry]) >>> 0;
  }

  private coldestIn(tier: Tier): number {
    const { links } = this;
    const streamed = links.first(this.listOf(STREAMED, tier));
    if (streamed !== NO_ENTRY) return streamed;
    const choice = this.choices[tier];
    if (--choice.turnsLeft < 0 || links.isEmpty(choice.list)) this.choose(choice, tier);
    return choice.newest ? links.last(choice.list) : links.first(choice.list);
  }

  /** The newest page can be worth less than the oldest: in a loop, the oldest is the next to be read. */
  private choose(choice: Choice, tier: Tier): void {
    let least = Infinity;
    choice.list = this.firstList + tier;
    choice.turnsLeft = CHOICE_TURNS;
    for (let kind = 0; kind < STREAMED; kind++) {
      const list = this.listOf(kind, tier);
      if (this.links.isEmpty(list)) continue;
      const oldest = this.worthOf(this.links.first(list));
      const isOfRun = kind === READ_IN_RUN || kind === REREAD_IN_RUN;
      const newest = this.worthOf(this.links.last(list)) * (isOfRun ? HOLE_FACTOR : 1);
      if (Math.min(oldest, newest) >= least) continue;
      least = Math.min(oldest, newest);
      choice.list = list;
      choice.newest = newest < oldest;
    }
  }

  private listOf(kind: number, tier: Tier): number {
    return this.firstList + 2 * kind + tier;
  }
}

/** The end of a list that pages are being taken from. It holds for a while, which is cheaper and keeps extents whole. */
class Choice {
  list = 0;
  newest = false;
  turnsLeft = 0;
}
