/** Looks at a cache device that no store is running on. It writes nothing. */
import { pageOf, volumeIndexOf } from '../../block/page.js';
import { RangeList } from '../../block/ranges.js';
import type { Inspection, Verification } from '../contract/store.js';
import { type Media, usageOf } from '../format/media.js';
import { Recovery } from '../space/recovery.js';
import { SlotState, type SlotTable } from '../space/slot-table.js';

const SLOTS_PER_REPORT = 16384;

export async function inspect(media: Media): Promise<Inspection> {
  const { catalog, records, committedSequence } = media;
  const { slots, halves, unreadable } = await new Recovery(media).survey();
  const dirtyPages = catalog.volumes.map(() => 0);
  for (let slot = 0; slot < slots.count; slot++) {
    if (slots.stateOf(slot) === SlotState.Filling) dirtyPages[volumeIndexOf(slots.keyOf(slot))]++;
  }
  return {
    catalog,
    usage: usageOf(media),
    dirtyPages,
    damagedHeaders: unreadable.length,
    mendable: [
      ...records.staleCopies.map((copy) => `superblock ${copy + 1} of 2 is damaged or out of date`),
      ...(committedSequence === undefined ? ['both commit marks are damaged'] : []),
      ...(halves.size > 0 ? [`${halves.size} headers have one bad copy of their two`] : []),
    ],
    verify: (onProgress) => verify(media, slots, onProgress),
  };
}

async function verify(media: Media, slots: SlotTable, onProgress?: (fraction: number) => void): Promise<Verification> {
  const { volumes } = media.catalog;
  const lists = volumes.map(() => new RangeList(Infinity));
  let pagesChecked = 0;
  for (let first = 0; first < slots.count; first += SLOTS_PER_REPORT) {
    const end = Math.min(slots.count, first + SLOTS_PER_REPORT);
    const dirty = Array.from({ length: end - first }, (_, index) => first + index).filter(
      (slot) => slots.stateOf(slot) === SlotState.Filling,
    );
    await new Recovery(media).verifySlots(slots, dirty, (slot, verdict) => {
      const mask = slots.lost[slot] | (verdict === 'intact' ? 0 : slots.valid[slot]);
      lists[volumeIndexOf(slots.keyOf(slot))].add(pageOf(slots.keyOf(slot)), mask);
    });
    pagesChecked += dirty.length;
    onProgress?.(end / slots.count);
  }
  return { pagesChecked, lost: lists.flatMap((list, index) => list.report(volumes[index].facts.name)) };
}
