/** Puts a range of a volume into slots, page by page: each gets a new slot, and a header that names it. */
import type { Cancellation } from '../../base/cancellation.js';
import { allDone, type Completion, ignore, type Steps } from '../../base/steps.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { ALL_SECTORS, sectorMask } from '../../block/sectors.js';
import { crc32c } from '../../linux/crc32c.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import type { VolumeRecord } from '../contract/catalog.js';
import { DamagedPage, type PutObserver } from '../contract/store.js';
import { headerOffset, slotOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import type { SlotHeader } from '../format/slot-header.js';
import type { Committer } from '../space/committer.js';
import type { FreeSlots } from '../space/free-slots.js';
import type { SlotAccount, SlotPool } from '../space/slot-pool.js';
import { isDirty, NO_SLOT, type SlotTable } from '../space/slot-table.js';
import type { SlotReader } from './slot-reader.js';

const ZERO_PAGE = new Uint8Array(PAGE_BYTES);
/** The most slots that one put asks for, or has in flight, at a time. */
const MAX_PAGES_AT_ONCE = 256;

/** The volume that a put is for. */
export interface PutTarget {
  readonly firstKey: number;
  readonly record: VolumeRecord;
  readonly account: SlotAccount;
  /** Makes a slot whose write has completed the newest version of its page. */
  install(slot: number, observer: PutObserver): void;
}

/** What a page held before a write to part of it. */
interface Base {
  readonly bytes: Uint8Array;
  valid: number;
  lost: number;
}

interface Storing {
  readonly slot: number;
  readonly stored: Completion;
}

export class DirtyWriter {
  private readonly header: SlotHeader = { volumeId: 0, page: 0, sequence: 0, valid: 0, lost: 0, dataCrc: 0 };

  constructor(
    private readonly media: Media,
    private readonly slots: SlotTable,
    private readonly free: FreeSlots,
    private readonly pool: SlotPool,
    private readonly committer: Committer,
    private readonly reader: SlotReader,
    private readonly scratch: Scratch,
  ) {}

  *put(
    target: PutTarget,
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    observer: PutObserver,
    cancellation: Cancellation | undefined,
  ): Steps {
    const { pool } = this;
    const { account } = target;
    const endBytes = offsetBytes + lengthBytes;
    const storing: Storing[] = [];
    let granted: number[] = [];
    try {
      for (let page = pageAt(offsetBytes), position = offsetBytes; position < endBytes; page++) {
        const from = position - page * PAGE_BYTES;
        const to = Math.min(PAGE_BYTES, endBytes - page * PAGE_BYTES);
        const at = position - offsetBytes;
        const piece = data ? slice(data, at, at + to - from) : slice(ZERO_PAGE, from, to);
        position += to - from;
        const base = to - from === PAGE_BYTES ? undefined : yield* this.readBase(target.firstKey + page, observer);
        base?.bytes.set(piece, from);

        let slot = granted.pop() ?? pool.take(account);
        if (slot === NO_SLOT) {
          // The policy must hear of the pages so far, or it would let none go.
          yield* installAll(target, storing, observer);
          const wanted = Math.min(MAX_PAGES_AT_ONCE, pageAfter(endBytes) - page);
          [slot, ...granted] = (yield pool.wait(account, wanted, cancellation)) as number[];
          granted.reverse();
        }

        const written = sectorMask(from, to);
        const stored = base
          ? this.store(target, slot, page, base.bytes, base.valid | written, base.lost & ~written)
          : this.store(target, slot, page, piece, ALL_SECTORS, 0);
        if (base) this.scratch.give(base.bytes);
        if (stored === undefined && storing.length === 0) {
          target.install(slot, observer);
        } else {
          stored?.catch(ignore);
          if (storing.push({ slot, stored }) === MAX_PAGES_AT_ONCE) yield* installAll(target, storing, observer);
        }
      }
    } finally {
      for (const slot of granted) {
        pool.discharge(account);
        this.free.give(slot);
      }
      if (storing.length > 0) yield* installAll(target, storing, observer);
    }
  }

  /** A page and its header need no order between them: until a commit covers both, the checksum tells if both arrived. */
  private store(
    target: PutTarget,
    slot: number,
    page: number,
    bytes: Uint8Array,
    valid: number,
    lost: number,
  ): Completion {
    const { slots, header, committer } = this;
    const { driver, layout, codec } = this.media;
    const sequence = committer.nextSequence();
    slots.setKey(slot, target.firstKey + page);
    slots.setLost(slot, lost);
    header.volumeId = target.record.id;
    header.page = page;
    header.sequence = sequence;
    header.valid = slots.valid[slot] = valid;
    header.lost = lost;
    header.dataCrc = slots.crc[slot] = crc32c(bytes);
    const data = driver.write(slotOffset(layout, slot), bytes);
    const head = driver.write(headerOffset(layout, slot), codec.encode(slot, header));
    if (data === undefined && head === undefined) return void committer.finish(sequence);
    committer.started(sequence);
    return allDone([data, head]).finally(() => committer.finish(sequence));
  }

  /** Gathers what the cache has of the page, so that the new slot stands alone. It never asks the array. */
  private *readBase(key: number, observer: PutObserver): Steps<Base> {
    const { slots } = this;
    const base: Base = { bytes: this.scratch.take(), valid: ALL_SECTORS, lost: 0 };
    const copy = observer.copyOf(key);
    if (copy) {
      base.bytes.set(copy);
      return base;
    }
    const slot = slots.find(key);
    const isOnlyCopy = slot !== NO_SLOT && isDirty(slots.stateOf(slot));
    [base.valid, base.lost] = slot === NO_SLOT ? [0, 0] : [slots.valid[slot], slots.lost[slot]];
    try {
      const reading = base.valid === 0 ? undefined : this.reader.readRun(slot, base.bytes);
      if (reading) yield reading;
    } catch (error) {
      if (isOnlyCopy && !(error instanceof DamagedPage)) throw error;
      // Write-back may have put the sectors on the array while they were being read.
      if (isOnlyCopy && slots.find(key) === slot) base.lost = slots.lost[slot];
      base.valid = 0;
    }
    if (base.valid === 0) base.bytes.fill(0);
    return base;
  }
}

/** In order, whichever completes first. A failure leaves the rest out, and nothing more is written after one. */
function* installAll(target: PutTarget, storing: Storing[], observer: PutObserver): Steps {
  for (const { slot, stored } of storing.splice(0)) {
    if (stored) yield stored;
    target.install(slot, observer);
  }
}
