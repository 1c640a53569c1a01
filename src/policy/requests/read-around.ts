/**
 * Learns how far to widen a miss. Each size of aligned block runs as a shadow cache that keeps only block numbers. A
 * shadow pays for the pages that it would have fetched, and earns the misses that it would have saved. The size with
 * the best recent balance is used, and none if all are in debt, as they are under random reads.
 *
 * Shadows hear the reads that would miss with no read-ahead at all, so what they learn does not depend on which leads.
 * But a shadow has its room for free, and the real cache may have a better use for it. So earnings count only by the
 * share of the leader's hits that the real cache has had too.
 */
import { volumeIndexOf } from '../../block/page.js';
import { hashOf, RecentBlocks } from '../structures/recent-blocks.js';

const BLOCK_PAGES = [4, 8, 16, 32, 64, 128, 256, 512];
/** The share of the cache in which a shadow takes its blocks to wait. */
const ROOM_SHARE = 0.75;
/** A fetched page also takes another's room. */
const PAGE_COST_FACTOR = 1.15;
/** A read that follows the last one at once finds the heads in place, and costs only this share of a miss. */
const FOLLOWING_SHARE = 0.01;
/** The parts of a volume are read in different ways, so balances are also kept for the zones that were read last. */
const ZONE_PAGES = 2 ** 14;
const ZONES = 1024;
/** What is left of a balance after each read. */
const ZONE_DECAY = 0.98;
const VOLUME_DECAY = 0.998;
/** The volume's balance speaks for a zone that has little history. */
const VOLUME_WEIGHT = 0.1;
/** The share of hits that came true starts from this many that did, and returns to 1 while no shadow leads. */
const PRIOR_HITS = 5;
const HITS_DECAY = 0.999;

/** What reading one volume's array costs. */
export interface ReadCosts {
  readonly missMs: number;
  readonly pageMs: number;
  /** Each chunk is on another of the disks, and costs a seek of its own. */
  readonly chunkPages: number;
  readonly disks: number;
}

interface Shadow {
  readonly blockPages: number;
  readonly blocks: RecentBlocks;
  /** Those that were really fetched, while it led. */
  readonly fetched: RecentBlocks;
}

export class ReadAround {
  private readonly shadows: readonly Shadow[];
  /** In milliseconds, one for each shadow. */
  private readonly volumeBalances: Float32Array[] = [];
  private readonly zoneBalances: Float32Array;
  private readonly zoneHashes = new Int32Array(ZONES);
  private lastEndKey = -1;
  private promisedHits = 0;
  private realHits = 0;

  constructor(cachePages: number) {
    const roomPages = cachePages * ROOM_SHARE;
    this.shadows = BLOCK_PAGES.filter((blockPages) => 4 * blockPages <= roomPages).map((blockPages) => ({
      blockPages,
      blocks: new RecentBlocks(roomPages / blockPages),
      fetched: new RecentBlocks(roomPages / blockPages),
    }));
    this.zoneBalances = new Float32Array(ZONES * this.shadows.length);
  }

  forgetVolume(volumeIndex: number): void {
    delete this.volumeBalances[volumeIndex];
  }

  /** Hears a read, by keys that align with the array's chunks. Returns the size of block to widen it to, in pages. */
  hear(firstKey: number, endKey: number, isMiss: boolean, costs: ReadCosts): number {
    const { shadows, zoneBalances } = this;
    const volumeBalances = (this.volumeBalances[volumeIndexOf(firstKey)] ??= new Float32Array(shadows.length));
    const zone = this.zoneOf(firstKey);
    const plainMs = costOf(firstKey, endKey, costs);
    const follows = firstKey === this.lastEndKey || firstKey === this.lastEndKey - 1;
    const savedMs = follows ? (endKey - firstKey) * costs.pageMs + FOLLOWING_SHARE * costs.missMs : plainMs;
    this.lastEndKey = endKey;
    const earnedMs = (savedMs * (this.realHits + PRIOR_HITS)) / (this.promisedHits + PRIOR_HITS);
    let bestBalance = 0;
    let leader: Shadow | undefined;
    for (let index = 0; index < shadows.length; index++) {
      const { blockPages, blocks } = shadows[index];
      let from = firstKey;
      let to = endKey;
      let isHit = true;
      for (let block = Math.floor(firstKey / blockPages); block * blockPages < endKey; block++) {
        if (blocks.visit(block)) continue;
        from = Math.min(from, block * blockPages);
        to = Math.max(to, (block + 1) * blockPages);
        isHit = false;
      }
      const gainMs = isHit ? earnedMs : plainMs - costOf(from, to, costs);
      zoneBalances[zone + index] = zoneBalances[zone + index] * ZONE_DECAY + gainMs;
      volumeBalances[index] = volumeBalances[index] * VOLUME_DECAY + gainMs;
      const balance = zoneBalances[zone + index] + volumeBalances[index] * VOLUME_WEIGHT;
      if (balance <= bestBalance) continue;
      bestBalance = balance;
      leader = shadows[index];
    }
    this.promisedHits *= HITS_DECAY;
    this.realHits *= HITS_DECAY;
    if (leader) this.holdToPromise(leader, firstKey, endKey, isMiss);
    return leader?.blockPages ?? 1;
  }

  private holdToPromise({ blockPages, fetched }: Shadow, firstKey: number, endKey: number, isMiss: boolean): void {
    let wasFetched = true;
    for (let block = Math.floor(firstKey / blockPages); block * blockPages < endKey; block++) {
      if (!(isMiss ? fetched.visit(block) : fetched.has(block))) wasFetched = false;
    }
    if (wasFetched) this.promisedHits++;
    if (wasFetched && !isMiss) this.realHits++;
  }

  /** Where the balances of the key's zone start. A zone that takes another's place starts afresh. */
  private zoneOf(key: number): number {
    const hash = hashOf(Math.floor(key / ZONE_PAGES));
    const slot = hash & (ZONES - 1);
    const first = slot * this.shadows.length;
    if (this.zoneHashes[slot] !== hash) this.zoneBalances.fill(0, first, first + this.shadows.length);
    this.zoneHashes[slot] = hash;
    return first;
  }
}

function costOf(firstKey: number, endKey: number, { missMs, pageMs, chunkPages, disks }: ReadCosts): number {
  const chunks = Math.ceil(endKey / chunkPages) - Math.floor(firstKey / chunkPages);
  return Math.min(chunks, disks) * missMs + (endKey - firstKey) * pageMs * PAGE_COST_FACTOR;
}
