/**
 * The stripes that have dirty pages, and how ripe each is for write-back.
 *
 * Writing a stripe costs about the same seeks however much of it is dirty. If its n pages came at a rate r, the cost
 * of those seeks and of the room they take is least when it is written at a fixed n² / (r × seeks), as in the economic
 * order quantity. The time since its last write stands in for 1 / r.
 */
import type { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../contract/policy.js';
import { Links } from '../structures/links.js';
import { PageTable } from '../structures/page-table.js';
import type { StripeMap } from './stripe-map.js';

/** A stripe's record. */
const WORDS = 4;
const PAGES = 0;
const WRITES = 1;
const LAST_WRITE = 2;
const DISKS = 3;
const MAX_WRITES = 2 ** 30;
/** Reached only if no two dirty pages share a stripe. */
const CHAIN_LENGTH = 8;

function countBits(bits: number): number {
  let count = 0;
  for (; bits !== 0; bits &= bits - 1) count++;
  return count;
}

export class DirtyStripes {
  /** By first key. The tag is the number of members that a write-back would move. */
  private readonly table: PageTable;
  private readonly records: Int32Array;
  /** Stripe s has list `firstList + s` of the pages' links, made when s is first used. */
  private readonly firstList: number;
  private readonly ring: Links;
  private readonly everyStripe: number;
  /** Time is counted in pages made dirty, modulo 2^32. */
  private now = 0;

  /** Takes the last `tiers.maxNvramPages` lists of `links`: make any others first. */
  constructor(
    tiers: Tiers,
    private readonly links: Links,
    /** Stored, so that a page keeps its stripe even if the array is reshaped meanwhile. */
    private readonly stripeOfEntry: Int32Array,
  ) {
    const capacity = tiers.maxNvramPages;
    this.table = new PageTable(capacity, CHAIN_LENGTH);
    this.records = new Int32Array(capacity * WORDS);
    this.firstList = links.newLists(0);
    this.ring = new Links(capacity, 1);
    this.everyStripe = this.ring.newLists(1);
  }

  get size(): number {
    return this.table.size;
  }

  find(firstKey: number): number {
    return this.table.find(firstKey);
  }

  firstKeyOf(stripe: number): number {
    return this.table.keyOf(stripe);
  }

  stripeOf(entry: number): number {
    return this.stripeOfEntry[entry];
  }

  /** 0 for a stripe that has gone. */
  pagesIn(stripe: number): number {
    return this.records[stripe * WORDS + PAGES];
  }

  /** Pages that are being rewritten count for less: they would be dirty again at once, and free no room. */
  ripeness(stripe: number): number {
    const at = stripe * WORDS;
    const pages = this.records[at + PAGES];
    const idle = ((this.now - this.records[at + LAST_WRITE]) >>> 0) + 1;
    const writtenOnce = pages / this.records[at + WRITES];
    const members = this.table.tagOf(stripe);
    return (pages * pages * idle * writtenOnce * Math.sqrt(writtenOnce)) / (members * members);
  }

  /** The seeks that a page of the stripe saves by waiting for one more dirty page, if writes come as they last did. */
  worth(stripe: number): number {
    const at = stripe * WORDS;
    const idle = ((this.now - this.records[at + LAST_WRITE]) >>> 0) + 1;
    return (2 * this.table.tagOf(stripe)) / (this.records[at + PAGES] * idle);
  }

  /** Goes round all stripes, one a call. */
  nextInTurn(): number {
    const stripe = this.ring.first(this.everyStripe);
    this.ring.moveLast(this.everyStripe, stripe);
    return stripe;
  }

  /** One page from each of at most `limit` stripes. */
  somePages(limit: number): number[] {
    return this.ring.front(this.everyStripe, limit).map((stripe) => this.links.first(this.firstList + stripe));
  }

  add(entry: number, key: number, map: StripeMap): void {
    const firstKey = map.startOf(key);
    let stripe = this.table.find(firstKey);
    if (stripe === NO_ENTRY) stripe = this.open(firstKey);
    const at = stripe * WORDS;
    const disks = this.records[at + DISKS] | map.diskBit(key);
    if (disks !== this.records[at + DISKS]) this.table.setTag(stripe, map.membersFor(countBits(disks)));
    this.records[at + DISKS] = disks;
    this.records[at + PAGES]++;
    this.stripeOfEntry[entry] = stripe;
    this.links.pushLast(this.firstList + stripe, entry);
    this.now = (this.now + 1) | 0;
    this.noteWrite(stripe);
  }

  noteWrite(stripe: number): void {
    const at = stripe * WORDS;
    this.records[at + WRITES] = Math.min(MAX_WRITES, this.records[at + WRITES] + 1);
    this.records[at + LAST_WRITE] = this.now;
  }

  remove(entry: number): void {
    const stripe = this.stripeOfEntry[entry];
    this.links.remove(entry);
    this.records[stripe * WORDS + WRITES]--;
    if (--this.records[stripe * WORDS + PAGES] === 0) this.close(stripe);
  }

  /** Removes the stripe, and appends its pages to `entries`. */
  take(stripe: number, entries: number[]): void {
    const list = this.firstList + stripe;
    for (let entry = this.links.first(list); entry !== NO_ENTRY; entry = this.links.first(list)) {
      this.links.remove(entry);
      entries.push(entry);
    }
    this.close(stripe);
  }

  private open(firstKey: number): number {
    const { highWater } = this.table;
    const stripe = this.table.add(firstKey);
    if (stripe === highWater) this.links.newLists(1);
    this.ring.pushLast(this.everyStripe, stripe);
    return stripe;
  }

  private close(stripe: number): void {
    for (let word = 0; word < WORDS; word++) this.records[stripe * WORDS + word] = 0;
    this.ring.remove(stripe);
    this.table.remove(stripe);
  }
}
