/**
 * The two references that keep all their pages in one LRU list, whatever the tier. They place nothing, so they are for
 * the simulator alone.
 */
import { resolveSettings, time } from '../../base/setting.js';
import type { Schema } from '../../base/setting.js';
import { announceWriteBack } from '../parts/write-back.js';
import { obpTargetOf } from '../parts/obp-gate.js';
import { DEMAND, type Intent, PREFETCH, READ_AHEAD, WRITE_THROUGH } from '../contract/intent.js';
import { DRAM, NO_ENTRY, NVRAM, zeroCounters } from '../contract/policy.js';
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
const DRAM_ONLY_SETTINGS = {
  'flush-interval': { type: time(1, DAY_MS), default: '5s', help: 'Trace time between two looks for old dirty pages' },
  'flush-age': {
    type: time(0, DAY_MS),
    default: '30s',
    help: 'A page that has been dirty longer than this is flushed',
  },
} satisfies Schema;

const PLAIN_DIRTY_SHARE = 0.7;
const PLAIN_BATCH_SHARE = 1 / 16;

const CLEAN = 0;
const DIRTY = 1;

class OneList implements Policy {
  readonly counters = zeroCounters();
  private readonly listener: PolicyListener;
  private readonly table: PageTable;
  private readonly recency: Links;
  private readonly byRecency: number;
  protected readonly dirtiness: Links;
  /** Dirty pages, the oldest first. */
  protected readonly byAge: number;
  protected dirtyPages = 0;

  constructor(
    options: PolicyOptions,
    readonly entryLimit: number,
    private readonly tier: Tier,
  ) {
    // There is nothing to gate, but a wrong value is refused as by every other policy.
    obpTargetOf({}, options.settings);
    this.listener = options.listener;
    this.table = new PageTable(entryLimit);
    this.recency = new Links(entryLimit, 1);
    this.byRecency = this.recency.newLists(1);
    this.dirtiness = new Links(entryLimit, 1);
    this.byAge = this.dirtiness.newLists(1);
  }

  gauges(): PolicyGauges {
    return { cleanPages: this.table.size - this.dirtyPages, dirtyPages: this.dirtyPages, obp: 0 };
  }

  read(key: number, intent: Intent = DEMAND): number {
    const { counters } = this;
    const entry = this.table.find(key);
    if (entry === NO_ENTRY && this.tier === NVRAM) counters.nvramInserts++;
    if (intent === READ_AHEAD || intent === PREFETCH) return entry === NO_ENTRY ? this.use(entry, key) : entry;
    counters.pageReads++;
    if (entry !== NO_ENTRY) counters[this.tier === DRAM ? 'dramReadHits' : 'nvramReadHits'] = ++counters.readHits;
    return this.use(entry, key);
  }

  write(key: number, intent: Intent = DEMAND): number {
    const found = this.table.find(key);
    this.counters.pageWrites++;
    if (found !== NO_ENTRY) this.counters.writeHits++;
    if (this.tier === NVRAM) this.counters.nvramInserts++;
    const entry = this.use(found, key);
    if (intent === WRITE_THROUGH) this.clean(key);
    else this.markDirty(entry);
    return entry;
  }

  find(key: number): number {
    return this.table.find(key);
  }

  keyOf(entry: number): number {
    return this.table.keyOf(entry);
  }

  tierOf(): Tier {
    return this.tier;
  }

  forget(key: number): void {
    const entry = this.table.find(key);
    if (entry === NO_ENTRY) return;
    if (this.isDirty(entry)) this.markClean(entry);
    this.drop(entry);
  }

  restoreDirty(key: number): void {
    this.markDirty(this.use(this.table.find(key), key));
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

  protected victim(): number {
    return this.recency.first(this.byRecency);
  }

  protected touch(entry: number): void {
    this.recency.moveLast(this.byRecency, entry);
  }

  /** Makes the page the most recent, taking it in if it has no entry. */
  private use(entry: number, key: number): number {
    if (entry !== NO_ENTRY) {
      this.touch(entry);
      return entry;
    }
    if (this.table.size === this.entryLimit) {
      const victim = this.victim();
      if (this.isDirty(victim)) this.counters.pagesWrittenBack += this.flush([victim]);
      this.drop(victim);
    }
    const added = this.table.add(key);
    this.recency.pushLast(this.byRecency, added);
    return added;
  }

  protected isDirty(entry: number): boolean {
    return this.table.tagOf(entry) === DIRTY;
  }

  protected markDirty(entry: number): void {
    if (this.isDirty(entry)) return;
    this.table.setTag(entry, DIRTY);
    this.dirtiness.pushLast(this.byAge, entry);
    this.dirtyPages++;
  }

  private markClean(entry: number): void {
    this.table.setTag(entry, CLEAN);
    this.dirtiness.remove(entry);
    this.dirtyPages--;
  }

  protected flush(entries: number[]): number {
    entries.sort((a, b) => this.keyOf(a) - this.keyOf(b));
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

/** The baseline of the Hibachi paper's section III: a page cache with no NVRAM, flushed by age as by Linux's pdflush. */
class DramOnly extends OneList {
  private readonly dirtySinceSeconds: Float64Array;
  private readonly intervalSeconds: number;
  private readonly ageSeconds: number;
  private nowSeconds = 0;

  constructor(options: PolicyOptions) {
    super(options, options.dramPages, DRAM);
    const settings = resolveSettings(DRAM_ONLY_SETTINGS, options.settings);
    this.intervalSeconds = settings['flush-interval'] / 1000;
    this.ageSeconds = settings['flush-age'] / 1000;
    this.dirtySinceSeconds = new Float64Array(this.entryLimit);
  }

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
    this.counters.pagesWrittenBack += this.flush(old);
  }

  protected override markDirty(entry: number): void {
    if (!this.isDirty(entry)) this.dirtySinceSeconds[entry] = this.nowSeconds;
    super.markDirty(entry);
  }
}

/** What disk time is held against: a write-back cache with no gate and no read-ahead, which sorts its batches. */
class PlainCache extends OneList {
  private readonly dirtyLimit: number;
  private readonly batchPages: number;

  constructor(options: PolicyOptions) {
    super(options, options.dramPages + options.nvramPages, NVRAM);
    this.dirtyLimit = Math.max(1, options.nvramPages * PLAIN_DIRTY_SHARE);
    this.batchPages = Math.max(1, Math.floor(options.nvramPages * PLAIN_BATCH_SHARE));
  }

  /** Dirty pages are passed over: they leave only in batches. */
  protected override victim(): number {
    while (this.isDirty(super.victim())) this.touch(super.victim());
    return super.victim();
  }

  protected override markDirty(entry: number): void {
    if (this.isDirty(entry)) return this.dirtiness.moveLast(this.byAge, entry);
    if (this.dirtyPages >= this.dirtyLimit) {
      const oldest = this.dirtiness.front(this.byAge, this.batchPages);
      for (const written of oldest) this.touch(written);
      this.counters.pagesWrittenBack += this.flush(oldest);
    }
    super.markDirty(entry);
  }
}

export const lru: PolicyDefinition = {
  name: 'lru',
  summary: 'The plain cache: one LRU list over DRAM and NVRAM, and the oldest dirty pages leave in sorted batches',
  settings: {},
  simulatorOnly: true,
  create: (options) => new PlainCache(options),
};

export const dramOnly: PolicyDefinition = {
  name: 'dram-only',
  summary: 'One LRU list in DRAM and no NVRAM, with dirty pages flushed by age; not durable',
  settings: DRAM_ONLY_SETTINGS,
  simulatorOnly: true,
  create: (options) => new DramOnly(options),
};
