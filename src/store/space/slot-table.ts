/** What DRAM knows of each slot, and the index from a page to the slot with its newest version. */
import { assert } from '../../base/assert.js';
import { mix32 } from '../../base/random.js';

export const NO_SLOT = -1;

export const SlotState = {
  Free: 0,
  /** A host's write is on its way into it, or recovery has just found it. */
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
  /** A newer slot holds the page, or the page was given up. Its header is not yet durably gone. */
  Superseded: 9,
  /** It would be free, but a read or write in flight still uses it. */
  Pinned: 10,
  /** Its header is damaged and may have named any page. Only a salvage clears it, for the next start. */
  Quarantined: 11,
} as const;
export type SlotState = (typeof SlotState)[keyof typeof SlotState];

type StateName = keyof typeof SlotState;

/** Every change of a slot's state. A slot with a header leaves only through `Written` or `Superseded`. */
const TRANSITIONS: Record<StateName, readonly StateName[]> = {
  Free: ['Filling', 'Clean', 'Quarantined'],
  // A rewrite takes over its predecessor's place in line.
  Filling: ['Held', 'Queued', 'Failed', 'Free'],
  Clean: ['Free', 'Pinned'],
  // A rewrite whose predecessor failed in mid-batch is tried again in its stead.
  Held: ['Queued', 'Failed', 'Superseded'],
  Queued: ['Writing', 'Held', 'Failed', 'Superseded'],
  Writing: ['Written', 'Failed', 'Damaged', 'Superseded'],
  Failed: ['Queued', 'Superseded'],
  Damaged: ['Superseded'],
  Written: ['Clean', 'Free', 'Pinned', 'Superseded'],
  Superseded: ['Free', 'Pinned'],
  Pinned: ['Free'],
  Quarantined: [],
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

/** True for the slot with a page's newest header, which a recovery would find. */
export function isRecorded(state: SlotState): boolean {
  return state >= SlotState.Held && state <= SlotState.Written;
}

/** Longer chains than usual: the table is the larger part of what a big cache costs in DRAM. */
const SLOTS_PER_BUCKET = 3;
const BUCKET_GROUP = 8;

export class SlotTable {
  readonly crc: Uint32Array;
  readonly valid: Uint8Array;
  /** Change it with `setLost`. */
  readonly lost: Uint8Array;
  private readonly states: Uint8Array;
  /** Two words a slot, so that a step along a chain loads one cache line: the key's low half, and the next slot. */
  private readonly chain: Int32Array;
  private readonly keyHigh: Uint16Array;
  /** Buckets and chains hold a slot plus one, so that untouched memory means "none". */
  private readonly buckets: Int32Array;
  private readonly scale: number;
  private indexed = 0;

  constructor(readonly count: number) {
    const buckets = Math.ceil(count / SLOTS_PER_BUCKET);
    this.states = new Uint8Array(count);
    this.crc = new Uint32Array(count);
    this.valid = new Uint8Array(count);
    this.lost = new Uint8Array(count);
    this.chain = new Int32Array(2 * count);
    this.keyHigh = new Uint16Array(count);
    this.buckets = new Int32Array(buckets + BUCKET_GROUP);
    this.scale = buckets / 2 ** 32;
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

  /** Eight neighbours share a cache line of buckets, which suits long requests. */
  private bucketOf(low: number, high: number): number {
    const group = mix32((low >>> 3) ^ Math.imul(high, 0x9e3779b1)) >>> 0;
    return ((group * this.scale) | 0) + (low & (BUCKET_GROUP - 1));
  }
}
