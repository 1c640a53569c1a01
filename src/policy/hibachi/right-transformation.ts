/** Section IV-E: random writes become sequential ones, since the longest run of dirty pages is written back first. */
import { integer } from '../../base/setting.js';
import type { Schema } from '../../base/setting.js';
import { MAX_RELEASE_PAGES } from '../parts/caches.js';
import type { DirtyCache } from '../parts/caches.js';
import { DrainSweep } from '../parts/drain-sweep.js';
import { LruDirtyCache } from '../parts/lru-caches.js';
import type { Tiers } from '../parts/tiers.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { Links } from '../structures/links.js';
import { SequentialList } from './sequential-list.js';

export const RUN_SETTINGS = {
  'run-threshold': {
    type: integer(1, MAX_RELEASE_PAGES),
    default: '10',
    help: 'A run of dirty pages longer than this is written back whole, ahead of the least recent page',
  },
} satisfies Schema;

/** Gives up its longest run if that is over the threshold, and its least recent page if not. */
export class CoalescingDirtyCache implements DirtyCache {
  static readonly LISTS = LruDirtyCache.LISTS;
  private readonly recency: LruDirtyCache;
  private readonly runs: SequentialList;
  private readonly sweep: DrainSweep;

  constructor(tiers: Tiers, links: Links, runThreshold: number) {
    this.recency = new LruDirtyCache(links);
    this.runs = new SequentialList(tiers, runThreshold);
    this.sweep = new DrainSweep(tiers, (limit) =>
      this.recency.leastRecent(limit).map((entry) => tiers.table.keyOf(entry)),
    );
  }

  add(entry: number): void {
    this.recency.add(entry);
    this.runs.add(entry);
    this.sweep.interrupt();
  }

  refresh(entry: number): void {
    this.recency.refresh(entry);
    this.sweep.interrupt();
  }

  remove(entry: number): void {
    this.recency.remove(entry);
    this.runs.remove(entry);
  }

  takeNext(): number[] {
    const run = this.runs.takeLongest();
    if (run !== undefined) return this.release(run);
    const oldest = this.recency.oldest();
    this.remove(oldest);
    return [oldest];
  }

  /** In a drain, even a short run goes whole. */
  takeToDrain(): number[] {
    const { runs, sweep } = this;
    const swept = sweep.next();
    const run =
      swept === NO_ENTRY ? (runs.takeLongest() ?? runs.takeRunOf(this.recency.oldest())) : runs.takeRunOf(swept);
    return sweep.counted(this.release(run));
  }

  private release(run: number[]): number[] {
    for (const entry of run) this.recency.remove(entry);
    return run;
  }
}
