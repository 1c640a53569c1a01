/** The Hibachi paper's first baseline. Clean pages may use free NVRAM, and are the first to give way. */
import { HybridPolicy } from '../parts/hybrid-policy.js';
import { LruCleanCache, LruDirtyCache } from '../parts/lru-caches.js';
import { GATE_SETTINGS } from '../parts/obp-gate.js';
import { Tiers } from '../parts/tiers.js';
import { READ } from '../parts/caches.js';
import type { PolicyDefinition, PolicyOptions } from '../contract/policy.js';
import { Links } from '../structures/links.js';

class HybridLru extends HybridPolicy {
  constructor(options: PolicyOptions) {
    const tiers = new Tiers(options);
    const links = new Links(tiers.entryLimit, LruCleanCache.LISTS + LruDirtyCache.LISTS);
    super(tiers, new LruCleanCache(links), new LruDirtyCache(links));
  }

  /** The page stays, as the most recent clean one, only while the cache has free room. */
  protected override evictDirty(): void {
    const [entry] = this.writeBackNext();
    if (this.tiers.isFull) this.drop(entry);
    else this.settle(entry, READ);
  }
}

export const hybridLru: PolicyDefinition = {
  name: 'hybrid-lru',
  summary: 'One LRU list of clean pages and one of dirty pages, written back one at a time',
  settings: GATE_SETTINGS,
  create: (options) => new HybridLru(options),
};
