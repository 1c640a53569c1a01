/** The short way to a policy of one's own: give an order for clean pages, for dirty pages, or for both. */
import { resolveSettings } from '../base/setting.js';
import type { Schema, Values } from '../base/setting.js';
import type { CleanCache, DirtyCache } from './parts/caches.js';
import { HybridPolicy } from './parts/hybrid-policy.js';
import { LruCleanCache, LruDirtyCache } from './parts/lru-caches.js';
import { GATE_SETTINGS } from './parts/obp-gate.js';
import { Tiers } from './parts/tiers.js';
import type { ObpTarget, PolicyDefinition } from './contract/policy.js';
import { Links } from './structures/links.js';

export interface OrderContext<S extends Schema> {
  readonly settings: Values<S>;
  /** Entries are below this. */
  readonly entryLimit: number;
  keyOf(entry: number): number;
  /** The page's entry if it is dirty, else -1. */
  findDirty(key: number): number;
}

export interface PolicyRecipe<S extends Schema> {
  readonly name: string;
  readonly summary: string;
  readonly settings?: S;
  readonly defaultObp?: ObpTarget;
  /** LRU if left out. */
  clean?(context: OrderContext<S>): CleanCache;
  /** LRU if left out. */
  dirty?(context: OrderContext<S>): DirtyCache;
}

/** Counters, placement and the OBP gate come with it. Clean pages give way to dirty ones. */
export function definePolicy<S extends Schema>(recipe: PolicyRecipe<S>): PolicyDefinition {
  const schema = recipe.settings ?? ({} as S);
  return {
    name: recipe.name,
    summary: recipe.summary,
    settings: { ...schema, ...GATE_SETTINGS },
    defaultObp: recipe.defaultObp,
    create(options) {
      const tiers = new Tiers(options, recipe.defaultObp);
      const links = new Links(tiers.entryLimit, LruCleanCache.LISTS + LruDirtyCache.LISTS);
      const context: OrderContext<S> = {
        settings: resolveSettings(schema, options.settings),
        entryLimit: tiers.entryLimit,
        keyOf: (entry) => tiers.table.keyOf(entry),
        findDirty: (key) => tiers.findDirty(key),
      };
      const clean = recipe.clean?.(context) ?? new LruCleanCache(links);
      return new HybridPolicy(tiers, clean, recipe.dirty?.(context) ?? new LruDirtyCache(links));
    },
  };
}
