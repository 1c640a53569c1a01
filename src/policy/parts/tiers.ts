/**
 * The ledger of where each page is. Every change goes through here, which keeps the sizes, the terms of OBP and the
 * listener in step. It holds no order and makes no choice.
 */
import { DRAM, NO_ENTRY, NVRAM, zeroCounters } from '../contract/policy.js';
import type { ObpTarget, PolicyListener, PolicyOptions, Tier } from '../contract/policy.js';
import { PageTable } from '../structures/page-table.js';
import { ObpGate } from './obp-gate.js';
import { announceWriteBack } from './write-back.js';

/** An entry's tag. In transit, a page has an entry but takes no room: it is the one for which room is being made. */
const IN_TRANSIT = 0;
const CLEAN_IN_DRAM = 1;
const CLEAN_IN_NVRAM = 2;
const DIRTY = 3;
const PLACE_MASK = 3;
/** Beside the place: the page was read ahead, and no host has read it since. */
const UNREAD = 4;
/** Above those is the page's kind, for a policy that sorts pages into kinds. */
const STATE_BITS = 3;
const STATE_MASK = 2 ** STATE_BITS - 1;

export class Tiers {
  readonly counters = zeroCounters();
  readonly gate: ObpGate;
  readonly table: PageTable;
  readonly entryLimit: number;
  /** M. */
  readonly dramPages: number;
  /** N at creation. */
  readonly maxNvramPages: number;
  /** N. */
  nvramPages = 0;
  dramUsed = 0;
  /** Dirty and clean. */
  nvramUsed = 0;
  cleanPages = 0;
  dirtyPages = 0;
  private readonly listener: PolicyListener;

  constructor(options: PolicyOptions, defaultObp?: ObpTarget) {
    for (const pages of [options.dramPages, options.nvramPages]) {
      if (!Number.isInteger(pages) || pages < 1) throw new RangeError(`a tier cannot hold ${pages} pages`);
    }
    this.gate = new ObpGate(this.counters, options, defaultObp);
    this.listener = options.listener;
    this.dramPages = options.dramPages;
    this.maxNvramPages = this.nvramPages = options.nvramPages;
    this.entryLimit = options.dramPages + options.nvramPages + 1;
    this.table = new PageTable(this.entryLimit);
  }

  /** S. */
  get totalPages(): number {
    return this.dramPages + this.nvramPages;
  }

  get isFull(): boolean {
    return this.dramUsed + this.nvramUsed >= this.totalPages;
  }

  hasRoom(tier: Tier): boolean {
    return tier === DRAM ? this.dramUsed < this.dramPages : this.nvramUsed < this.nvramPages;
  }

  tierOf(entry: number): Tier {
    return (this.table.tagOf(entry) & PLACE_MASK) === CLEAN_IN_DRAM ? DRAM : NVRAM;
  }

  isDirty(entry: number): boolean {
    return (this.table.tagOf(entry) & PLACE_MASK) === DIRTY;
  }

  isUnread(entry: number): boolean {
    return (this.table.tagOf(entry) & UNREAD) !== 0;
  }

  kindOf(entry: number): number {
    return this.table.tagOf(entry) >> STATE_BITS;
  }

  setKind(entry: number, kind: number): void {
    this.table.setTag(entry, (this.table.tagOf(entry) & STATE_MASK) | (kind << STATE_BITS));
  }

  markUnread(entry: number): void {
    this.table.setTag(entry, this.table.tagOf(entry) | UNREAD);
    this.counters.readAheadPages++;
  }

  /** If the page was read ahead and is still unread, counts how that ended and returns true. */
  endUnread(entry: number, outcome: 'readAheadUsed' | 'readAheadWasted'): boolean {
    const tag = this.table.tagOf(entry);
    if ((tag & UNREAD) === 0) return false;
    this.table.setTag(entry, tag & ~UNREAD);
    this.counters[outcome]++;
    return true;
  }

  /** The page's entry if it is dirty, else `NO_ENTRY`. */
  findDirty(key: number): number {
    const entry = this.table.find(key);
    return entry !== NO_ENTRY && this.isDirty(entry) ? entry : NO_ENTRY;
  }

  /** For a page in transit, as a new entry of the table is. */
  placeClean(entry: number, tier: Tier): void {
    this.cleanPages++;
    this.table.setTag(entry, this.table.tagOf(entry) | (tier === DRAM ? CLEAN_IN_DRAM : CLEAN_IN_NVRAM));
    if (tier === DRAM) {
      this.dramUsed++;
    } else {
      this.nvramUsed++;
      this.gate.countAdmission();
    }
  }

  /** For a new entry whose clean page lies in NVRAM already. Nothing is written, so nothing is counted. */
  placeStored(entry: number): void {
    this.cleanPages++;
    this.nvramUsed++;
    this.table.setTag(entry, this.table.tagOf(entry) | CLEAN_IN_NVRAM);
  }

  /** For a page in transit. */
  placeDirty(entry: number): void {
    this.setState(entry, DIRTY);
    this.dirtyPages++;
    this.nvramUsed++;
    this.gate.countInsert();
  }

  /** Frees the page's room and leaves it in transit. */
  lift(entry: number): void {
    const tag = this.table.tagOf(entry);
    const place = tag & PLACE_MASK;
    this.table.setTag(entry, IN_TRANSIT | (tag & ~PLACE_MASK));
    if (place === DIRTY) this.dirtyPages--;
    else this.cleanPages--;
    if (place === CLEAN_IN_DRAM) {
      this.dramUsed--;
    } else {
      this.nvramUsed--;
      this.gate.countRemoval();
    }
  }

  /** Of a clean page. */
  move(entry: number, to: Tier): void {
    this.lift(entry);
    this.placeClean(entry, to);
    this.listener.moved(entry, to);
  }

  drop(entry: number): void {
    this.endUnread(entry, 'readAheadWasted');
    this.lift(entry);
    this.listener.dropped(entry);
    this.table.remove(entry);
  }

  /** Sends dirty pages to the array. They stay in NVRAM, clean. */
  writeBack(entries: readonly number[]): void {
    for (const entry of entries) this.setState(entry, CLEAN_IN_NVRAM);
    this.dirtyPages -= entries.length;
    this.cleanPages += entries.length;
    announceWriteBack(this.listener, this.table, entries);
  }

  private setState(entry: number, state: number): void {
    this.table.setTag(entry, (this.table.tagOf(entry) & ~STATE_MASK) | state);
  }
}
