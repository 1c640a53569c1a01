/** Reads slots and checks them. Neighbouring slots are read as one, which takes far less time than one by one. */
import { allDone, type Completion } from '../../base/steps.js';
import { PAGE_BYTES } from '../../block/page.js';
import { crc32c, pagesMatch } from '../../linux/crc32c.js';
import { slice } from '../../linux/scratch.js';
import { DamagedPage } from '../contract/store.js';
import { slotOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import type { FreeSlots } from '../space/free-slots.js';
import { isDirty, NO_SLOT, type SlotTable } from '../space/slot-table.js';
import type { SlotWriter } from './slot-writer.js';

/** A longer run would leave the processor's cache before its checksums are taken. */
const MAX_RUN_SLOTS = 32;

export class SlotReader {
  /** `onDamage` hears of each slot whose bytes are of no use, before the read fails. */
  constructor(
    private readonly media: Media,
    private readonly slots: SlotTable,
    private readonly free: FreeSlots,
    private readonly writer: SlotWriter,
    private readonly onDamage: (slot: number) => void,
  ) {}

  /** A page that is not in the index lies in a range of zeroes. */
  readPages(firstKey: number, into: Uint8Array): Completion {
    const { slots } = this;
    const pages = into.length / PAGE_BYTES;
    let pending: Completion[] | undefined;
    for (let done = 0, slot = slots.find(firstKey); done < pages;) {
      let count = 1;
      let next = slot;
      while (done + count < pages) {
        next = slots.find(firstKey + done + count);
        if (slot === NO_SLOT || next !== slot + count || count === MAX_RUN_SLOTS) break;
        count++;
      }
      const part = slice(into, done * PAGE_BYTES, (done + count) * PAGE_BYTES);
      const reading = slot === NO_SLOT ? void part.fill(0) : this.readRun(slot, part);
      if (count === pages) return reading;
      if (reading) (pending ??= []).push(reading);
      done += count;
      slot = next;
    }
    return pending && allDone(pending);
  }

  /** The slots are not used again until it has ended, whatever happens to their pages. */
  readRun(firstSlot: number, into: Uint8Array): Completion {
    const { free } = this;
    const count = into.length / PAGE_BYTES;
    const staged = this.writer.copyStaged(firstSlot, into);
    if (staged === count) return;
    if (staged > 0) return this.readEach(firstSlot, into);
    const reading = this.media.driver.read(slotOffset(this.media.layout, firstSlot), into);
    if (reading === undefined) return this.check(firstSlot, into);
    free.pin(firstSlot, count);
    const unpinning = (next: Completion): Completion => {
      free.unpin(firstSlot, count);
      return next;
    };
    return reading.then(
      () => unpinning(this.check(firstSlot, into)),
      (error: unknown) => unpinning(count > 1 ? this.readEach(firstSlot, into) : this.unreadable(firstSlot, error)),
    );
  }

  /** One by one, which finds the slot that is to blame for a failure. */
  private readEach(firstSlot: number, into: Uint8Array): Completion {
    const readings: Completion[] = [];
    for (let at = 0; at < into.length; at += PAGE_BYTES) {
      readings.push(this.readRun(firstSlot + at / PAGE_BYTES, slice(into, at, at + PAGE_BYTES)));
    }
    return readings.some(Boolean) ? allDone(readings) : undefined;
  }

  private check(firstSlot: number, pages: Uint8Array): Completion {
    const { crc } = this.slots;
    const count = pages.length / PAGE_BYTES;
    if (
      count === 1 ? crc32c(pages) === crc[firstSlot] : pagesMatch(pages, crc.subarray(firstSlot, firstSlot + count))
    ) {
      return;
    }
    for (let index = 0; index < count; index++) {
      const page = slice(pages, index * PAGE_BYTES, (index + 1) * PAGE_BYTES);
      if (crc32c(page) !== crc[firstSlot + index]) this.onDamage(firstSlot + index);
    }
    return Promise.reject(new DamagedPage());
  }

  /** The only copy of a page may be readable next time. Any other is given up, since the array has it. */
  private unreadable(slot: number, error: unknown): Promise<never> {
    if (isDirty(this.slots.stateOf(slot))) return Promise.reject(error);
    this.onDamage(slot);
    return Promise.reject(new DamagedPage());
  }
}
