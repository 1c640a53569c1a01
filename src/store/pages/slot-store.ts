/**
 * The dirty pages in NVRAM. It is the authority on what the array lacks, and needs nothing from the policy to be
 * right: a page stays here, readable, until its header is durably gone.
 */
import type { Clock } from '../../base/clock.js';
import { crc32c, pagesMatch } from '../../linux/crc32c.js';
import { BlockError } from '../../base/errors.js';
import { PAGE_BYTES, volumeIndexOf } from '../../block/page.js';
import { headerOffset, slotOffset } from '../format/layout.js';
import type { SlotHeader } from '../format/slot-header.js';
import { Committer } from '../space/committer.js';
import { DirtyPages, LISTS_PER_VOLUME } from '../space/dirty-pages.js';
import { FreeSlots } from '../space/free-slots.js';
import type { Media } from '../format/media.js';
import type { Findings } from '../space/recovery.js';
import { SlotLists } from '../space/slot-lists.js';
import { SlotPool } from '../space/slot-pool.js';
import { isNewest, MAX_VOLUMES, NO_SLOT, SlotState, type SlotTable } from '../space/slot-table.js';
import { allDone, type Completion } from '../../base/steps.js';
import { budgetSlots, type SlotBudget } from '../../engine/tuning.js';
import type { Volume } from '../../engine/volumes/volume.js';

/** A slot failed its checksum. The buffer has taken note, so looking the page up again tells what is left of it. */
export class DamagedSlot extends BlockError {
  constructor() {
    super('EIO', 'a page on the cache device is damaged');
  }
}

export class WriteBuffer {
  readonly slots: SlotTable;
  readonly budget: SlotBudget;
  readonly free: FreeSlots;
  readonly pool: SlotPool;
  readonly committer: Committer;
  /** By index. A removed volume stays until its last slot is free. */
  readonly volumes: Volume[] = [];
  /** Offers a slot whose page the array now has. True if it is kept as a clean page. */
  offerClean: (slot: number) => boolean = () => false;
  onDamage: (volume: Volume, key: number) => void = () => undefined;
  private readonly lists: SlotLists;
  private readonly header: SlotHeader = { volumeId: 0, page: 0, sequence: 0, valid: 0, lost: 0, dataCrc: 0 };

  constructor(
    readonly media: Media,
    findings: Findings,
    clock: Clock,
  ) {
    this.slots = findings.slots;
    this.budget = budgetSlots(this.slots.count);
    this.lists = new SlotLists(this.slots.count, MAX_VOLUMES * LISTS_PER_VOLUME);
    this.free = new FreeSlots(this.slots);
    this.pool = new SlotPool(this.free, this.budget.reservePages);
    this.committer = new Committer(media, this.slots, clock, this.budget.batchPages, findings.highestSequence, {
      gone: (slot) => this.gone(slot),
      isShort: () => this.pool.waiting > 0,
      afterRound: () => this.pool.noteShortage(),
    });
  }

  /** The lowest index that no slot refers to, or -1. */
  freeIndex(): number {
    const index = this.volumes.findIndex((volume) => volume.removed && volume.account.used === 0);
    return index < 0 && this.volumes.length < MAX_VOLUMES ? this.volumes.length : index;
  }

  addVolume(index: number, create: (dirty: DirtyPages) => Volume): Volume {
    const volume = (this.volumes[index] = create(new DirtyPages(this.slots, this.lists, index)));
    this.pool.accounts.push(volume.account);
    return volume;
  }

  /** Hands each page that recovery found to its volume. */
  claimRecovered(): void {
    for (let slot = 0; slot < this.slots.count; slot++) {
      if (this.slots.state[slot] !== SlotState.Held) continue;
      const { dirty, account } = this.volumeOf(slot);
      dirty.add(slot, NO_SLOT, dirty.old);
      account.used++;
    }
  }

  volumeOf(slot: number): Volume {
    return this.volumes[volumeIndexOf(this.slots.keyOf(slot))];
  }

