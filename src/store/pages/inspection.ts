/** Looks at a cache device that no store is running on. It writes nothing. */
import { pageOf, volumeIndexOf } from '../../block/page.js';
import { RangeList } from '../../block/ranges.js';
import type { Inspection, Verification } from '../contract/store.js';
import { surveyMedia } from '../convert/open.js';
import { type Media, usageOf } from '../format/media.js';
import { verifySlots } from '../space/recovery.js';
import { SlotState, type SlotTable } from '../space/slot-table.js';

const SLOTS_PER_REPORT = 16384;

export async function inspect(media: Media): Promise<Inspection> {
  const { catalog, records, anchors } = media;
  const { slots, contents, lostRecords, halfLost } = await surveyMedia(media);
  const dirtyPages = contents.map(({ zeroes }) => zeroes.pages);
  for (let slot = 0; slot < slots.count; slot++) {
    const key = slots.keyOf(slot);
    const index = volumeIndexOf(key);
    if (slots.stateOf(slot) === SlotState.Filling && !contents[index].zeroes.has(key)) dirtyPages[index]++;
  }
  return {
    catalog,
    usage: usageOf(media),
    dirtyPages,
    damagedHeaders: lostRecords,
    mendable: [
      ...records.staleCopies.map((copy) => `superblock ${copy + 1} of 2 is damaged or out of date`),
      ...(anchors.isDoubled ? [] : ['an anchor of the journal is damaged or out of date']),
      ...(halfLost > 0 ? [`in ${halfLost} places, records have one bad copy of their two`] : []),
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
    const pages = dirty.map((slot) => ({ slot, crc: slots.crc[slot] }));
    await verifySlots(media, pages, ({ slot }, verdict) => {
      const mask = slots.lost[slot] | (verdict === 'intact' ? 0 : slots.valid[slot]);
      lists[volumeIndexOf(slots.keyOf(slot))].add(pageOf(slots.keyOf(slot)), mask);
    });
    pagesChecked += dirty.length;
    onProgress?.(end / slots.count);
  }
  return { pagesChecked, lost: lists.flatMap((list, index) => list.report(volumes[index].facts.name)) };
}
