/**
 * Keeps one volume from taking the whole write buffer. Room that dirty pages have taken comes back only at the pace of
 * their array, so another volume could not get it when it needs it. A part is therefore kept from the large holders.
 */
import type { PageBudget } from '../../policy/requests/batching.js';
import { MODES } from '../requests/writer.js';
import type { Volume } from './volume.js';

const KEPT_SHARE = 1 / 8;

/** Sets each volume's limit. Returns the pages to withhold from the policy, so that it writes back before that is reached. */
export function shareBuffer(volumes: readonly Volume[], { policyPages, reservePages }: PageBudget): number {
  const writers = volumes.filter(
    ({ settings, record }) => MODES[settings.mode].buffersWrites && !record.facts.readOnly,
  );
  const keptPages = Math.floor(policyPages * KEPT_SHARE);
  const isLarge = ({ pages }: Volume): boolean => pages.dirtyPages * writers.length > policyPages;
  const largePages = volumes.filter(isLarge).reduce((sum, { pages }) => sum + pages.dirtyPages, 0);
  for (const volume of volumes) {
    const othersPages = isLarge(volume) ? largePages - volume.pages.dirtyPages : 0;
    volume.limitShare(writers.length > 1 ? policyPages + reservePages - keptPages - othersPages : Infinity);
  }
  // Until then, clean pages may have that room: they give it up at once.
  return writers.length > 1 && largePages > policyPages - 2 * keptPages ? keptPages : 0;
}
