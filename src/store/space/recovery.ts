/** Finds the newest version of each dirty page, and puts the device in order before anything is served. */
import { HibachiError } from '../../base/errors.js';
import { allDone, type Completion } from '../../base/steps.js';
import { PAGE_BYTES, pageKey, PAGES_PER_VOLUME, pageOf, volumeIndexOf } from '../../block/page.js';
import { crc32c } from '../../linux/crc32c.js';
import { HEADER_BYTES, headerOffset, slotOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import { readOrBlank } from '../format/record-store.js';
import type { HeaderCondition } from '../format/slot-header.js';
import { NO_SLOT, SlotState, SlotTable } from './slot-table.js';

const CALLS_IN_FLIGHT = 64;
const HEADERS_PER_READ = 16384;

type OnProgress = (fraction: number) => void;

export interface Findings {
  /** The newest slot of each page is indexed and `Filling`. A volume's index is its place in the catalog. */
  readonly slots: SlotTable;
  readonly highestSequence: number;
  /** Torn and superseded headers, and those of volumes that are gone. */
  readonly stale: readonly number[];
  /** Newest headers with one bad copy, and their sequence numbers. */
  readonly halves: ReadonlyMap<number, number>;
  /** Headers so damaged that they could have named any page. */
  readonly unreadable: readonly number[];
}

export class Recovery {
  constructor(private readonly media: Media) {}

  /** Writes nothing, and reads the data only of writes that were not known to be committed. */
  async survey(onProgress?: OnProgress): Promise<Findings> {
    const { layout, codec, catalog, committedSequence } = this.media;
    // Without a mark, no write may pass as torn: a bad checksum then gives an error, never an older version.
    const committed = committedSequence ?? Infinity;
    const indexOf = new Map(catalog.volumes.map((volume, index) => [volume.id, index]));
    const slots = new SlotTable(layout.slotCount);
    const sequences = new Float64Array(layout.slotCount);
    const [stale, unreadable, uncommitted, halves]: number[][] = [[], [], [], []];
    let highestSequence = committedSequence ?? 0;

    const consider = (slot: number): void => {
      const rival = slots.find(slots.keyOf(slot));
      if (rival !== NO_SLOT) {
        if (sequences[rival] > sequences[slot]) return void stale.push(slot);
        slots.unindex(rival);
        slots.move(rival, SlotState.Free);
        stale.push(rival);
      }
      slots.index(slot);
      slots.move(slot, SlotState.Filling);
    };

    await this.scanHeaders(onProgress, (slot, condition) => {
      if (condition === 'torn') return void stale.push(slot);
      const { volumeId, page, sequence, valid, lost, dataCrc } = codec.decoded;
      if (condition === 'damaged' || page >= PAGES_PER_VOLUME || sequence >= 2 ** 52) return void unreadable.push(slot);
      highestSequence = this.resumeAbove(highestSequence, sequence);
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
    await this.verifySlots(slots, uncommitted, (slot, verdict) => {
      onProgress?.(1);
      if (verdict === 'mismatch') stale.push(slot);
      else consider(slot);
    });
    const newestHalves = halves.filter((slot) => slots.stateOf(slot) === SlotState.Filling);
    return { slots, highestSequence, stale, unreadable, halves: new Map(newestHalves.map((s) => [s, sequences[s]])) };
  }

  /** The rule "recovery first". With `salvage`, headers that name no page do not stop it. */
  async recover(salvage: boolean, onProgress?: OnProgress): Promise<Findings> {
    const { driver, records, marks } = this.media;
    const findings = await this.survey(onProgress);
    const { slots, stale, unreadable, highestSequence } = findings;
    if (unreadable.length > 0 && !salvage) {
      throw new HibachiError(
        `${unreadable.length} of the cache's headers are damaged, so it cannot tell which pages it has lost. ` +
          'Run `hibachi check --salvage` on it to save the rest',
      );
    }
    await this.commitWhatWasRead();
    await records.repair();
    await this.clearHeaders(stale);
    await this.mendHalves(findings);
    await this.commitBeforeMark();
    await marks.write({ sequence: highestSequence, bytesWritten: driver.bytesWritten });
    for (const slot of unreadable) slots.move(slot, SlotState.Quarantined);
    return findings;
  }

  /** Reads each slot and compares it with its checksum. */
  async verifySlots(
    slots: SlotTable,
    list: readonly number[],
    visit: (slot: number, verdict: 'intact' | 'mismatch' | 'unreadable') => void,
  ): Promise<void> {
    const { driver, layout } = this.media;
    const pages = Array.from({ length: Math.min(list.length, CALLS_IN_FLIGHT) }, () => new Uint8Array(PAGE_BYTES));
    await inGroups(list, (slot, lane) => {
      const compare = (): void => visit(slot, crc32c(pages[lane]) === slots.crc[slot] ? 'intact' : 'mismatch');
      const reading = driver.read(slotOffset(layout, slot), pages[lane]);
      return reading ? reading.then(compare, () => visit(slot, 'unreadable')) : void compare();
    });
  }

  clearHeaders(list: readonly number[]): Promise<void> {
    const { driver, layout, codec } = this.media;
    return inGroups(list, (slot) => driver.write(headerOffset(layout, slot), codec.empty(slot)));
  }

  /** New writes must outrank every header that was seen, even one past the mark. */
  private resumeAbove(highestSequence: number, sequence: number): number {
    return Math.max(highestSequence, sequence);
  }

  /** After `kill -9`, what was just read may be in the page cache alone. */
  private commitWhatWasRead(): Promise<void> {
    return this.media.driver.commit();
  }

  /** Torn writes must be gone before the mark passes them, or they would read as damage. */
  private commitBeforeMark(): Promise<void> {
    return this.media.driver.commit();
  }

  private mendHalves({ slots, halves }: Findings): Promise<void> {
    const { driver, layout, codec, catalog } = this.media;
    return inGroups([...halves], ([slot, sequence]) => {
      const [key, valid, lost, dataCrc] = [slots.keyOf(slot), slots.valid[slot], slots.lost[slot], slots.crc[slot]];
      const volumeId = catalog.volumes[volumeIndexOf(key)].id;
      const header = codec.encode(slot, { volumeId, page: pageOf(key), sequence, valid, lost, dataCrc });
      return driver.write(headerOffset(layout, slot), header);
    });
  }

  /** Visits every header that is not empty, with `codec.decoded` set for a good one. An unreadable one is damaged. */
  async scanHeaders(
    onProgress: OnProgress | undefined,
    visit: (slot: number, condition: HeaderCondition) => void,
  ): Promise<void> {
    const { layout, codec } = this.media;
    const chunk = new Uint8Array(Math.min(HEADERS_PER_READ, layout.slotCount) * HEADER_BYTES);
    const words = new Int32Array(chunk.buffer);
    for (let first = 0; first < layout.slotCount; first += HEADERS_PER_READ) {
      const count = Math.min(HEADERS_PER_READ, layout.slotCount - first);
      await this.readWhatCanBe(headerOffset(layout, first), chunk.subarray(0, count * HEADER_BYTES));
      for (let index = 0; index < count; index++) {
        const condition = codec.decode(first + index, words, (index * HEADER_BYTES) / 4);
        if (condition !== 'empty') visit(first + index, condition);
      }
      onProgress?.((first + count) / layout.slotCount);
    }
  }

  private async readWhatCanBe(offset: number, into: Uint8Array): Promise<void> {
    const { driver } = this.media;
    try {
      await driver.read(offset, into);
    } catch {
      for (let at = 0; at < into.length; at += PAGE_BYTES) {
        into.set(await readOrBlank(driver, offset + at, Math.min(PAGE_BYTES, into.length - at)), at);
      }
    }
  }
}

async function inGroups<T>(items: readonly T[], start: (item: T, lane: number) => Completion): Promise<void> {
  for (let first = 0; first < items.length; first += CALLS_IN_FLIGHT) {
    const pending = items.slice(first, first + CALLS_IN_FLIGHT).map(start);
    if (pending.some(Boolean)) await allDone(pending);
  }
}
