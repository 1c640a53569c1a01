/**
 * Puts a range of a volume into new slots. The index and the journal change as the data sets out, not as it arrives, so
 * both are on their way together and the journal's order is that of the index.
 */
import type { Cancellation } from '../../base/cancellation.js';
import { allDone, type Completion, ignore, type Steps } from '../../base/steps.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { ALL_SECTORS, sectorMask } from '../../block/sectors.js';
import { checksumPages } from '../../linux/crc32c.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import { DamagedPage, type PutObserver } from '../contract/store.js';
import type { StoreHealth } from '../drivers/guarded-driver.js';
import type { Journal } from '../journal/journal.js';
import { type FreeSlots, Lane } from '../space/free-slots.js';
import type { SlotAccount, SlotPool } from '../space/slot-pool.js';
import { NO_SLOT, type SlotTable } from '../space/slot-table.js';
import type { ZeroRanges } from '../space/zero-ranges.js';
import type { Compactor } from './compactor.js';
import type { SlotReader } from './slot-reader.js';
import type { SlotWriter } from './slot-writer.js';

const ZERO_PAGE = new Uint8Array(PAGE_BYTES);
/** The most slots that one put asks for, or writes as one, at a time. */
const MAX_PAGES_AT_ONCE = 256;
const MAX_PAGES_IN_FLIGHT = 1024;

/** The volume that a put is for. */
export interface PutTarget {
  readonly firstKey: number;
  readonly account: SlotAccount;
  readonly zeroes: ZeroRanges;
  readonly removed: boolean;
  /** Makes a slot the newest version of its page, in the index and in the journal. */
  install(slot: number): void;
}

export interface DirtyWriterParts {
  readonly health: StoreHealth;
  readonly slots: SlotTable;
  readonly free: FreeSlots;
  readonly pool: SlotPool;
  readonly journal: Journal;
  readonly reader: SlotReader;
  readonly slotWriter: SlotWriter;
  readonly compactor: Compactor;
  readonly scratch: Scratch;
}

/** What a page held before a write to part of it. */
interface Base {
  readonly bytes: Uint8Array;
  valid: number;
  lost: number;
}

export class DirtyWriter {
  constructor(private readonly parts: DirtyWriterParts) {}

  *put(
    target: PutTarget,
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    observer: PutObserver,
    cancellation: Cancellation | undefined,
  ): Steps {
    const { pool, free, journal, compactor, scratch, health } = this.parts;
    const { account } = target;
    const endBytes = offsetBytes + lengthBytes;
    const lane = free.laneFor(lengthBytes / PAGE_BYTES);
    const compacting = lane === Lane.Long ? compactor.beforeLongPut() : undefined;
    if (compacting) yield compacting;
    const writings: Completion[] = [];
    let granted: number[] = [];
    try {
      for (let position = offsetBytes, inFlight = 0; position < endBytes;) {
        const page = pageAt(position);
        const from = position - page * PAGE_BYTES;
        const to = Math.min(PAGE_BYTES, endBytes - page * PAGE_BYTES);
        const at = position - offsetBytes;
        const base =
          to - from === PAGE_BYTES ? undefined : yield* this.readBase(target, target.firstKey + page, observer);
        base?.bytes.set(data ? slice(data, at, at + to - from) : slice(ZERO_PAGE, from, to), from);

        if (health.failure) throw health.failure;
        let slot = granted.pop() ?? pool.take(account, lane);
        if (slot === NO_SLOT) {
          const wanted = Math.min(MAX_PAGES_AT_ONCE, pageAfter(endBytes) - page);
          [slot, ...granted] = (yield pool.wait(account, wanted, cancellation)) as number[];
          granted.reverse();
        }

        let pages = 1;
        let writing: Completion;
        if (base) {
          const written = sectorMask(from, to);
          writing = this.store(target, slot, page, base.bytes, base.valid | written, base.lost & ~written);
          if (writing) writing = writing.finally(() => scratch.give(base.bytes));
          else scratch.give(base.bytes);
        } else {
          for (const limit = data ? Math.min(MAX_PAGES_AT_ONCE, pageAt(endBytes) - page) : 1; pages < limit; pages++) {
            const next = granted.pop() ?? pool.take(account, lane);
            if (next === slot + pages) continue;
            if (next !== NO_SLOT) granted.push(next);
            break;
          }
          const bytes = data ? slice(data, at, at + pages * PAGE_BYTES) : ZERO_PAGE;
          writing = this.store(target, slot, page, bytes, ALL_SECTORS, 0);
        }
        for (let index = 0; index < pages && !target.removed; index++) observer.stored(target.firstKey + page + index);
        position = Math.min(endBytes, (page + pages) * PAGE_BYTES);

        if (!writing) continue;
        writing.catch(ignore);
        writings.push(writing);
        if ((inFlight += pages) < MAX_PAGES_IN_FLIGHT) continue;
        inFlight = 0;
        yield allDone(writings.splice(0));
      }
    } finally {
      for (const slot of granted) {
        pool.discharge(account);
        free.give(slot);
      }
      const recording = journal.write();
      if (writings.length > 0) yield allDone([...writings, recording]);
      else if (recording) yield recording;
    }
  }

  /** Pages and their records need no order between them: until both are durable, the checksums tell if both arrived. */
  store(
    target: PutTarget,
    firstSlot: number,
    firstPage: number,
    bytes: Uint8Array,
    valid: number,
    lost: number,
  ): Completion {
    const { slots, slotWriter, journal } = this.parts;
    const writing = slotWriter.writeDirty(firstSlot, bytes);
    if (writing) journal.awaitData(writing);
    checksumPages(bytes, slots.crc, firstSlot);
    for (let index = 0; index < bytes.length / PAGE_BYTES; index++) {
      const slot = firstSlot + index;
      slots.setKey(slot, target.firstKey + firstPage + index);
      slots.setLost(slot, lost);
      slots.valid[slot] = valid;
      target.install(slot);
    }
    return writing;
  }

  /** Gathers what the cache has of the page, so that the new slot stands alone. It never asks the array. */
  private *readBase(target: PutTarget, key: number, observer: PutObserver): Steps<Base> {
    const { slots, scratch, reader } = this.parts;
    const base: Base = { bytes: scratch.take(), valid: ALL_SECTORS, lost: 0 };
    const copy = observer.copyOf(key);
    if (copy) {
      base.bytes.set(copy);
      return base;
    }
    // After damage it looks again: the page is then marked or gone, or has moved to a slot that is good.
    for (;;) {
      const slot = slots.find(key);
      if (slot === NO_SLOT) [base.valid, base.lost] = [target.zeroes.has(key) ? ALL_SECTORS : 0, 0];
      else [base.valid, base.lost] = [slots.valid[slot], slots.lost[slot]];
      if (slot === NO_SLOT || base.valid === 0) {
        base.bytes.fill(0);
        return base;
      }
      try {
        const reading = reader.readRun(slot, base.bytes);
        if (reading) yield reading;
        return base;
      } catch (error) {
        if (!(error instanceof DamagedPage)) throw error;
      }
    }
  }
}
