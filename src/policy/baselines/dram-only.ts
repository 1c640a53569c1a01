/**
 * The baseline of the Hibachi paper's section III: a page cache with no NVRAM. One LRU list holds M pages, and dirty
 * ones are flushed by age, as by Linux's pdflush. Its dirty pages are in DRAM, so it is for the simulator alone.
 */
import { resolveSettings, time } from '../../base/setting.js';
import type { Schema } from '../../base/setting.js';
import { announceWriteBack } from '../parts/write-back.js';
import { obpTargetOf } from '../parts/obp-gate.js';
import { DRAM, NO_ENTRY, zeroCounters } from '../contract/policy.js';
import type {
  Policy,
  PolicyDefinition,
  PolicyGauges,
  PolicyListener,
  PolicyOptions,
  Tier,
} from '../contract/policy.js';
import { Links } from '../structures/links.js';
import { PageTable } from '../structures/page-table.js';

const DAY_MS = 86_400_000;
const SETTINGS = {
  'flush-interval': { type: time(1, DAY_MS), default: '5s', help: 'Trace time between two looks for old dirty pages' },
  'flush-age': {
    type: time(0, DAY_MS),
    default: '30s',
    help: 'A page that has been dirty longer than this is flushed',
  },
} satisfies Schema;

const CLEAN = 0;
const DIRTY = 1;

class DramOnly implements Policy {
  readonly counters = zeroCounters();
  readonly entryLimit: number;
  private readonly listener: PolicyListener;
  private readonly table: PageTable;
  private readonly recency: Links;
  private readonly byRecency: number;
  private readonly dirtiness: Links;
  /** Dirty pages, in the order that they became so. */
  private readonly byAge: number;
  private readonly dirtySinceSeconds: Float64Array;
  private readonly intervalSeconds: number;
  private readonly ageSeconds: number;
  private dirtyPages = 0;
  private nowSeconds = 0;

  constructor(options: PolicyOptions) {
    const settings = resolveSettings(SETTINGS, options.settings);
    // There is nothing to gate, but a wrong value is refused as by every other policy.
    obpTargetOf({}, options.settings);
    this.intervalSeconds = settings['flush-interval'] / 1000;
    this.ageSeconds = settings['flush-age'] / 1000;
    this.listener = options.listener;
    this.entryLimit = options.dramPages;
    this.table = new PageTable(this.entryLimit);
    this.recency = new Links(this.entryLimit, 1);
    this.byRecency = this.recency.newLists(1);
    this.dirtiness = new Links(this.entryLimit, 1);
    this.byAge = this.dirtiness.newLists(1);
    this.dirtySinceSeconds = new Float64Array(this.entryLimit);
  }

  gauges(): PolicyGauges {
    return { cleanPages: this.table.size - this.dirtyPages, dirtyPages: this.dirtyPages, obp: 0 };
  }

  read(key: number): number {
    const entry = this.table.find(key);
    this.counters.pageReads++;
    if (entry !== NO_ENTRY) this.counters.dramReadHits = ++this.counters.readHits;
    return this.use(entry, key);
  }

  write(key: number): number {
    const entry = this.table.find(key);
    this.counters.pageWrites++;
    if (entry !== NO_ENTRY) this.counters.writeHits++;
    return this.soil(this.use(entry, key));
  }

  find(key: number): number {
    return this.table.find(key);
  }

  keyOf(entry: number): number {
    return this.table.keyOf(entry);
  }

  tierOf(): Tier {
    return DRAM;
  }

  forget(key: number): void {
    const entry = this.table.find(key);
    if (entry === NO_ENTRY) return;
    if (this.isDirty(entry)) this.markClean(entry);
    this.drop(entry);
  }

  restoreDirty(key: number): void {
    this.soil(this.use(this.table.find(key), key));
  }

  restoreClean(key: number): number {
    const entry = this.table.find(key);
    return entry === NO_ENTRY && this.table.size < this.entryLimit ? this.use(entry, key) : entry;
  }

  cleanNext(): boolean {
    if (this.dirtyPages === 0) return false;
    this.counters.pagesDrained += this.flush([this.dirtiness.first(this.byAge)]);
    return true;
  }

  clean(key: number): void {
    const entry = this.table.find(key);
    if (entry !== NO_ENTRY && this.isDirty(entry)) this.counters.pagesDrained += this.flush([entry]);
  }

  resize(): void {}

  setObpTarget(): void {}

  holdAdmissions(): void {}

  /** Of the wake-ups since the last call, the latest flushes all that the others would have. */
  advanceTo(seconds: number): void {
    if (seconds <= this.nowSeconds) return;
    const wakeUpSeconds = Math.floor(seconds / this.intervalSeconds) * this.intervalSeconds;
    const due = wakeUpSeconds > this.nowSeconds;
    this.nowSeconds = seconds;
    if (!due) return;
    const old: number[] = [];
    for (let entry = this.dirtiness.first(this.byAge); entry !== NO_ENTRY; entry = this.dirtiness.after(entry)) {
      if (wakeUpSeconds - this.dirtySinceSeconds[entry] <= this.ageSeconds) break;
      old.push(entry);
    }
    this.counters.pagesWrittenBack += this.flush(old.sort((a, b) => this.keyOf(a) - this.keyOf(b)));
  }

  /** Makes the page the most recent, taking it in if it has no entry. */
  private use(entry: number, key: number): number {
    if (entry !== NO_ENTRY) {
      this.recency.moveLast(this.byRecency, entry);
      return entry;
    }
    if (this.table.size === this.entryLimit) {
      const victim = this.recency.first(this.byRecency);
      if (this.isDirty(victim)) this.counters.pagesWrittenBack += this.flush([victim]);
      this.drop(victim);
    }
    const added = this.table.add(key);
    this.recency.pushLast(this.byRecency, added);
    return added;
  }

  private isDirty(entry: number): boolean {
    return this.table.tagOf(entry) === DIRTY;
  }

  private soil(entry: number): number {
    if (this.isDirty(entry)) return entry;
    this.table.setTag(entry, DIRTY);
    this.dirtiness.pushLast(this.byAge, entry);
    this.dirtySinceSeconds[entry] = this.nowSeconds;
    this.dirtyPages++;
    return entry;
  }

  private markClean(entry: number): void {
    this.table.setTag(entry, CLEAN);
    this.dirtiness.remove(entry);
    this.dirtyPages--;
  }

  private flush(entries: readonly number[]): number {
    for (const entry of entries) this.markClean(entry);
    announceWriteBack(this.listener, this.table, entries);
    return entries.length;
  }

  private drop(entry: number): void {
    this.recency.remove(entry);
    this.listener.dropped(entry);
    this.table.remove(entry);
  }
}

export const dramOnly: PolicyDefinition = {
  name: 'dram-only',
  summary: 'One LRU list in DRAM and no NVRAM, with dirty pages flushed by age; not durable',
  settings: SETTINGS,
  simulatorOnly: true,
  create: (options) => new DramOnly(options),
};
