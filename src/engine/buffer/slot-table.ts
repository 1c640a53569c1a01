/** What DRAM knows of each NVRAM slot, and the index from a page to the slot with its newest header. */
import { mix32 } from '../../block/random.js';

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

export class SlotTable {
  readonly state: Uint8Array;
  readonly key: Float64Array;
  readonly crc: Uint32Array;
  readonly valid: Uint8Array;
  readonly lost: Uint8Array;
  /** Both hold a slot plus one, so that untouched memory means "none". */
  private readonly buckets: Int32Array;
  private readonly chain: Int32Array;
  private indexed = 0;

  constructor(readonly count: number) {
    this.state = new Uint8Array(count);
    this.key = new Float64Array(count);
    this.crc = new Uint32Array(count);
    this.valid = new Uint8Array(count);
    this.lost = new Uint8Array(count);
    this.buckets = new Int32Array(2 ** Math.floor(Math.log2(count)));
    this.chain = new Int32Array(count);
  }

  find(key: number): number {
    if (this.indexed === 0) return NO_SLOT;
    let slot = this.buckets[this.bucketOf(key)] - 1;
    while (slot !== NO_SLOT && this.key[slot] !== key) slot = this.chain[slot] - 1;
    return slot;
  }

  /** The slot's page must not be in the index. */
  index(slot: number): void {
    const bucket = this.bucketOf(this.key[slot]);
    this.chain[slot] = this.buckets[bucket];
    this.buckets[bucket] = slot + 1;
    this.indexed++;
  }

  unindex(slot: number): void {
    const bucket = this.bucketOf(this.key[slot]);
    let earlier = this.buckets[bucket] - 1;
    if (earlier === slot) {
      this.buckets[bucket] = this.chain[slot];
    } else {
      while (this.chain[earlier] - 1 !== slot) earlier = this.chain[earlier] - 1;
      this.chain[earlier] = this.chain[slot];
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
      if (isNewest(this.state[slot]) && this.key[slot] >= firstKey && this.key[slot] < endKey)
        keys.push(this.key[slot]);
    }
    return keys.sort((a, b) => a - b);
  }

  /** Hashes both halves of the key. Eight neighbours share a cache line of buckets, which suits long requests. */
  private bucketOf(key: number): number {
    const low = key >>> 0;
    const high = Math.floor(key / 2 ** 32);
    return (mix32((low >>> 3) ^ Math.imul(high, 0x9e3779b1)) + (low & 7)) & (this.buckets.length - 1);
  }
}
