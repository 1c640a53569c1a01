/** What DRAM knows of each slot, and the index from a page to the slot with its newest version. */
import { assert } from '../../base/assert.js';
import { mix32 } from '../../base/random.js';

export const NO_SLOT = -1;

export const SlotState = {
  Free: 0,
  /** It is taken for dirty data, or recovery has just found some in it. */
  Filling: 1,
  /** It holds a clean page that the journal does not know. */
  Clean: 2,
  /** Clean, and to be listed once its array has been flushed. */
  Offered: 3,
  /** Clean, and in the journal. */
  Listed: 4,
  /** Dirty, and kept until the policy lets it go. */
  Held: 5,
  /** Dirty, and waiting for write-back. */
  Queued: 6,
  /** Dirty, and in a batch whose array flush has not ended. */
  Writing: 7,
  /** Dirty, and waiting for another try. */
  Failed: 8,
  /** It has lost sectors, and stays until they are overwritten. */
  Damaged: 9,
  /** The array has it. The record that says so is not yet safe. */
  Written: 10,
  /** A newer slot holds the page, or the page was given up. The record that says so is not yet safe. */
  Superseded: 11,
  /** It would be free, but a read or write in flight still uses it. */
  Pinned: 12,
  /** The journal has lain here since a resize. */
  Reserved: 13,
} as const;
export type SlotState = (typeof SlotState)[keyof typeof SlotState];

type StateName = keyof typeof SlotState;

/** Every change of a slot's state. A slot with dirty data leaves only through `Written` or `Superseded`. */
const TRANSITIONS: Record<StateName, readonly StateName[]> = {
  Free: ['Filling', 'Clean', 'Reserved'],
  // A rewrite takes over its predecessor's place in line.
  Filling: ['Held', 'Queued', 'Failed', 'Free'],
  // A listed page that is moved stays listed.
  Clean: ['Offered', 'Listed', 'Free', 'Pinned'],
  Offered: ['Listed', 'Clean', 'Free', 'Pinned'],
  Listed: ['Free', 'Pinned'],
  // A rewrite whose predecessor failed in mid-batch is tried again in its stead.
  Held: ['Queued', 'Failed', 'Superseded'],
  Queued: ['Writing', 'Held', 'Failed', 'Superseded'],
  Writing: ['Written', 'Failed', 'Damaged', 'Superseded'],
  Failed: ['Queued', 'Superseded'],
  Damaged: ['Superseded'],
  Written: ['Clean', 'Free', 'Pinned', 'Superseded'],
  Superseded: ['Free', 'Pinned'],
  Pinned: ['Free'],
  Reserved: ['Free'],
};

const NAMES = Object.keys(SlotState) as StateName[];
export const STATE_COUNT = NAMES.length;
/** By state, a bit for each state that may follow it. */
const ALLOWED = Uint16Array.from(NAMES, (from) =>
  TRANSITIONS[from].reduce((bits, to) => bits | (1 << SlotState[to]), 0),
);

export function isDirty(state: SlotState): boolean {
  return state >= SlotState.Held && state <= SlotState.Damaged;
}

export function isClean(state: SlotState): boolean {
  return state >= SlotState.Clean && state <= SlotState.Listed;
}

/** True for the slot of a page that a recovery could find dirty. */
export function isRecorded(state: SlotState): boolean {
  return state >= SlotState.Held && state <= SlotState.Written;
}

/** Longer chains than usual: the table is the larger part of what a big cache costs in DRAM. */
const SLOTS_PER_CHAIN = 3;
const CHAIN_GROUP = 8;

/** A copy of an array, with room for more. */
export function grown<T extends Uint8Array | Uint16Array | Uint32Array | Int32Array>(array: T, length: number): T {
  const larger = new (array.constructor as new (length: number) => T)(length);
  larger.set(array);
  return larger;
}

export class SlotTable {
  crc: Uint32Array;
  valid: Uint8Array;
  /** Change it with `setLost`. */
  lost: Uint8Array;
  /** Those of the lost sectors that failed a check since the start. The journal keeps them for the next start to try. */
  doubted: Uint8Array;
  /** Slots that are in the index. */
  indexed = 0;
  private states: Uint8Array;
  /** Two words a slot, so that a step along a chain loads one cache line: the key's low half, and the next slot. */
  private chain: Int32Array;
  private keyHigh: Uint16Array;
  /** Heads and links hold a slot plus one, so that untouched memory means "none". */
  private heads: Int32Array;
  private scale: number;
  /** After `grow`, the heads from before come first. Those from `rehashed` on are still in use. */
  private earlierHeads = 0;
  private earlierScale = 0;
  private rehashed = 0;

