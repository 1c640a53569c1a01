/** "Hibachi: A Cooperative Hybrid Cache with NVRAM and DRAM for Storage Arrays" (Fan et al., MSST 2017). */
import { resolveSettings } from '../../base/setting.js';
import { Tiers } from '../parts/tiers.js';
import type { PolicyDefinition } from '../contract/policy.js';
import { ReplicatingHibachi } from './replication.js';
import { HIBACHI_SETTINGS } from './settings.js';
import { Hibachi } from './workflow.js';

export const hibachi: PolicyDefinition = {
  name: 'hibachi',
  summary: 'LFU for clean pages, LRU for dirty ones, an adaptive split, and long runs written back first',
  settings: HIBACHI_SETTINGS,
  defaultObp: 'miss-cost',
  create(options) {
    const settings = resolveSettings(HIBACHI_SETTINGS, options.settings);
    const tiers = new Tiers(options, 'miss-cost');
    return settings.replication ? new ReplicatingHibachi(tiers, settings) : new Hibachi(tiers, settings);
  },
};
