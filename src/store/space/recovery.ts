/** Finds the newest version of each dirty page, and puts the device in order before anything is served. */
import { crc32c } from '../../linux/crc32c.js';
import { HibachiError } from '../../base/errors.js';
import { PAGE_BYTES, pageKey, PAGES_PER_VOLUME, pageOf, volumeIndexOf } from '../../block/page.js';
import { scanHeaders } from '../format/header-scan.js';
import { headerOffset, slotOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import { NO_SLOT, SlotState, SlotTable } from './slot-table.js';
import { allDone } from '../../base/steps.js';

const CALLS_IN_FLIGHT = 64;

export interface Findings {
  /** The newest slot of each page is indexed and `Held`. A volume's index is its place in the catalog. */
  readonly slots: SlotTable;
  readonly highestSequence: number;
  /** Torn and superseded headers, and those of volumes that are gone. */
  readonly stale: readonly number[];
  /** Newest headers with one bad copy, and their sequence numbers. */
  readonly halves: ReadonlyMap<number, number>;
  /** Headers so damaged that they could have named any page. */
  readonly unreadable: readonly number[];
}

/** Writes nothing, and reads the data only of writes that were not known to be committed. */
export async function survey(media: Media): Promise<Findings> {
  const { layout, codec } = media;
  // Without a mark, no write may pass as torn: a bad checksum then gives an error, never an older version.
  const committed = media.committedSequence ?? Infinity;
  const indexOf = new Map(media.catalog.volumes.map((volume, index) => [volume.id, index]));
  const slots = new SlotTable(layout.slotCount);
  const sequences = new Float64Array(layout.slotCount);
  const [stale, unreadable, uncommitted, halves]: number[][] = [[], [], [], []];
  let highestSequence = media.committedSequence ?? 0;

  const consider = (slot: number): void => {
    const rival = slots.find(slots.keyOf(slot));
    if (rival !== NO_SLOT) {
      if (sequences[rival] > sequences[slot]) return void stale.push(slot);
      slots.unindex(rival);
      slots.state[rival] = SlotState.Free;
      stale.push(rival);
    }
    slots.index(slot);
    slots.state[slot] = SlotState.Held;
  };

  await scanHeaders(media.driver, layout, codec, (slot, condition) => {
    if (condition === 'torn') return void stale.push(slot);
    const { volumeId, page, sequence, valid, lost, dataCrc } = codec.decoded;
    if (condition === 'damaged' || page >= PAGES_PER_VOLUME || sequence >= 2 ** 52) return void unreadable.push(slot);
    highestSequence = Math.max(highestSequence, sequence);
    const volumeIndex = indexOf.get(volumeId);
    if (volumeIndex === undefined) return void stale.push(slot);
    slots.setKey(slot, pageKey(volumeIndex, page));
    slots.valid[slot] = valid;
    slots.setLost(slot, lost);
    slots.crc[slot] = dataCrc;
    sequences[slot] = sequence;
    if (condition === 'half') halves.push(slot);
    if (sequence > committed) uncommitted.push(slot);
    else consider(slot);
  });

  // A slot that cannot be read may be whole, so it counts; reading it later gives the error.
  await verifySlots(media, slots, uncommitted, (slot, verdict) =>
    verdict === 'mismatch' ? void stale.push(slot) : consider(slot),
  );
  const newestHalves = halves.filter((slot) => slots.state[slot] === SlotState.Held);
  return { slots, highestSequence, stale, unreadable, halves: new Map(newestHalves.map((s) => [s, sequences[s]])) };
}

/** Reads each slot and compares it with its checksum. */
export async function verifySlots(
  media: Media,
  slots: SlotTable,
  list: readonly number[],
  visit: (slot: number, verdict: 'intact' | 'mismatch' | 'unreadable') => void,
): Promise<void> {
  const pages = Array.from({ length: Math.min(list.length, CALLS_IN_FLIGHT) }, () => new Uint8Array(PAGE_BYTES));
  await inGroups(list, (slot, lane) => {
    const compare = (): void => visit(slot, crc32c(pages[lane]) === slots.crc[slot] ? 'intact' : 'mismatch');
    const reading = media.driver.read(slotOffset(media.layout, slot), pages[lane]);
    return reading ? reading.then(compare, () => visit(slot, 'unreadable')) : void compare();
  });
}

/** The third ordering rule. With `salvage`, headers that name no page are given up instead of stopping the start. */
export async function recover(media: Media, salvage: boolean): Promise<Findings> {
  const { driver, layout, codec } = media;
  const findings = await survey(media);
  const { slots, stale, halves, unreadable, highestSequence } = findings;
  if (unreadable.length > 0 && !salvage) {
    throw new HibachiError(
      `${unreadable.length} of the cache's headers are damaged, so it cannot tell which pages it has lost. ` +
        'Run `hibachi check --salvage` on it to save the rest',
    );
  }

  // After kill -9, what was just read may be in the page cache alone.
  await driver.commit();
  await media.store.repair();
  await inGroups(stale, (slot) => driver.write(headerOffset(layout, slot), codec.empty(slot)));
  await inGroups([...halves], ([slot, sequence]) => {
    const [key, valid, lost, dataCrc] = [slots.keyOf(slot), slots.valid[slot], slots.lost[slot], slots.crc[slot]];
    const volumeId = media.catalog.volumes[volumeIndexOf(key)].id;
    const header = codec.encode(slot, { volumeId, page: pageOf(key), sequence, valid, lost, dataCrc });
    return driver.write(headerOffset(layout, slot), header);
  });
  // Torn writes must be gone before the mark passes them, or they would read as damage.
  await driver.commit();
  await media.marks.write({ sequence: highestSequence, bytesWritten: driver.bytesWritten });
  // Salvage clears these last, once it has reported them. Until then they must not be handed out.
  for (const slot of unreadable) slots.state[slot] = SlotState.Superseded;
  return findings;
}

export async function inGroups<T>(
  items: readonly T[],
  start: (item: T, lane: number) => Promise<void> | undefined,
): Promise<void> {
  for (let first = 0; first < items.length; first += CALLS_IN_FLIGHT) {
    const pending = items.slice(first, first + CALLS_IN_FLIGHT).map(start);
    if (pending.some(Boolean)) await allDone(pending);
  }
}
