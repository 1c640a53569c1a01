/**
 * MyNVM (Eisenman et al., EuroSys 2018): LRU in DRAM, over a store of clean pages in NVRAM that is written and evicted
 * in whole segments. The store's pages have no entries, which is what saves DRAM, and may be in DRAM as well.
 *
 * A miss decides whether a page is admitted. It is written when it leaves DRAM: its bytes are at hand and current then,
 * and a page that is overwritten before that costs no wear.
 */
import { PAGE_BYTES } from '../../block/page.js';
import { choice, orOff, percent, resolveSettings, size } from '../../base/setting.js';
import type { Schema, Values } from '../../base/setting.js';
import { Tiers } from '../parts/tiers.js';
import { DEMAND, type Intent, PREFETCH, STREAM } from '../contract/intent.js';
import { DRAM, NO_ENTRY } from '../contract/policy.js';
import type { PolicyDefinition, PolicyGauges, PolicyOptions, SegmentStore, StorePlan } from '../contract/policy.js';
import { bufferPagesOf, TIERED_SETTINGS, TieredPolicy } from '../tiered/tiered-policy.js';
import { AdmissionList } from './admission-list.js';
import { StoreModel } from './store-model.js';

const MYNVM_SETTINGS = {
  'admission-list': {
    type: orOff(percent(1, 1000)),
    default: '100',
    help: "The keys that the admission list remembers, as a share of the segment store's pages; off admits every page",
  },
  'segment-size': {
    type: size(128 * 2 ** 10, 4 * 2 ** 20),
    default: '128K',
    help: 'The segment store is written and evicted in units of this size',
  },
  compression: {
    type: choice(['off', 'zstd', 'dictionary']),
    default: 'off',
    help: 'Compress the segment store: with zstd, or with zstd and a dictionary sampled from the data. Not simulated',
  },
  packing: {
    type: choice(['aligned', 'packed']),
    default: 'aligned',
    help: 'Pad compressed pages so that each lies in one page of the device, or pack them end to end',
  },
  ...TIERED_SETTINGS,
} satisfies Schema;

/** Stands in where NVRAM is too small for one segment. */
const NO_STORE: SegmentStore = { pages: 0, has: () => false, admit: () => false, forget: () => false };

class MyNvm extends TieredPolicy {
  private readonly store: SegmentStore;
  private readonly seen: AdmissionList | undefined;
  /** By entry: 1 if the page goes to the store when it leaves DRAM. */
  private readonly admitted: Uint8Array;
  private readonly fullNvramPages: number;

  /** The skeleton knows only the part of NVRAM that the store leaves: the write buffer. */
  constructor(options: PolicyOptions, settings: Values<typeof MYNVM_SETTINGS>, plan: StorePlan) {
    const storePages = plan.segments * plan.segmentPages;
    super(new Tiers({ ...options, nvramPages: options.nvramPages - storePages }), 100, settings['run-threshold']);
    const listPercent = settings['admission-list'];
    this.store = storePages === 0 ? NO_STORE : (options.storeHost?.open(plan) ?? new StoreModel(plan));
    this.seen = listPercent === undefined ? undefined : new AdmissionList((storePages * listPercent) / 100);
    this.admitted = new Uint8Array(this.entryLimit);
    this.fullNvramPages = options.nvramPages;
  }

  override gauges(): PolicyGauges {
    const gauges = super.gauges();
    return { ...gauges, cleanPages: gauges.cleanPages + this.store.pages };
  }

  override read(key: number, intent: Intent = DEMAND): number {
    if (intent !== DEMAND && intent !== STREAM) return this.fetchUnasked(key, intent);
    const { counters } = this;
    const { readHits, dramReadHits } = counters;
    const wasSeen = intent === DEMAND && (this.seen?.touch(key) ?? true);
    const isStored = this.table.find(key) === NO_ENTRY && this.store.has(key);
    const entry = super.read(key, intent);
    if (entry !== NO_ENTRY && counters.dramReadHits === dramReadHits)
      this.admitted[entry] = Number(wasSeen || isStored);
    if (isStored) {
      counters.readHits = readHits + 1;
      counters.nvramReadHits++;
    }
    return entry;
  }

  override write(key: number, intent?: Intent): number {
    if (this.forgetStored(key) && this.table.find(key) === NO_ENTRY) this.counters.writeHits++;
    return super.write(key, intent);
  }

  override forget(key: number): void {
    this.forgetStored(key);
    super.forget(key);
  }

  override restoreDirty(key: number): void {
    this.forgetStored(key);
    super.restoreDirty(key);
  }

  override restoreClean(key: number): number {
    return this.tiers.hasRoom(DRAM) ? super.restoreClean(key) : this.table.find(key);
  }

  /** Its clean pages in NVRAM lie in segments alone. */
  override restoreStored(key: number): number {
    return this.table.find(key);
  }

  /** The store's share is fixed, so the write buffer shrinks in proportion. */
  override resize(nvramPages: number): void {
    if (!Number.isInteger(nvramPages) || nvramPages < 1 || nvramPages > this.fullNvramPages) {
      throw new RangeError(`NVRAM can hold 1 to ${this.fullNvramPages} pages, not ${nvramPages}`);
    }
    super.resize(Math.ceil(this.tiers.maxNvramPages * (nvramPages / this.fullNvramPages)));
  }

  protected override onEnter(entry: number): void {
    this.admitted[entry] = 0;
  }

  protected override promotes(): boolean {
    return true;
  }

  protected override spill(): void {
    const { store, gate, counters } = this;
    const entry = this.cleanCache.coldestInDram();
    const key = this.table.keyOf(entry);
    if (!store.has(key)) {
      const before = store.pages;
      const isIn = this.admitted[entry] === 1 && gate.admitsToFreeRoom() && store.admit(key, entry);
      for (let left = before + Number(isIn) - store.pages; left > 0; left--) gate.countRemoval();
      if (isIn) gate.countAdmission();
      else counters.cleanRefused++;
    }
    this.evictClean(entry);
  }

  /** A prefetch earns a place in the store, and a guess does not. */
  private fetchUnasked(key: number, intent: Intent): number {
    const entry = super.read(key, intent);
    if (intent === PREFETCH) this.admitted[entry] = 1;
    return entry;
  }

  private forgetStored(key: number): boolean {
    const wasStored = this.store.forget(key);
    if (wasStored) this.gate.countRemoval();
    return wasStored;
  }
}

export const mynvm: PolicyDefinition = {
  name: 'mynvm',
  summary: 'LRU in DRAM; a page that was seen lately enters a store in NVRAM that is written in whole segments',
  settings: MYNVM_SETTINGS,
  create(options) {
    const settings = resolveSettings(MYNVM_SETTINGS, options.settings);
    const { compression, packing } = settings;
    const segmentPages = options.storeHost?.segmentPages ?? Math.floor(settings['segment-size'] / PAGE_BYTES);
    const sparePages = options.nvramPages - bufferPagesOf(options.nvramPages, settings['write-buffer']);
    const segments = Math.floor(sparePages / segmentPages);
    return new MyNvm(options, settings, { segments, segmentPages, compression, packing });
  },
};
