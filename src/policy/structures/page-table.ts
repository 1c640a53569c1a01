/**
 * Maps page keys to entries, and back: a chained hash table in two typed arrays, at under 15 bytes a page.
 *
 * A key is stored as two 32-bit halves. `key | 0` is meant to cut it: it gives the low half exactly.
 */
import { mix32 } from '../../base/random.js';
import { NO_ENTRY } from '../contract/policy.js';

const WORDS = 3;
const LOW = 0;
/** The key's high 20 bits, and the entry's tag above them. */
const HIGH = 1;
/** The next entry of the chain or of the free list, plus 1, so that untouched memory is an empty table. */
const NEXT = 2;
const HIGH_BITS = 20;
const HIGH_MASK = 2 ** HIGH_BITS - 1;

/** Neighbouring pages get neighbouring buckets in groups of this many, so that a request touches few cache lines. */
export const BUCKET_GROUP = 16;
/** Tables up to this size buy shorter chains with memory that nobody misses. */
const SMALL_TABLE = 2 ** 16;

export function highHalf(key: number): number {
  return (key / 2 ** 32) | 0;
}

/** A bucket below `buckets + BUCKET_GROUP`, where `scale` is `buckets / 2 ** 32`. */
export function bucketOf(low: number, high: number, scale: number): number {
  const group = mix32((low >>> 4) ^ Math.imul(high, 0x9e3779b1)) >>> 0;
  return ((group * scale) | 0) + (low & (BUCKET_GROUP - 1));
}

export class PageTable {
  size = 0;
  /** No entry at or above this was ever in use. */
  highWater = 0;
  private freeList = 0;
  private readonly records: Int32Array;
  private readonly heads: Int32Array;
  private readonly scale: number;

  /** `chainLength` is the mean for a full table. One that is seldom near full saves memory with a greater one. */
  constructor(
    readonly capacity: number,
    chainLength = 1.5,
  ) {
    const buckets = Math.ceil(capacity / chainLength) + Math.min(capacity, SMALL_TABLE);
    this.records = new Int32Array(capacity * WORDS);
    this.heads = new Int32Array(buckets + BUCKET_GROUP);
    this.scale = buckets / 2 ** 32;
  }

  find(key: number): number {
    const { records } = this;
    const low = key | 0;
    const high = highHalf(key);
    let entry = this.heads[bucketOf(low, high, this.scale)] - 1;
    while (entry !== NO_ENTRY) {
      const at = entry * WORDS;
      if (records[at + LOW] === low && (records[at + HIGH] & HIGH_MASK) === high) break;
      entry = records[at + NEXT] - 1;
    }
    return entry;
  }

  /** The key must be absent. Its tag starts at 0. */
  add(key: number): number {
    if (this.size === this.capacity) throw new RangeError('the page table is full');
    const { records, heads } = this;
    let entry = this.freeList - 1;
    if (entry === NO_ENTRY) entry = this.highWater++;
    else this.freeList = records[entry * WORDS + NEXT];
    const at = entry * WORDS;
    const low = key | 0;
    const high = highHalf(key);
    const bucket = bucketOf(low, high, this.scale);
    records[at + LOW] = low;
    records[at + HIGH] = high;
    records[at + NEXT] = heads[bucket];
    heads[bucket] = entry + 1;
    this.size++;
    return entry;
  }

  remove(entry: number): void {
    const { records, heads } = this;
    const at = entry * WORDS;
    const bucket = bucketOf(records[at + LOW], records[at + HIGH] & HIGH_MASK, this.scale);
    let before = heads[bucket] - 1;
    if (before === entry) {
      heads[bucket] = records[at + NEXT];
    } else {
      while (records[before * WORDS + NEXT] !== entry + 1) before = records[before * WORDS + NEXT] - 1;
      records[before * WORDS + NEXT] = records[at + NEXT];
    }
    records[at + NEXT] = this.freeList;
    this.freeList = entry + 1;
    this.size--;
  }

  /** Takes time in proportion to the most entries that it has held since the last time. */
  clear(): void {
    const { records } = this;
    for (let at = 0; at < this.highWater * WORDS; at += WORDS) {
      this.heads[bucketOf(records[at + LOW], records[at + HIGH] & HIGH_MASK, this.scale)] = 0;
    }
    this.size = this.highWater = this.freeList = 0;
  }

  keyOf(entry: number): number {
    const at = entry * WORDS;
    return (this.records[at + HIGH] & HIGH_MASK) * 2 ** 32 + (this.records[at + LOW] >>> 0);
  }

  /** Twelve bits that the owner may use, in the cache line that `find` has just loaded. */
  tagOf(entry: number): number {
    return this.records[entry * WORDS + HIGH] >>> HIGH_BITS;
  }

  setTag(entry: number, tag: number): void {
    const at = entry * WORDS + HIGH;
    this.records[at] = (this.records[at] & HIGH_MASK) | (tag << HIGH_BITS);
  }
}