  constructor(public count: number) {
    const chains = Math.ceil(count / SLOTS_PER_CHAIN);
    this.states = new Uint8Array(count);
    this.crc = new Uint32Array(count);
    this.valid = new Uint8Array(count);
    this.lost = new Uint8Array(count);
    this.doubted = new Uint8Array(count);
    this.chain = new Int32Array(2 * count);
    this.keyHigh = new Uint16Array(count);
    this.heads = new Int32Array(chains + CHAIN_GROUP);
    this.scale = chains / 2 ** 32;
  }

  /** Adds free slots. Follow it with `rehash`, until that returns false. */
  grow(count: number): void {
    const chains = Math.ceil(count / SLOTS_PER_CHAIN);
    const heads = this.heads.subarray(this.earlierHeads);
    this.count = count;
    this.states = grown(this.states, count);
    this.crc = grown(this.crc, count);
    this.valid = grown(this.valid, count);
    this.lost = grown(this.lost, count);
    this.doubted = grown(this.doubted, count);
    this.chain = grown(this.chain, 2 * count);
    this.keyHigh = grown(this.keyHigh, count);
    this.heads = grown(heads, heads.length + chains + CHAIN_GROUP);
    [this.earlierHeads, this.earlierScale, this.rehashed] = [heads.length, this.scale, 0];
    this.scale = chains / 2 ** 32;
  }

  /** Spreads some of the chains from before `grow` over the new ones. True if more are left. */
  rehash(chains: number): boolean {
    for (let left = chains; left > 0 && this.rehashed < this.earlierHeads; left--) {
      for (let slot = this.heads[this.rehashed++] - 1; slot !== NO_SLOT;) {
        const next = this.chain[2 * slot + 1] - 1;
        this.indexed--;
        this.index(slot);
        slot = next;
      }
    }
    return this.rehashed < this.earlierHeads;
  }

  /** For a recovery, in which a slot goes wherever the records say. */
  restore(slot: number, state: SlotState): void {
    this.states[slot] = state;
  }

  stateOf(slot: number): SlotState {
    return this.states[slot] as SlotState;
  }

  move(slot: number, to: SlotState): void {
    const from = this.states[slot];
    if ((ALLOWED[from] & (1 << to)) === 0) assert(false, `a slot never goes from ${NAMES[from]} to ${NAMES[to]}`);
    this.states[slot] = to;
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
    if (this.doubted[slot] !== 0) this.doubted[slot] = 0;
  }

  find(key: number): number {
    if (this.indexed === 0) return NO_SLOT;
    const { chain, keyHigh } = this;
    const low = key | 0;
    const high = (key / 2 ** 32) | 0;
    let slot = this.heads[this.headOf(low, high)] - 1;
    while (slot !== NO_SLOT && (chain[2 * slot] !== low || keyHigh[slot] !== high)) slot = chain[2 * slot + 1] - 1;
    return slot;
  }

  /** The slot's page must not be in the index. */
  index(slot: number): void {
    const head = this.headOf(this.chain[2 * slot], this.keyHigh[slot]);
    this.chain[2 * slot + 1] = this.heads[head];
    this.heads[head] = slot + 1;
    this.indexed++;
  }

  unindex(slot: number): void {
    const { chain } = this;
    const head = this.headOf(chain[2 * slot], this.keyHigh[slot]);
    let earlier = this.heads[head] - 1;
    if (earlier === slot) {
      this.heads[head] = chain[2 * slot + 1];
    } else {
      while (chain[2 * earlier + 1] - 1 !== slot) earlier = chain[2 * earlier + 1] - 1;
      chain[2 * earlier + 1] = chain[2 * slot + 1];
    }
    this.indexed--;
  }

  /** Eight neighbours share a cache line of heads, which suits long requests. */
  private headOf(low: number, high: number): number {
    const group = mix32((low >>> 3) ^ Math.imul(high, 0x9e3779b1)) >>> 0;
    const inGroup = low & (CHAIN_GROUP - 1);
    if (this.rehashed < this.earlierHeads) {
      const earlier = ((group * this.earlierScale) | 0) + inGroup;
      if (earlier >= this.rehashed) return earlier;
    }
    return this.earlierHeads + ((group * this.scale) | 0) + inGroup;
  }
}
