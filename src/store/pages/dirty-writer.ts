/** A host's write into NVRAM, page by page. The caller holds the range, so no other write touches these pages. */
import type { Cancellation } from '../../base/cancellation.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import type { Cache } from '../../engine/memory/placement.js';
import { NO_FRAME } from '../../engine/memory/frames.js';
import { part } from '../../linux/scratch.js';
import { ALL_SECTORS, sectorMask } from '../../block/sectors.js';
import { NO_SLOT, SlotState } from '../space/slot-table.js';
import { ignore, type Steps } from '../../base/steps.js';
import type { Volume } from '../../engine/volumes/volume.js';
import { DamagedSlot } from './slot-store.js';

const ZERO_PAGE = new Uint8Array(PAGE_BYTES);
/** The most slots that one write asks for, or has in flight, at a time. */
const MAX_PAGES_AT_ONCE = 256;

/** What a page held before a write to part of it. */
interface Base {
  readonly bytes: Uint8Array;
  valid: number;
  lost: number;
}

interface Storing {
  readonly slot: number;
  readonly stored: Promise<void> | undefined;
}

export class BufferedWriter {
  constructor(
    private readonly cache: Cache,
    private readonly volume: Volume,
  ) {}

  /** No data means zeroes. The pages of a stream stay unknown to the policy, and so evict nothing. */
  *write(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    isStream: boolean,
    cancellation: Cancellation | undefined,
  ): Steps {
    const { volume } = this;
    const { buffer, scratch } = this.cache;
    const endBytes = offsetBytes + lengthBytes;
    const storing: Storing[] = [];
    let granted: number[] = [];
    try {
      for (let page = pageAt(offsetBytes), position = offsetBytes; position < endBytes; page++) {
        const key = volume.firstKey + page;
        const from = position - page * PAGE_BYTES;
        const to = Math.min(PAGE_BYTES, endBytes - page * PAGE_BYTES);
        const at = position - offsetBytes;
        const piece = data ? part(data, at, at + to - from) : part(ZERO_PAGE, from, to);
        position += to - from;

        const base = to - from === PAGE_BYTES ? undefined : yield* this.readBase(key);
        base?.bytes.set(piece, from);

        let slot = granted.pop() ?? buffer.pool.take(volume.account);
        if (slot === NO_SLOT) {
          // The policy must hear of the pages so far, or it would let none go.
          yield* this.installAll(storing, isStream);
          const wanted = Math.min(MAX_PAGES_AT_ONCE, pageAfter(endBytes) - page);
          [slot, ...granted] = (yield buffer.pool.wait(volume.account, wanted, cancellation)) as number[];
          granted.reverse();
        }

        const written = sectorMask(from, to);
        const stored = base
          ? buffer.store(volume, slot, key, base.bytes, base.valid | written, base.lost & ~written)
          : buffer.store(volume, slot, key, piece, ALL_SECTORS, 0);
        if (base) scratch.give(base.bytes);

        if (stored === undefined && storing.length === 0) {
          this.install(slot, isStream);
        } else {
          stored?.catch(ignore);
          if (storing.push({ slot, stored }) === MAX_PAGES_AT_ONCE) yield* this.installAll(storing, isStream);
        }
      }
    } finally {
      for (const slot of granted) buffer.giveBack(volume, slot);
      if (storing.length > 0) yield* this.installAll(storing, isStream);
    }
  }

  /** In order, whichever completes first. A failure leaves the rest out, and nothing more is written after one. */
  private *installAll(storing: Storing[], isStream: boolean): Steps {
    for (const { slot, stored } of storing.splice(0)) {
      if (stored) yield stored;
      this.install(slot, isStream);
    }
  }

  private install(slot: number, isStream: boolean): void {
    const { volume } = this;
    const { buffer, policy, clean } = this.cache;
    const key = buffer.slots.keyOf(slot);
    buffer.install(volume, slot, isStream ? volume.dirty.stream : volume.dirty.young);
    if (isStream || volume.removed) return policy.forget(key);
    const { writeHits } = policy.counters;
    clean.unbind(policy.write(key));
    volume.counters.pageWrites++;
    volume.counters.writeHits += policy.counters.writeHits - writeHits;
  }

  /** Gathers what the cache has of the page, so that the new slot stands alone. It never asks the array. */
  private *readBase(key: number): Steps<Base> {
    const { buffer, clean, policy, scratch } = this.cache;
    const { slots } = buffer;
    const base: Base = { bytes: scratch.take(), valid: ALL_SECTORS, lost: 0 };
    const entry = policy.find(key);
    const frame = entry === NO_ENTRY ? NO_FRAME : clean.frameOf(entry);
    if (frame !== NO_FRAME) {
      base.bytes.set(clean.frames.view(frame));
      return base;
    }

    const headed = slots.find(key);
    const slot = headed === NO_SLOT && entry !== NO_ENTRY ? clean.slotOf(entry) : headed;
    const isOnlyCopy = headed !== NO_SLOT && slots.state[slot] !== SlotState.Written;
    if (headed !== NO_SLOT) [base.valid, base.lost] = [slots.valid[slot], slots.lost[slot]];
    try {
      if (slot === NO_SLOT) base.valid = 0;
      const reading = base.valid === 0 ? undefined : buffer.read(slot, base.bytes);
      if (reading) yield reading;
    } catch (error) {
      if (isOnlyCopy && !(error instanceof DamagedSlot)) throw error;
      if (isOnlyCopy) base.lost |= base.valid;
      base.valid = 0;
    }
    if (base.valid === 0) base.bytes.fill(0);
    return base;
  }
}
