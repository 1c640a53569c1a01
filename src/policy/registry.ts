import { UsageError } from '../base/errors.js';
import { hybridArc } from './baselines/hybrid-arc.js';
import { hybridLru } from './baselines/hybrid-lru.js';
import { dramOnly, lru } from './baselines/one-list.js';
import { hibachi } from './hibachi/hibachi.js';
import { mynvm } from './mynvm/mynvm.js';
import type { PolicyDefinition } from './contract/policy.js';
import { stripe } from './stripe/stripe.js';
import { nvcache } from './tiered/nvcache.js';
import { bidirectional, dramFirst, scmFirst } from './tiered/placements.js';

export { OBP_SETTING, obpTargetOf } from './parts/obp-gate.js';

/** The first is the default. Each gets the common tests by being here. */
export const POLICIES: readonly PolicyDefinition[] = [
  stripe,
  hibachi,
  lru,
  hybridLru,
  hybridArc,
  dramOnly,
  nvcache,
  mynvm,
  dramFirst,
  scmFirst,
  bidirectional,
];

export function findPolicy(name: string): PolicyDefinition {
  const wanted = name.trim().toLowerCase();
  const policy = POLICIES.find((candidate) => candidate.name === wanted);
  if (policy !== undefined) return policy;
  const names = POLICIES.map((candidate) => candidate.name).join(', ');
  throw new UsageError(`there is no policy ${JSON.stringify(name)}: the policies are ${names}`);
}
