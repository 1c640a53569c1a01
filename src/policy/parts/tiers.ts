/**
 * The ledger of where each page is. Every change goes through here, which keeps the sizes, the terms of OBP and the
 * listener in step. It holds no order and makes no choice.
 */
import { DRAM, NO_ENTRY, NVRAM, zeroCounters } from '../contract/policy.js';
import type { PolicyListener, PolicyOptions, Tier } from '../contract/policy.js';
import { PageTable } from '../structures/page-table.js';
import { ObpGate } from './obp-gate.js';
import { announceWriteBack } from './write-back.js';

/** An entry's tag. In transit, a page has an entry but takes no room: it is the one for which room is being made. */
const IN_TRANSIT = 0;
const CLEAN_IN_DRAM = 1;
const CLEAN_IN_NVRAM = 2;
const DIRTY = 3;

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

  constructor(options: PolicyOptions, defaultObp?: number) {
    for (const pages of [options.dramPages, options.nvramPages]) {
      if (!Number.isInteger(pages) || pages < 1) throw new RangeError(`a tier cannot hold ${pages} pages`);
    }
    this.gate = new ObpGate(this.counters, options.settings, defaultObp);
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
    return this.table.tagOf(entry) === CLEAN_IN_DRAM ? DRAM : NVRAM;
  }

  isDirty(entry: number): boolean {
    return this.table.tagOf(entry) === DIRTY;
  }

  /** The page's entry if it is dirty, else `NO_ENTRY`. */
  findDirty(key: number): number {
    const entry = this.table.find(key);
    return entry !== NO_ENTRY && this.isDirty(entry) ? entry : NO_ENTRY;
  }

  /** For a page in transit, as a new entry of the table is. */
  placeClean(entry: number, tier: Tier): void {
    this.cleanPages++;
    if (tier === DRAM) {
      this.table.setTag(entry, CLEAN_IN_DRAM);
      this.dramUsed++;
    } else {
      this.table.setTag(entry, CLEAN_IN_NVRAM);
      this.nvramUsed++;
      this.gate.countInsert();
      this.counters.cleanAdmitted++;
    }
  }

  /** For a page in transit. */
  placeDirty(entry: number): void {
    this.table.setTag(entry, DIRTY);
    this.dirtyPages++;
    this.nvramUsed++;
    this.gate.countInsert();
  }

  /** Frees the page's room and leaves it in transit. */
  lift(entry: number): void {
    const tag = this.table.tagOf(entry);
    this.table.setTag(entry, IN_TRANSIT);
    if (tag === DIRTY) this.dirtyPages--;
    else this.cleanPages--;
    if (tag === CLEAN_IN_DRAM) {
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
    this.lift(entry);
    this.listener.dropped(entry);
    this.table.remove(entry);
  }

  /** Sends dirty pages to the array. They stay in NVRAM, clean. */
  writeBack(entries: readonly number[]): void {
    for (const entry of entries) this.table.setTag(entry, CLEAN_IN_NVRAM);
    this.dirtyPages -= entries.length;
    this.cleanPages += entries.length;
    announceWriteBack(this.listener, this.table, entries);
  }
}