  /**
   * Writes a page and its header into a slot from the pool. Call `install` once that has completed. The two need no
   * order between them: until a commit covers both, the checksum tells whether both arrived.
   */
  store(volume: Volume, slot: number, key: number, page: Uint8Array, valid: number, lost: number): Completion {
    const { slots, header, committer } = this;
    const { driver, layout, codec } = this.media;
    const sequence = committer.nextSequence();
    slots.setKey(slot, key);
    header.volumeId = volume.record.id;
    header.page = key - volume.firstKey;
    header.sequence = sequence;
    header.valid = slots.valid[slot] = valid;
    header.lost = lost;
    slots.setLost(slot, lost);
    header.dataCrc = slots.crc[slot] = crc32c(page);
    const data = driver.write(slotOffset(layout, slot), page);
    const head = driver.write(headerOffset(layout, slot), codec.encode(slot, header));
    if (data === undefined && head === undefined) return void committer.finish(sequence);
    committer.started(sequence);
    return allDone([data, head]).finally(() => committer.finish(sequence));
  }

  /** Makes a stored slot the newest version of its page. A page that was not dirty joins `list`. */
  install(volume: Volume, slot: number, list: number): void {
    const { slots } = this;
    const predecessor = slots.find(slots.keyOf(slot));
    if (predecessor !== NO_SLOT) slots.unindex(predecessor);
    const isRetiring = predecessor === NO_SLOT || slots.state[predecessor] === SlotState.Written;
    volume.dirty.add(slot, predecessor, list);
    slots.index(slot);
    if (!isRetiring) this.committer.retireSuperseded(predecessor);
    if (volume.removed) this.discard(slot);
  }

  /** Gives back a slot from the pool that was never stored to. */
  giveBack(volume: Volume, slot: number): void {
    this.pool.discharge(volume.account);
    this.free.give(slot);
  }

  /** Reads a whole slot, dirty or clean, and checks it. */
  read(slot: number, into: Uint8Array): Completion {
    const reading = this.media.driver.read(slotOffset(this.media.layout, slot), into);
    if (reading === undefined) return this.verify(slot, into);
    return this.free.pinDuring(
      slot,
      reading.then(() => this.verify(slot, into)),
    );
  }

  /** Reads and checks neighbouring slots as one. A failure marks nothing: `read` tells which slot is to blame. */
  readRun(firstSlot: number, into: Uint8Array): Completion {
    const count = into.length / PAGE_BYTES;
    const verify = (): Completion =>
      pagesMatch(into, this.slots.crc.subarray(firstSlot, firstSlot + count))
        ? undefined
        : Promise.reject(new BlockError('EIO', 'a run of pages on the cache device is damaged'));
    const reading = this.media.driver.read(slotOffset(this.media.layout, firstSlot), into);
    return reading === undefined ? verify() : this.free.pinDuring(firstSlot, reading.then(verify), count);
  }

  /** Queues a held page for write-back. */
  release(slot: number): void {
    if (slot === NO_SLOT || this.slots.state[slot] !== SlotState.Held) return;
    const volume = this.volumeOf(slot);
    volume.dirty.enqueue(slot);
    volume.onQueued();
  }

  /** Gives up a page whose volume id the catalog no longer has, so that the order of clearing does not matter. */
  discard(slot: number): void {
    const isRetiring = this.slots.state[slot] === SlotState.Written;
    this.slots.unindex(slot);
    this.volumeOf(slot).dirty.remove(slot);
    if (!isRetiring) this.committer.retireSuperseded(slot);
  }

  private verify(slot: number, page: Uint8Array): Completion {
    if (crc32c(page) === this.slots.crc[slot]) return;
    if (isNewest(this.slots.state[slot]) && this.slots.valid[slot] !== 0) {
      this.volumeOf(slot).dirty.condemn(slot);
      if (this.slots.lost[slot] !== 0) this.onDamage(this.volumeOf(slot), this.slots.keyOf(slot));
    }
    return Promise.reject(new DamagedSlot());
  }

  private gone(slot: number): void {
    const wasNewest = this.slots.state[slot] === SlotState.Written;
    if (wasNewest) this.slots.unindex(slot);
    this.pool.discharge(this.volumeOf(slot).account);
    if (!wasNewest || !this.offerClean(slot)) this.free.give(slot);
  }
}
