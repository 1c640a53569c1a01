/** Finds the prefix of the journal that a crash has left, and puts the device in order before anything is served. */
import { HibachiError } from '../../base/errors.js';
import { allDone, type Completion } from '../../base/steps.js';
import { PAGE_BYTES } from '../../block/page.js';
import { crc32c } from '../../linux/crc32c.js';
import { type Rings, slotAt, slotOffset } from '../format/layout.js';
import type { Media } from '../format/media.js';
import { blankPage } from '../format/record-store.js';
import type { JournalEnd } from '../journal/journal.js';
import { blockStart, type RecordReader, Type, UNIT_BYTES } from '../journal/records.js';
import { eachPiece, limitOf, Stretch } from '../journal/rings.js';
import { Replay, type VolumeContents } from './replay.js';
import { SlotState, type SlotTable } from './slot-table.js';

const CALLS_IN_FLIGHT = 64;
const STRETCH_BYTES = 2 ** 20;

export type OnProgress = (fraction: number) => void;
export type Verdict = 'intact' | 'mismatch' | 'unreadable';

export interface Survey {
  /** Dirty pages are `Filling`, and clean ones `Listed`. A volume's index is its place in the catalog. */
  readonly slots: SlotTable;
  readonly contents: readonly VolumeContents[];
  /** Places that could have named any page, and are beyond reading. */
  readonly lostRecords: number;
  /** Places that one of the two copies has lost. */
  readonly halfLost: number;
}

export interface Findings extends Survey, JournalEnd {
  /** Where the prefix ends. */
  readonly end: number;
}

export function lostRecordsError(count: number): HibachiError {
  return new HibachiError(
    `${count} of the cache's records are damaged in both copies, so it cannot tell which pages it has lost. ` +
      'Run `hibachi check --salvage` on it to save the rest',
  );
}

export class Recovery {
  private lostRecords = 0;
  private halfLost = 0;

  constructor(private readonly media: Media) {}

  /** Writes nothing unless it is to mend, and reads the data only of puts that are not known to be durable. */
  async survey(onProgress?: OnProgress, mending?: { readonly salvage: boolean }): Promise<Findings> {
    const { media } = this;
    const anchor = media.anchors.current;
    const replay = new Replay(media);
    const lastFrom = Math.max(anchor.tail, blockStart(anchor.mark));
    const endOf = (from: number): number => Math.min(lastFrom, blockStart(from + STRETCH_BYTES));
    const read = (from: number): Promise<Stretch> =>
      Stretch.read(media, anchor, from, from < lastFrom ? endOf(from) : limitOf(anchor));

    let reading = read(anchor.tail);
    for (let from = anchor.tail; from < lastFrom; from = endOf(from)) {
      const stretch = await reading;
      reading = read(endOf(from));
      const isWhole = this.replaySafe(replay, stretch, from, endOf(from));
      if (mending && isWhole) await this.mend(stretch, from, endOf(from));
      onProgress?.((endOf(from) - anchor.tail) / (lastFrom - anchor.tail));
    }

    const last = await reading;
    const { records } = last;
    this.replaySafe(replay, last, lastFrom, anchor.mark);
    const end = await this.findEnd(last, anchor.mark, limitOf(anchor), onProgress);
    for (let at = anchor.mark; at < end; at += records.lengthOf(at)) replay.apply(records, at);
    records.bytes.fill(0, end - records.base);
    const lostRecords = Math.max(anchor.lostRecords, this.lostRecords);
    // What could not be read this time must still be there for the next try.
    if (mending && lostRecords > 0 && !mending.salvage) throw lostRecordsError(lostRecords);
    if (mending) await this.mendAndErase(last, lastFrom, limitOf(anchor));

    const { slots, contents, milestones } = replay;
    // A lost record may have been the one that ended a clean page.
    for (let slot = 0; lostRecords > 0 && slot < slots.count; slot++) {
      if (slots.stateOf(slot) === SlotState.Listed) replay.free(slot);
    }
    for (const rings of [anchor.rings, anchor.earlierRings]) {
      for (const slot of slotsOfRings(media, rings)) slots.move(slot, SlotState.Reserved);
    }
    const lastBlock = records.bytes.slice(blockStart(end) - records.base, end - records.base);
    return { slots, contents, milestones, end, lastBlock, lostRecords, halfLost: this.halfLost };
  }

  /** The rule "recovery first". With `salvage`, lost records do not stop it. */
  async recover(salvage: boolean, onProgress?: OnProgress): Promise<Findings> {
    const { driver, records, anchors } = this.media;
    await this.commitWhatWasRead();
    await records.repair();
    if (!anchors.isDoubled) {
      await anchors.double();
      await this.commitAnchors();
    }
    const findings = await this.survey(onProgress, { salvage });
    const { end: mark, lostRecords, milestones } = findings;
    await this.commitBeforeMark();
    const { position: tail, nextSlot: tailSlot } = milestones.tailFor(mark);
    await anchors.write({ ...anchors.current, mark, tail, tailSlot, lostRecords, bytesWritten: driver.bytesWritten });
    await this.commitAnchors();
    return findings;
  }

