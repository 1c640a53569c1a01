/**
 * Binds the policy's entries to the bytes of clean pages: a DRAM frame or an NVRAM slot.
 *
 * Bound bytes are always the page's current content, and a page with a header is never bound. An entry may have no
 * bytes at all; a hit on it then reads the array. While bytes are on their way the binding holds a ticket. Every write
 * and eviction wipes it, so bytes that were overtaken find their ticket gone and are dropped: the sixth ordering rule.
 */
import { crc32c } from '../../linux/crc32c.js';
import { slotOffset } from '../../store/format/layout.js';
import { DRAM, NO_ENTRY, type Policy, type Tier } from '../../policy/contract/policy.js';
import { Frames, NO_FRAME } from './frames.js';
import type { Scratch } from '../../linux/scratch.js';
import { ALL_SECTORS } from '../../block/sectors.js';
import { NO_SLOT, SlotState } from '../../store/space/slot-table.js';
import type { WriteBuffer } from '../../store/pages/slot-store.js';

/** Two pages that change places need a third frame for a moment. */
export const SPARE_FRAMES = 4;
/** On a driver that completes later, pages beyond this many in transit are dropped instead of moved. */
const MAX_MOVES_IN_FLIGHT = 4096;
/** A drive takes 128 KiB at once with less harm to its reads than page by page. */
const ADMISSION_BATCH_PAGES = 32;
const UNBOUND = 0;

export class CleanStore {
  readonly frames: Frames;
  /** By entry: 0, a frame plus one, a slot plus one plus the number of frames, or a ticket, which is negative. */
  private bindings: Int32Array;
  private lastTicket = 0;
  private movesInFlight = 0;
  private shedCursor = 0;
  /** Entries that the policy has put in NVRAM, and that wait in a frame, where hits find them, for a batch to fill. */
  private readonly admitted = new Set<number>();
  private readonly batchPages: number;
  boundSlots = 0;
  /** While true, nothing new is bound. */
  suspended = false;

  constructor(
    private readonly buffer: WriteBuffer,
    private readonly scratch: Scratch,
    dramPages: number,
    private policy: Policy,
  ) {
    const batchPages = Math.min(ADMISSION_BATCH_PAGES, Math.floor(buffer.budget.policyPages / 8));
    this.batchPages = buffer.media.driver.info.driver === 'direct' ? batchPages : 0;
    this.frames = new Frames(dramPages + SPARE_FRAMES + this.batchPages);
    this.bindings = new Int32Array(policy.entryLimit);
    buffer.offerClean = (slot) => this.keepSlot(slot);
  }

  /** Every entry of the old policy must be unbound. */
  usePolicy(policy: Policy): void {
    this.policy = policy;
    this.bindings = new Int32Array(policy.entryLimit);
    this.shedCursor = 0;
  }

  frameOf(entry: number): number {
    const binding = this.bindings[entry];
    return binding > 0 && binding <= this.frames.count ? binding - 1 : NO_FRAME;
  }

  slotOf(entry: number): number {
    const binding = this.bindings[entry];
    return binding > this.frames.count ? binding - this.frames.count - 1 : NO_SLOT;
  }

  /** True if the entry has bytes or awaits them. */
  isBound(entry: number): boolean {
    return this.bindings[entry] !== UNBOUND;
  }

  unbind(entry: number): void {
    const binding = this.bindings[entry];
    this.bindings[entry] = UNBOUND;
    if (binding <= 0) return;
    if (this.admitted.size > 0) this.admitted.delete(entry);
    if (binding <= this.frames.count) return this.frames.give(binding - 1);
    this.boundSlots--;
    this.buffer.free.give(binding - this.frames.count - 1);
  }

  newTicket(): number {
    return (this.lastTicket = -((-this.lastTicket % 0x7fffffff) + 1));
  }

  /** Notes that the holder of the ticket is fetching this entry's bytes. */
  expect(entry: number, ticket: number): void {
    if (this.bindings[entry] <= 0) this.bindings[entry] = ticket;
  }

  /** Keeps a page that was fetched, unless it was written or evicted in the meantime. */
  deliver(key: number, ticket: number, page: Uint8Array): void {
    const entry = this.policy.find(key);
    if (entry === NO_ENTRY || this.bindings[entry] !== ticket) return;
    this.fill(entry, this.policy.tierOf(entry), page);
  }

