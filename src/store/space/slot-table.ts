/** What DRAM knows of each NVRAM slot, and the index from a page to the slot with its newest header. */
import { mix32 } from '../../base/random.js';

export const NO_SLOT = -1;
export const MAX_VOLUMES = 64;

export const SlotState = {
  Free: 0,
  /** A host's write is on its way into it. */
  Filling: 1,
  /** It holds a clean page, and has no header. */
  Clean: 2,
  /** Dirty, and kept until the policy lets it go. */
  Held: 3,
  /** Dirty, and waiting for write-back. */
  Queued: 4,
  /** Dirty, and in a batch whose array flush has not ended. */
  Writing: 5,
  /** Dirty, and waiting for another try. */
  Failed: 6,
  /** It has lost sectors, and stays until they are overwritten. */
  Damaged: 7,
  /** The array has it. Its header is not yet durably gone. */
  Written: 8,
  /** A newer slot holds the page. Its header is not yet durably gone. */
  Superseded: 9,
} as const;

export function isDirty(state: number): boolean {
  return state >= SlotState.Held && state <= SlotState.Damaged;
}

/** True for the states of a slot that the index holds. */
export function isNewest(state: number): boolean {
  return state >= SlotState.Held && state <= SlotState.Written;
}

/** Longer chains than usual: the table is the larger part of what a big cache costs in DRAM. */
const SLOTS_PER_BUCKET = 3;
const BUCKET_GROUP = 8;

export class SlotTable {
  readonly state: Uint8Array;
  readonly crc: Uint32Array;
  readonly valid: Uint8Array;
  /** Change it with `setLost`. */
  readonly lost: Uint8Array;
  /** Two words a slot, so that a step along a chain loads one cache line: the key's low half, and the next slot. */
  private readonly chain: Int32Array;
  private readonly keyHigh: Uint16Array;
  /** Buckets and chains hold a slot plus one, so that untouched memory means "none". */
  private readonly buckets: Int32Array;
  private readonly scale: number;
  private indexed = 0;

  constructor(readonly count: number) {
    const buckets = Math.ceil(count / SLOTS_PER_BUCKET);
    this.state = new Uint8Array(count);
    this.crc = new Uint32Array(count);
    this.valid = new Uint8Array(count);
    this.lost = new Uint8Array(count);
    this.chain = new Int32Array(2 * count);
    this.keyHigh = new Uint16Array(count);
    this.buckets = new Int32Array(buckets + BUCKET_GROUP);
    this.scale = buckets / 2 ** 32;
  }

  keyOf(slot: number): number {
    return this.keyHigh[slot] * 2 ** 32 + (this.chain[2 * slot] >>> 0);
  }

  /** The slot must not be in the index. With `MAX_VOLUMES` volumes, a key has 46 bits. */
  setKey(slot: number, key: number): void {
    this.chain[2 * slot] = key | 0;
    this.keyHigh[slot] = key / 2 ** 32;
  }

  /** The masks are nearly always 0, and memory that is never written is never resident. */
  setLost(slot: number, mask: number): void {
    if (this.lost[slot] !== mask) this.lost[slot] = mask;
  }

  find(key: number): number {
    if (this.indexed === 0) return NO_SLOT;
    const { chain, keyHigh } = this;
    const low = key | 0;
    const high = (key / 2 ** 32) | 0;
    let slot = this.buckets[this.bucketOf(low, high)] - 1;
    while (slot !== NO_SLOT && (chain[2 * slot] !== low || keyHigh[slot] !== high)) slot = chain[2 * slot + 1] - 1;
    return slot;
  }

  /** The slot's page must not be in the index. */
  index(slot: number): void {
    const bucket = this.bucketOf(this.chain[2 * slot], this.keyHigh[slot]);
    this.chain[2 * slot + 1] = this.buckets[bucket];
    this.buckets[bucket] = slot + 1;
    this.indexed++;
  }

  unindex(slot: number): void {
    const { chain } = this;
    const bucket = this.bucketOf(chain[2 * slot], this.keyHigh[slot]);
    let earlier = this.buckets[bucket] - 1;
    if (earlier === slot) {
      this.buckets[bucket] = chain[2 * slot + 1];
    } else {
      while (chain[2 * earlier + 1] - 1 !== slot) earlier = chain[2 * earlier + 1] - 1;
      chain[2 * earlier + 1] = chain[2 * slot + 1];
    }
    this.indexed--;
  }

  /** The indexed keys of a range, ascending. It looks at the range or at the table, whichever is shorter. */
  keysIn(firstKey: number, endKey: number): number[] {
    const keys: number[] = [];
    if (this.indexed === 0) return keys;
    if (endKey - firstKey <= this.count) {
      for (let key = firstKey; key < endKey; key++) if (this.find(key) !== NO_SLOT) keys.push(key);
      return keys;
    }
    for (let slot = 0; slot < this.count; slot++) {
      const key = isNewest(this.state[slot]) ? this.keyOf(slot) : -1;
      if (key >= firstKey && key < endKey) keys.push(key);
    }
    return keys.sort((a, b) => a - b);
  }

  /** Eight neighbours share a cache line of buckets, which suits long requests. */
  private bucketOf(low: number, high: number): number {
    const group = mix32((low >>> 3) ^ Math.imul(high, 0x9e3779b1)) >>> 0;
    return ((group * this.scale) | 0) + (low & (BUCKET_GROUP - 1));
  }
}
