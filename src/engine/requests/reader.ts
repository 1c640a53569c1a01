/** A host's read: hits are copied at once, and each gap between them is one read of the array. */
import { BlockError } from '../../base/errors.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import type { ArrayPort } from '../array/array-port.js';
import type { Cache } from '../memory/placement.js';
import { NO_FRAME } from '../memory/frames.js';
import { followersInFrames, followersInSlots } from '../memory/neighbours.js';
import { part } from '../../linux/scratch.js';
import { eachStretch, sectorMask } from '../../block/sectors.js';
import type { NvramStore } from '../../store/segments/segment-ring.js';
import { NO_SLOT } from '../../store/space/slot-table.js';
import { allDone, runSteps, type Steps, type Completion } from '../../base/steps.js';
import type { Volume } from '../volumes/volume.js';
import { DamagedSlot } from '../../store/pages/slot-store.js';

/** Consecutive pages that need the array. */
interface Gap {
  readonly firstPage: number;
  endPage: number;
  readonly ticket: number;
  /** Dirty sectors to lay over the array's. They are read now, since by then they may have been written back. */
  readonly overlays: { page: number; valid: number; bytes: Uint8Array; reading: Completion }[];
}

export class Reader {
  constructor(
    private readonly cache: Cache,
    private readonly volume: Volume,
    private readonly array: ArrayPort,
  ) {}

  /** Unless `counts`, the policy does not hear of the access, and takes in no new page. */
  read(offsetBytes: number, into: Uint8Array, counts: boolean): Completion {
    // A read that waited, or is tried again, may find that the volume's keys have gone to another.
    if (this.volume.removed) return Promise.reject(this.volume.closedError());
    const { policy, clean, buffer, store } = this.cache;
    const { slots } = buffer;
    const endBytes = offsetBytes + into.length;
    let pending: Completion[] | undefined;
    let gap: Gap | undefined;

    for (let page = pageAt(offsetBytes), position = offsetBytes; position < endBytes; page++) {
      const from = position - page * PAGE_BYTES;
      const to = Math.min(PAGE_BYTES, endBytes - page * PAGE_BYTES);
      const at = position - offsetBytes;
      position += to - from;
      const key = this.volume.firstKey + page;
      const entry = counts ? policy.read(key) : policy.find(key);

      const frame = entry === NO_ENTRY ? NO_FRAME : clean.frameOf(entry);
      if (frame !== NO_FRAME) {
        const followers = followersInFrames(this.cache, key, frame, endBytes - position);
        into.set(clean.frames.view(frame, from, to + followers * PAGE_BYTES), at);
        if (counts) this.countFollowers(key, followers);
        page += followers;
        position += followers * PAGE_BYTES;
        continue;
      }

      const cleanSlot = entry === NO_ENTRY ? NO_SLOT : clean.slotOf(entry);
      const slot = cleanSlot === NO_SLOT ? slots.find(key) : cleanSlot;
      const wanted = sectorMask(from, to);
      let completion: Completion;
      const inSlot = slot !== NO_SLOT && (slot === cleanSlot || (slots.valid[slot] & wanted) === wanted);
      const followers = inSlot && from === 0 ? followersInSlots(this.cache, key, slot, endBytes - position) : 0;
      if (followers > 0) {
        completion = this.readRun(slot, page, part(into, at, at + (1 + followers) * PAGE_BYTES));
        if (counts) this.countFollowers(key, followers);
        page += followers;
        position += followers * PAGE_BYTES;
      } else if (inSlot) {
        completion = this.readSlot(slot, slot === cleanSlot, page, from, part(into, at, at + to - from));
      } else if (slot !== NO_SLOT && (slots.lost[slot] & wanted) !== 0) {
        completion = Promise.reject(this.lostError(page));
      } else if (slot === NO_SLOT && store?.has(key)) {
        completion = runSteps(this.readStored(store, entry, page, from, part(into, at, at + to - from)));
      } else {
        if (gap?.endPage !== page) {
          completion = gap && this.readGap(gap, offsetBytes, into);
          gap = { firstPage: page, endPage: page, ticket: clean.newTicket(), overlays: [] };
        }
        this.widen(gap, entry, slot, wanted);
      }
      if (completion) (pending ??= []).push(completion);
    }

    if (gap) (pending ??= []).push(this.readGap(gap, offsetBytes, into));
    return pending && (pending.length === 1 ? pending[0] : allDone(pending));
  }

  /** Only once their bytes are copied or pinned: the policy may move any page at each access. */
  private countFollowers(key: number, followers: number): void {
    for (let next = 1; next <= followers; next++) this.cache.policy.read(key + next);
  }

  private widen(gap: Gap, entry: number, slot: number, wanted: number): void {
    const { clean, buffer, scratch } = this.cache;
    const page = gap.endPage++;
    if (slot === NO_SLOT) return entry === NO_ENTRY ? undefined : clean.expect(entry, gap.ticket);
    const valid = buffer.slots.valid[slot] & wanted;
    if (valid === 0) return;
    const bytes = scratch.take();
    gap.overlays.push({ page, valid, bytes, reading: buffer.read(slot, bytes) });
  }

