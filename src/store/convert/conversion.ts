/**
 * Turns format version 1 into the present one, in place. Where the rings now lie, version 1 has a page with two commit
 * marks, and then a header for each slot. Of several headers for one page, the highest sequence number counts. Up to the
 * mark a write is whole; past it, only if its data matches.
 *
 * First every header that does not count is cleared, which leaves a good cache of version 1 in which neither marks nor
 * sequence numbers matter. Then the version rises, and each 30 headers become a block of the first ring. A block is
 * shorter than its headers and the ring starts a page before them, so blocks only overwrite headers that are done with.
 * The recovery that follows copies the first ring to the second.
 */
import { PAGE_BYTES, pageKey, PAGES_PER_VOLUME } from '../../block/page.js';
import { crc32c } from '../../linux/crc32c.js';
import { NOT_CONVERTING } from '../format/anchor.js';
import type { Media } from '../format/media.js';
import { readOrBlank } from '../format/record-store.js';
import { FORMAT_VERSION } from '../format/superblock.js';
import { blocksPerStep, SLOTS_PER_BLOCK } from '../journal/checkpoint.js';
import { BLOCK_BYTES, type PageEntry, RecordReader, RecordWriter, Type } from '../journal/records.js';
import { readWhatCanBe, seedOf } from '../journal/rings.js';
import { inGroups, lostRecordsError, type OnProgress, type Survey, verifySlots } from '../space/recovery.js';
import { Replay } from '../space/replay.js';
import { NO_SLOT } from '../space/slot-table.js';
import { HEADER_BYTES, HeaderCodec, type HeaderCondition } from './slot-header.js';

const HEADERS_PER_READ = 16384;
const MAX_BLOCKS_AT_ONCE = 8192;
/** A mark is a turn and a sequence number (doubles), 12 more bytes, and a checksum. Turns alternate between two places. */
const MARK_BYTES = 32;
const MARK_SPACING_BYTES = 2048;

type Found = PageEntry & { readonly sequence: number };

export class Conversion {
  private readonly codec: HeaderCodec;

  constructor(private readonly media: Media) {
    this.codec = new HeaderCodec(media.records.superblock.formatId);
  }

  /** Writes nothing. */
  async survey(): Promise<Survey> {
    if (this.isUntouched) return this.surveyHeaders();
    const { media } = this;
    const { convertedBlocks, lostRecords, rings } = media.anchors.current;
    const replay = new Replay(media);
    const records = new RecordReader(seedOf(media), new Uint8Array(convertedBlocks * BLOCK_BYTES), 0);
    await readWhatCanBe(media, rings.offset, records.bytes);
    let at = 0;
    for (; at < records.bytes.length && records.isWhole(at); at += records.lengthOf(at)) replay.apply(records, at);
    await this.eachHeader(
      convertedBlocks * SLOTS_PER_BLOCK,
      Infinity,
      (_slot, _condition, found) => found && replay.place(found),
    );
    const { slots, contents } = replay;
    return { slots, contents, halfLost: 0, lostRecords: lostRecords + Number(at < records.bytes.length) };
  }

  /** A crash at any step leaves what the next call goes on from. */
  async run(salvage: boolean, onProgress?: OnProgress): Promise<void> {
    const { layout, anchors } = this.media;
    const found = this.isUntouched ? await this.surveyHeaders(onProgress) : undefined;
    if (found && found.lostRecords > 0 && !salvage) throw lostRecordsError(found.lostRecords);
    await this.commitWhatWasRead();
    await this.levelSuperblocks();
    if (!anchors.isDoubled) {
      await anchors.double();
      await this.commitProgress();
    }
    if (found) {
      await this.clearHeaders(found.stale);
      await anchors.write({ ...anchors.current, lostRecords: found.lostRecords });
      await this.commitBeforeVersion();
      await this.raiseVersion();
    }

    const blocks = Math.ceil(layout.slotCount / SLOTS_PER_BLOCK);
    for (let done = anchors.current.convertedBlocks; done < blocks;) {
      const end = Math.min(blocks, done + MAX_BLOCKS_AT_ONCE, this.blocksThatFit(done));
      await this.writeBlocks(done, end, salvage);
      await this.commitBlocks();
      const progress =
        end < blocks ? { convertedBlocks: end } : { convertedBlocks: NOT_CONVERTING, mark: end * BLOCK_BYTES };
      await anchors.write({ ...anchors.current, ...progress });
      await this.commitProgress();
      done = end;
      onProgress?.(done / blocks);
    }
  }

  private get isUntouched(): boolean {
    return this.media.records.superblock.version < FORMAT_VERSION;
  }

  /** How many blocks end before the first header that is still needed. */
  private blocksThatFit(done: number): number {
    return Math.floor((PAGE_BYTES + done * SLOTS_PER_BLOCK * HEADER_BYTES) / BLOCK_BYTES);
  }

  private async writeBlocks(first: number, end: number, salvage: boolean): Promise<void> {
    const { driver, layout, anchors } = this.media;
    let lostRecords = 0;
    const entries = Array.from({ length: end - first }, (): Found[] => []);
    await this.eachHeader(first * SLOTS_PER_BLOCK, end * SLOTS_PER_BLOCK, (slot, condition, found) => {
      if (found) entries[Math.floor(slot / SLOTS_PER_BLOCK) - first].push(found);
      else if (condition !== 'torn') lostRecords++;
    });
    // A header may have gone bad since the survey, which can be a crash ago.
    if (lostRecords > 0 && !salvage) throw lostRecordsError(lostRecords);
    if (lostRecords > anchors.current.lostRecords) anchors.current = { ...anchors.current, lostRecords };
    const records = new RecordWriter(seedOf(this.media), first * BLOCK_BYTES);
    for (let block = first; block < end; block++) {
      for (const entry of entries[block - first]) records.page(Type.RestatedPages, entry);
      const nextSlot = (block + 1) * SLOTS_PER_BLOCK;
      if (nextSlot >= layout.slotCount) records.step(0);
      else if ((block + 1) % blocksPerStep(layout.slotCount) === 0) records.step(nextSlot);
      records.pad((block + 1) * BLOCK_BYTES);
    }
    await driver.write(
      layout.rings.offset + first * BLOCK_BYTES,
      records.bytesOf(first * BLOCK_BYTES, end * BLOCK_BYTES),
    );
  }

