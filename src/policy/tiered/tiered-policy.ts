/**
 * What the policies of the Optane papers share. Those papers manage clean pages only, with an order for each tier. So
 * each runs beside Hibachi's run-coalescing write buffer, which is held to a share of NVRAM.
 */
import { percent } from '../../base/setting.js';
import type { Schema } from '../../base/setting.js';
import { CoalescingDirtyCache, RUN_SETTINGS } from '../hibachi/right-transformation.js';
import { DEMOTED, READ } from '../parts/caches.js';
import type { Arrival } from '../parts/caches.js';
import { HybridPolicy } from '../parts/hybrid-policy.js';
import { LruCleanCache } from '../parts/lru-caches.js';
import { GATE_SETTINGS } from '../parts/obp-gate.js';
import type { Tiers } from '../parts/tiers.js';
import { DRAM, NO_ENTRY, NVRAM } from '../contract/policy.js';
import { Links } from '../structures/links.js';

export const TIERED_SETTINGS = {
  'write-buffer': { type: percent(1, 100), default: '10', help: 'The share of NVRAM that may hold dirty pages' },
  ...RUN_SETTINGS,
  ...GATE_SETTINGS,
} satisfies Schema;

const MIN_BUFFER_PAGES = 16;

/** A tiny cache gets more than its share, up to half, so that a run can form. */
export function bufferPagesOf(nvramPages: number, sharePercent: number): number {
  return Math.max(Math.floor((nvramPages * sharePercent) / 100), Math.min(MIN_BUFFER_PAGES, Math.ceil(nvramPages / 2)));
}

/** Left as it is, this is `dram-first`: new pages enter DRAM, its victims move to NVRAM, and NVRAM's leave. */
export class TieredPolicy extends HybridPolicy {
  protected readonly links: Links;

  constructor(
    tiers: Tiers,
    private readonly bufferPercent: number,
    runThreshold: number,
  ) {
    const links = new Links(tiers.entryLimit, LruCleanCache.LISTS + CoalescingDirtyCache.LISTS);
    super(tiers, new LruCleanCache(links), new CoalescingDirtyCache(tiers, links, runThreshold));
    this.links = links;
  }

  /** Whether a clean page that was just read in NVRAM moves to DRAM. */
  protected promotes(_entry: number): boolean {
    return false;
  }

  /** NVRAM's clean page to evict, or `NO_ENTRY`. A write is `urgent`, and must get one if there is any. */
  protected nvramVictim(_urgent: boolean): number {
    const entry = this.cleanCache.coldest();
    return entry !== NO_ENTRY && this.tiers.tierOf(entry) === NVRAM ? entry : NO_ENTRY;
  }

  /** A write finds its room in NVRAM, and leaves DRAM alone. */
  protected override onWrite(entry: number): void {
    const { tiers } = this;
    if (tiers.isDirty(entry)) return;
    const limit = bufferPagesOf(tiers.nvramPages, this.bufferPercent);
    // Recovery may have left more than the share. Two evictions for each write work that off.
    for (let turn = 0; turn < 2 && tiers.dirtyPages >= limit; turn++) this.evictDirty();
    if (!tiers.hasRoom(NVRAM)) this.evictClean(this.nvramVictim(true));
  }

  protected override admit(entry: number): void {
    if (!this.tiers.hasRoom(DRAM)) this.spill();
    this.tiers.placeClean(entry, DRAM);
    this.cleanCache.add(entry, DRAM, READ);
  }

  protected override settle(entry: number, arrival: Arrival): void {
    const { tiers } = this;
    if (arrival === READ && tiers.tierOf(entry) === NVRAM && this.promotes(entry)) {
      tiers.move(entry, DRAM);
      if (tiers.dramUsed > tiers.dramPages) this.spill();
    }
    this.cleanCache.add(entry, tiers.tierOf(entry), arrival);
  }

  /** DRAM's least recent page moves to NVRAM if it may, and leaves if not. */
  protected spill(): void {
    const entry = this.cleanCache.coldestInDram();
    if (!this.makeRoomInNvram(entry)) return this.evictClean(entry);
    this.cleanCache.remove(entry, DRAM);
    this.tiers.move(entry, NVRAM);
    this.cleanCache.add(entry, NVRAM, DEMOTED);
  }

  /** Puts a missed page straight into NVRAM. False if it may not go there. */
  protected admitToNvram(entry: number): boolean {
    if (!this.makeRoomInNvram(entry)) return false;
    this.tiers.placeClean(entry, NVRAM);
    this.cleanCache.add(entry, NVRAM, READ);
    return true;
  }

  /** For one clean page, if the gate lets it in. */
  private makeRoomInNvram(entry: number): boolean {
    const hasRoom = this.tiers.hasRoom(NVRAM);
    if (hasRoom && this.gate.admitsToFreeRoom()) return true;
    const victim = !hasRoom && this.gate.admitsByEviction(this.table.keyOf(entry)) ? this.nvramVictim(false) : NO_ENTRY;
    if (victim === NO_ENTRY) this.counters.cleanRefused++;
    else this.evictClean(victim);
    return victim !== NO_ENTRY;
  }
}