  /** After a failure each page is read alone, which finds the bad one and deals with it. */
  private readRun(firstSlot: number, firstPage: number, into: Uint8Array): Completion {
    return this.cache.buffer.readRun(firstSlot, into)?.catch(() => {
      const readings: Completion[] = [];
      for (let at = 0; at < into.length; at += PAGE_BYTES) {
        readings.push(this.read(firstPage * PAGE_BYTES + at, part(into, at, at + PAGE_BYTES), false));
      }
      return allDone(readings);
    });
  }

  private readSlot(slot: number, isClean: boolean, page: number, fromByte: number, into: Uint8Array): Completion {
    const { buffer, scratch } = this.cache;
    const whole = into.length === PAGE_BYTES ? into : scratch.take();
    const reading = buffer.read(slot, whole);
    if (reading === undefined) return whole === into ? undefined : this.copyOut(whole, fromByte, into);
    return reading.then(
      () => (whole === into ? undefined : this.copyOut(whole, fromByte, into)),
      (error) => {
        // A clean page can be read again from the array. A damaged dirty one is now marked, and says so itself.
        if (!isClean && !(error instanceof DamagedSlot)) throw error;
        const entry = this.cache.policy.find(this.volume.firstKey + page);
        if (entry !== NO_ENTRY) this.cache.clean.unbind(entry);
        return this.read(page * PAGE_BYTES + fromByte, into, false);
      },
    );
  }

  private *readStored(store: NvramStore, entry: number, page: number, fromByte: number, into: Uint8Array): Steps {
    const { clean, scratch } = this.cache;
    const key = this.volume.firstKey + page;
    const [whole, ticket] = [scratch.take(), clean.newTicket()];
    if (entry !== NO_ENTRY) clean.expect(entry, ticket);
    if (yield* store.read(key, whole)) {
      clean.deliver(key, ticket, whole);
      return this.copyOut(whole, fromByte, into);
    }
    scratch.give(whole);
    const reading = this.read(page * PAGE_BYTES + fromByte, into, false);
    if (reading) yield reading;
  }

  private copyOut(page: Uint8Array, fromByte: number, into: Uint8Array): undefined {
    into.set(part(page, fromByte, fromByte + into.length));
    this.cache.scratch.give(page);
  }

  private async readGap(gap: Gap, offsetBytes: number, into: Uint8Array): Promise<void> {
    const { clean, scratch } = this.cache;
    const gapStart = gap.firstPage * PAGE_BYTES;
    const { sizeBytes } = this.array.backing.info;
    const gapEnd = Math.min(gap.endPage * PAGE_BYTES, sizeBytes);
    const [from, to] = [Math.max(gapStart, offsetBytes), Math.min(gap.endPage * PAGE_BYTES, offsetBytes + into.length)];
    if (to > sizeBytes) {
      await Promise.allSettled(gap.overlays.map((overlay) => overlay.reading));
      throw new BlockError('EIO', `the backing of volume ${this.volume.name} has shrunk to ${sizeBytes} bytes`);
    }
    const target = part(into, from - offsetBytes, to - offsetBytes);
    const bounce = from === gapStart && to === gapEnd ? undefined : scratch.take(pageAfter(gapEnd - gapStart));
    const bytes = bounce ? part(bounce, 0, gapEnd - gapStart) : target;
    try {
      await allDone([this.array.read(gapStart, bytes), ...gap.overlays.map((overlay) => overlay.reading)]);
      // A last page that the volume only partly covers is never kept: the volume may grow.
      for (let at = 0; at + PAGE_BYTES <= bytes.length; at += PAGE_BYTES) {
        const key = this.volume.firstKey + gap.firstPage + at / PAGE_BYTES;
        clean.deliver(key, gap.ticket, part(bytes, at, at + PAGE_BYTES));
      }
      for (const { page, valid, bytes: dirty } of gap.overlays) {
        eachStretch(valid, (start, end) => bytes.set(part(dirty, start, end), page * PAGE_BYTES - gapStart + start));
      }
      if (bounce) target.set(part(bytes, from - gapStart, to - gapStart));
    } catch (error) {
      if (!(error instanceof DamagedSlot)) throw error;
      await this.read(from, target, false);
    } finally {
      if (bounce) scratch.give(bounce);
      for (const overlay of gap.overlays) scratch.give(overlay.bytes);
    }
  }

  private lostError(page: number): BlockError {
    const where = `volume ${this.volume.name}, bytes ${page * PAGE_BYTES} to ${(page + 1) * PAGE_BYTES - 1}`;
    return new BlockError('EIO', `dirty data was damaged on the cache device (${where}); writing it anew ends this`);
  }
}