  /** `stale` are torn and superseded headers, and those of volumes that are gone. */
  private async surveyHeaders(onProgress?: OnProgress): Promise<Survey & { stale: number[] }> {
    const { media } = this;
    // Without a mark, no write may pass as torn: a bad checksum then gives an error, never an older version.
    const committed = (await this.readMark()) ?? Infinity;
    const replay = new Replay(media);
    const { slots, contents } = replay;
    const indexOf = new Map(media.catalog.volumes.map((volume, index) => [volume.id, index]));
    const sequences = new Float64Array(slots.count);
    const [stale, uncommitted]: [number[], Found[]] = [[], []];
    let [lostRecords, halfLost] = [0, 0];

    const consider = (found: Found): void => {
      const rival = slots.find(pageKey(indexOf.get(found.volumeId)!, found.page));
      if (rival !== NO_SLOT && sequences[rival] > found.sequence) return void stale.push(found.slot);
      if (rival !== NO_SLOT) stale.push(rival);
      sequences[found.slot] = found.sequence;
      replay.place(found);
    };
    await this.eachHeader(0, Infinity, (slot, condition, found) => {
      if (slot % HEADERS_PER_READ === 0) onProgress?.(0);
      if (condition === 'half') halfLost++;
      if (!found && condition !== 'torn') lostRecords++;
      else if (!found || !indexOf.has(found.volumeId)) stale.push(slot);
      else if (found.sequence > committed) uncommitted.push(found);
      else consider(found);
    });
    // A slot that cannot be read may be whole, so it counts; reading it later gives the error.
    await verifySlots(media, uncommitted, (found, verdict) =>
      verdict === 'mismatch' ? stale.push(found.slot) : consider(found),
    );
    return { slots, contents, lostRecords, halfLost, stale };
  }

  /** Gives the committed sequence number, and takes over the count of wear. */
  private async readMark(): Promise<number | undefined> {
    const { driver, layout, anchors } = this.media;
    let newest: Buffer | undefined;
    for (const place of [0, 1]) {
      const bytes = await readOrBlank(driver, layout.rings.offset + place * MARK_SPACING_BYTES, MARK_BYTES);
      const isWhole = bytes.readUInt32LE(28) === crc32c(bytes.subarray(0, 28), seedOf(this.media));
      if (isWhole && bytes.readDoubleLE(0) >= (newest?.readDoubleLE(0) ?? 0)) newest = bytes;
    }
    driver.bytesWritten = newest?.readDoubleLE(16) ?? 0;
    anchors.current = { ...anchors.current, bytesWritten: driver.bytesWritten };
    return newest?.readDoubleLE(8);
  }

  /** Visits every header that is not empty, with what it says if it is good. An unreadable one is damaged. */
  private async eachHeader(
    firstSlot: number,
    endSlot: number,
    visit: (slot: number, condition: HeaderCondition, found: Found | undefined) => void,
  ): Promise<void> {
    const { codec, media } = this;
    const end = Math.min(endSlot, media.layout.slotCount);
    for (let first = firstSlot; first < end; first += HEADERS_PER_READ) {
      const words = new Int32Array((Math.min(HEADERS_PER_READ, end - first) * HEADER_BYTES) / 4);
      await readWhatCanBe(media, this.headerOffset(first), new Uint8Array(words.buffer));
      for (let slot = first, at = 0; at < words.length; slot++, at += HEADER_BYTES / 4) {
        const condition = codec.decode(slot, words, at);
        if (condition === 'empty') continue;
        const { volumeId, page, sequence, valid, lost, dataCrc: crc } = codec.decoded;
        const isGood = (condition === 'whole' || condition === 'half') && page < PAGES_PER_VOLUME;
        visit(slot, condition, isGood ? { slot, volumeId, page, sequence, valid, lost, crc, dirty: true } : undefined);
      }
    }
  }

  private headerOffset(slot: number): number {
    return this.media.layout.rings.offset + PAGE_BYTES + slot * HEADER_BYTES;
  }

  private clearHeaders(list: readonly number[]): Promise<void> {
    return inGroups(list, (slot) => this.media.driver.write(this.headerOffset(slot), this.codec.empty(slot)));
  }

  /** While one copy still says version 1, the loss of the other would have blocks read as headers. */
  private levelSuperblocks(): Promise<void> {
    return this.media.records.repair();
  }

  /** Every save writes the present version. */
  private raiseVersion(): Promise<void> {
    return this.media.catalog.save();
  }

  /** After `kill -9`, what was just read may be in the page cache alone. */
  private commitWhatWasRead(): Promise<void> {
    return this.media.driver.commit();
  }

  private commitBeforeVersion(): Promise<void> {
    return this.media.driver.commit();
  }

  private commitBlocks(): Promise<void> {
    return this.media.driver.commit();
  }

  private commitProgress(): Promise<void> {
    return this.media.driver.commit();
  }
}