  /** Replaces the entry's bytes with a copy of `page`, if there is room for it. */
  fill(entry: number, tier: Tier, page: Uint8Array): void {
    if (this.suspended) return this.unbind(entry);
    if (tier !== DRAM && this.batchPages === 0) return this.writeToSlot(entry, page);
    this.unbind(entry);
    const frame = this.frames.take();
    if (frame === NO_FRAME) return;
    this.frames.view(frame).set(page);
    this.bindings[entry] = frame + 1;
    if (tier !== DRAM) this.admit(entry);
  }

  /** Follows the policy's decision. It runs inside the policy's call, so it asks the policy nothing until later. */
  move(entry: number, to: Tier): void {
    const [frame, slot] = [this.frameOf(entry), this.slotOf(entry)];
    if (to === DRAM && slot !== NO_SLOT) this.readFromSlot(entry, slot);
    else if (to === DRAM) this.admitted.delete(entry);
    else if (frame !== NO_FRAME) this.admit(entry);
  }

  /** Frees up to `count` slots whatever the policy wants, for a write that has no other way to get one. */
  shed(count: number): void {
    const goal = Math.max(0, this.boundSlots - count);
    for (let looked = 0; looked < 2 ** 20 && this.boundSlots > goal; looked++) {
      this.shedCursor = (this.shedCursor + 1) % this.bindings.length;
      if (this.slotOf(this.shedCursor) !== NO_SLOT) this.unbind(this.shedCursor);
    }
  }

  /** A page that was written back stays where it is, at no cost, if the policy still has it. */
  private keepSlot(slot: number): boolean {
    const { slots } = this.buffer;
    const entry = this.suspended || slots.valid[slot] !== ALL_SECTORS ? NO_ENTRY : this.policy.find(slots.keyOf(slot));
    if (entry === NO_ENTRY || slot >= this.buffer.free.limit) return false;
    slots.state[slot] = SlotState.Clean;
    this.bindSlot(entry, slot);
    this.move(entry, this.policy.tierOf(entry));
    return true;
  }

  private bindSlot(entry: number, slot: number): void {
    this.unbind(entry);
    this.bindings[entry] = this.frames.count + slot + 1;
    this.boundSlots++;
  }

  /** The entry has a frame. Slots that are taken together are neighbours where possible, and the driver merges them. */
  private admit(entry: number): void {
    if (this.suspended) return this.unbind(entry);
    if (this.batchPages === 0) return this.writeToSlot(entry, this.frames.view(this.frameOf(entry)));
    if (this.admitted.add(entry).size < this.batchPages) return;
    for (const waiting of this.admitted) this.writeToSlot(waiting, this.frames.view(this.frameOf(waiting)));
  }

  private writeToSlot(entry: number, page: Uint8Array): void {
    const { pool, slots, media, free } = this.buffer;
    const slot = this.movesInFlight < MAX_MOVES_IN_FLIGHT && !media.driver.failure ? pool.takeClean() : NO_SLOT;
    if (slot === NO_SLOT) return this.unbind(entry);
    slots.crc[slot] = crc32c(page);
    const writing = media.driver.write(slotOffset(media.layout, slot), page);
    if (writing === undefined) return this.bindSlot(entry, slot);

    const ticket = this.newTicket();
    this.unbind(entry);
    this.expect(entry, ticket);
    void this.afterMove(writing, (succeeded) => {
      if (!succeeded || this.bindings[entry] !== ticket) return free.give(slot);
      this.bindSlot(entry, slot);
      this.move(entry, this.policy.tierOf(entry));
    });
  }

  private readFromSlot(entry: number, slot: number): void {
    if (this.movesInFlight >= MAX_MOVES_IN_FLIGHT) return this.unbind(entry);
    const page = this.scratch.take();
    const reading = this.buffer.read(slot, page);
    if (reading === undefined) {
      this.fill(entry, DRAM, page);
      return this.scratch.give(page);
    }
    // The pin lasts through the callback, so a binding that still names the slot is still this page's.
    const moved = this.afterMove(reading, (succeeded) => {
      if (this.slotOf(entry) === slot) {
        if (!succeeded) this.unbind(entry);
        else if (this.policy.tierOf(entry) === DRAM) this.fill(entry, DRAM, page);
      }
      this.scratch.give(page);
    });
    void this.buffer.free.pinDuring(slot, moved);
  }

  private async afterMove(move: Promise<void>, then: (succeeded: boolean) => void): Promise<void> {
    this.movesInFlight++;
    const [outcome] = await Promise.allSettled([move]);
    this.movesInFlight--;
    then(outcome.status === 'fulfilled');
    this.buffer.pool.noteShortage();
  }
}