  /** Replays a part that was safe. False if both rings have lost some of it. */
  private replaySafe(replay: Replay, stretch: Stretch, from: number, to: number): boolean {
    const lostBefore = this.lostRecords;
    for (let at = from, lastEnd = from; at < to;) {
      const end = stretch.next(at);
      if (end !== undefined) replay.apply(stretch.records, at);
      else if (at === lastEnd) this.noteLost(replay);
      lastEnd = end ?? lastEnd;
      at = end ?? at + UNIT_BYTES;
    }
    if (this.lostRecords > lostBefore) return false;
    stretch.eachDifference(from, to, () => this.halfLost++);
    return true;
  }

  /** The lost record may have said that the array has some zeroes. Written again, they would wipe what came after. */
  private noteLost({ contents }: Replay): void {
    this.lostRecords++;
    for (const { zeroes } of contents) zeroes.remove(0, Infinity, undefined);
  }

  private async findEnd(stretch: Stretch, mark: number, limit: number, onProgress?: OnProgress): Promise<number> {
    const { records } = stretch;
    const puts: number[] = [];
    let [end, durable] = [mark, mark];
    let at = mark;
    for (let next; at < limit && (next = stretch.next(at)) !== undefined; at = next) {
      const type = records.typeOf(at);
      if (type === Type.Put) {
        puts.push(at);
        durable = Math.max(durable, records.durableAt(at));
      }
      // Half a step says nothing new, and would take room that the ring keeps for whole ones.
      if (type !== Type.RestatedPages && type !== Type.RestatedZeroes && type !== Type.Padding) end = next;
    }
    if (stretch.isUnreadableInBoth(at)) this.lostRecords++;
    const unsure = puts.filter((put) => put + records.lengthOf(put) > durable);
    return Math.min(end, await this.firstTornPut(records, unsure, onProgress));
  }

  /** A slot that cannot be read may be whole, so it counts; reading it later gives the error. */
  private async firstTornPut(records: RecordReader, puts: readonly number[], onProgress?: OnProgress): Promise<number> {
    const pages: { at: number; slot: number; crc: number }[] = [];
    for (const at of puts) records.eachPage(at, ({ slot, crc }) => pages.push({ at, slot, crc }));
    let first = Infinity;
    await verifySlots(this.media, pages, ({ at }, verdict) => {
      onProgress?.(1);
      if (verdict === 'mismatch') first = Math.min(first, at);
    });
    return first;
  }

  private async mend(stretch: Stretch, from: number, to: number): Promise<void> {
    const { driver, anchors } = this.media;
    for (const { offset } of stretch.unreadable) await blankPage(driver, offset);
    const { bytes, base } = stretch.records;
    const writings: Completion[] = [];
    stretch.eachDifference(from, to, (ring, first, end) =>
      eachPiece(anchors.current, ring, first, end, (offset, pieceFrom, pieceTo) => {
        writings.push(driver.write(offset, bytes.subarray(pieceFrom - base, pieceTo - base)));
      }),
    );
    await allDone(writings);
  }

  /** Records past the end would come back once new ones had closed the gap before them. */
  private mendAndErase(stretch: Stretch, from: number, limit: number): Promise<void> {
    return this.mend(stretch, from, limit);
  }

  /** After `kill -9`, what was just read may be in the page cache alone. */
  private commitWhatWasRead(): Promise<void> {
    return this.media.driver.commit();
  }

  private commitBeforeMark(): Promise<void> {
    return this.media.driver.commit();
  }

  /** Slots that the prefix has freed are used again from here on. */
  private commitAnchors(): Promise<void> {
    return this.media.driver.commit();
  }
}

/** The rings of a cache that has grown lie among its slots. */
export function* slotsOfRings({ layout }: Media, rings: Rings | undefined): Generator<number> {
  if (!rings || rings.offset < layout.slotsOffset) return;
  const end = slotAt(layout, rings.offset + 2 * rings.lengthBytes);
  for (let slot = slotAt(layout, rings.offset); slot < end; slot++) yield slot;
}

/** Reads each slot and compares it with its checksum. */
export async function verifySlots<T extends { readonly slot: number; readonly crc: number }>(
  { driver, layout }: Media,
  list: readonly T[],
  visit: (item: T, verdict: Verdict) => void,
): Promise<void> {
  const pages = Array.from({ length: Math.min(list.length, CALLS_IN_FLIGHT) }, () => new Uint8Array(PAGE_BYTES));
  await inGroups(list, (item, lane) => {
    const compare = (): void => visit(item, crc32c(pages[lane]) === item.crc ? 'intact' : 'mismatch');
    const reading = driver.read(slotOffset(layout, item.slot), pages[lane]);
    return reading ? reading.then(compare, () => visit(item, 'unreadable')) : void compare();
  });
}

export async function inGroups<T>(items: readonly T[], start: (item: T, lane: number) => Completion): Promise<void> {
  for (let first = 0; first < items.length; first += CALLS_IN_FLIGHT) {
    const pending = items.slice(first, first + CALLS_IN_FLIGHT).map(start);
    if (pending.some(Boolean)) await allDone(pending);
  }
}
