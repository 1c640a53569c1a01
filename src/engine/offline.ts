/** What can be asked of a cache device that no server has open. The caller closes the driver. */
import { HibachiError } from '../base/errors.js';
import { pageOf, volumeIndexOf } from '../block/page.js';
import type { NvramDriver } from '../store/drivers/driver.js';
import { holdsCache } from '../store/format/record-store.js';
import type { CheckReport, InspectedStatus } from './management.js';
import { loadMedia, type Media } from '../store/format/media.js';
import { RangeList } from '../block/ranges.js';
import { type Findings, survey, verifySlots } from '../store/space/recovery.js';
import { checkSetting, storeSettingIn } from './settings.js';
import { SlotState } from '../store/space/slot-table.js';
import { storedStatus, storedVolumeStatus } from './status.js';

const SLOTS_PER_REPORT = 16384;

/** True also for a cache that is damaged, truncated or of a newer format. */
export function isCache(driver: NvramDriver): Promise<boolean> {
  return holdsCache(driver);
}

/** Writes nothing. */
export async function inspectCache(driver: NvramDriver): Promise<InspectedStatus> {
  const media = await loadMedia(driver);
  return describe(media, await survey(media));
}

/** Verifies every header and every dirty page. Writes nothing. */
export async function checkCache(driver: NvramDriver, onProgress?: (fraction: number) => void): Promise<CheckReport> {
  const media = await loadMedia(driver);
  const findings = await survey(media);
  const { slots } = findings;
  const lists = media.catalog.volumes.map(() => new RangeList(Infinity));
  let pagesChecked = 0;
  for (let first = 0; first < slots.count; first += SLOTS_PER_REPORT) {
    const end = Math.min(slots.count, first + SLOTS_PER_REPORT);
    const dirty = Array.from({ length: end - first }, (_, index) => first + index).filter(
      (slot) => slots.state[slot] === SlotState.Held,
    );
    await verifySlots(media, slots, dirty, (slot, verdict) => {
      const mask = slots.lost[slot] | (verdict === 'intact' ? 0 : slots.valid[slot]);
      lists[volumeIndexOf(slots.keyOf(slot))].add(pageOf(slots.keyOf(slot)), mask);
    });
    pagesChecked += dirty.length;
    onProgress?.(end / slots.count);
  }
  const lost = lists.flatMap((list, index) => list.report(media.catalog.volumes[index].facts.name));
  const mendable = [
    ...media.store.staleCopies.map((copy) => `superblock ${copy + 1} of 2 is damaged or out of date`),
    ...(media.committedSequence === undefined ? ['both commit marks are damaged'] : []),
    ...(findings.halves.size > 0 ? [`${findings.halves.size} headers have one bad copy of their two`] : []),
  ];
  const healthy = lost.length === 0 && findings.unreadable.length === 0;
  return { ...describe(media, findings), healthy, pagesChecked, lost, mendable };
}

/** Stores a setting without opening any backing. A new mode that leaves write-back drains at the next start. */
export async function storeSetting(driver: NvramDriver, key: string, value: string, volume?: string): Promise<void> {
  checkSetting(key, value, volume !== undefined);
  const media = await loadMedia(driver);
  const { catalog } = media;
  const owner = volume === undefined ? catalog : catalog.volumes.find(({ facts }) => facts.name === volume);
  if (!owner) throw new HibachiError(`there is no volume ${JSON.stringify(volume)}: \`hibachi status\` lists them`);
  storeSettingIn(owner.facts.settings, key, value);
  await media.driver.commit();
  await media.store.repair();
  await catalog.save();
}

function describe(media: Media, { slots, unreadable }: Findings): InspectedStatus {
  const counts = media.catalog.volumes.map(() => 0);
  for (let slot = 0; slot < slots.count; slot++) {
    if (slots.state[slot] === SlotState.Held) counts[volumeIndexOf(slots.keyOf(slot))]++;
  }
  const volumes = media.catalog.volumes.map((record, index) => storedVolumeStatus(record, counts[index]));
  return { ...storedStatus(media, volumes), damagedHeaders: unreadable.length };
}
