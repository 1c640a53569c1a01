/** NVCache (Fedorova et al., "Writes Hurt"): LRU in DRAM, and a second level in NVRAM that admits under OBP. */
import { decimal, onOff, resolveSettings } from '../../base/setting.js';
import type { Schema, Values } from '../../base/setting.js';
import { READ } from '../parts/caches.js';
import { PAPER_OBP } from '../parts/obp-gate.js';
import { Tiers } from '../parts/tiers.js';
import { DRAM, NO_ENTRY, NVRAM } from '../contract/policy.js';
import type { PolicyDefinition, PolicyOptions } from '../contract/policy.js';
import { TIERED_SETTINGS, TieredPolicy } from './tiered-policy.js';

const NVCACHE_SETTINGS = {
  'small-bypass': { type: onOff, default: 'on', help: 'Admit nothing to NVRAM while all that was read fits in DRAM' },
  'lfru-window': {
    type: decimal(0, 100),
    default: '1',
    help: 'A page that was reused is safe from eviction for this many reads for each page of the cache',
  },
  ...TIERED_SETTINGS,
} satisfies Schema;

/** The pages that the clock hand passes for one eviction. */
const HAND_PAGES = 8;
const MAX_COUNT = 255;

class NvCache extends TieredPolicy {
  /** Reads of each page, halved when the hand finds it idle. */
  private readonly counts: Uint8Array;
  /** `pageReads` at the page's latest read, modulo 2^32. */
  private readonly readAt: Uint32Array;
  private readonly windowReads: number;
  private readonly smallBypass: boolean;

  constructor(options: PolicyOptions, settings: Values<typeof NVCACHE_SETTINGS>) {
    super(new Tiers(options, PAPER_OBP), settings['write-buffer'], settings['run-threshold']);
    this.counts = new Uint8Array(this.entryLimit);
    this.readAt = new Uint32Array(this.entryLimit);
    this.windowReads = Math.min(2 ** 31, settings['lfru-window'] * this.tiers.totalPages);
    this.smallBypass = settings['small-bypass'];
  }

  protected override onEnter(entry: number): void {
    this.counts[entry] = 0;
  }

  protected override onRead(entry: number): void {
    if (this.counts[entry] < MAX_COUNT) this.counts[entry]++;
    this.readAt[entry] = this.counters.pageReads;
  }

  /** Once DRAM is full, a miss offers NVRAM the page that it displaces. Before that, the bypass offers none. */
  protected override admit(entry: number): void {
    if (this.smallBypass || !this.tiers.hasRoom(DRAM) || !this.admitToNvram(entry)) super.admit(entry);
  }

  protected override promotes(): boolean {
    return this.tiers.hasRoom(DRAM) || this.gate.allowsSwap();
  }

  /** LFRU: of the pages that the hand passes, the least frequent one that was not reused within the window. */
  protected override nvramVictim(urgent: boolean): number {
    const { counts, cleanCache } = this;
    const first = super.nvramVictim(urgent);
    if (first === NO_ENTRY) return NO_ENTRY;
    const passed: number[] = [];
    for (let entry = first; entry !== NO_ENTRY && passed.length < HAND_PAGES; entry = this.links.after(entry)) {
      passed.push(entry);
    }
    const idle = passed.filter((entry) => this.isIdle(entry));
    let victim = idle[0] ?? (urgent ? first : NO_ENTRY);
    for (const entry of idle) if (counts[entry] < counts[victim]) victim = entry;
    // Without aging, pages that were hot long ago would fill NVRAM for good.
    for (const entry of idle) counts[entry] = (counts[entry] + 1) >> 1;
    for (const entry of passed) {
      cleanCache.remove(entry, NVRAM);
      cleanCache.add(entry, NVRAM, READ);
    }
    return victim;
  }

  private isIdle(entry: number): boolean {
    return this.counts[entry] <= 1 || (this.counters.pageReads - this.readAt[entry]) >>> 0 >= this.windowReads;
  }
}

export const nvcache: PolicyDefinition = {
  name: 'nvcache',
  summary: 'LRU in DRAM; NVRAM admits under OBP, and evicts the least frequent of the pages not reused lately',
  settings: NVCACHE_SETTINGS,
  defaultObp: PAPER_OBP,
  create: (options) => new NvCache(options, resolveSettings(NVCACHE_SETTINGS, options.settings)),
};
