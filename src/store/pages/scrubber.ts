/**
 * Reads all that the device holds, a little at a time. DRAM has the whole index, so damaged records are mended by
 * writing them anew. Damaged pages are found as a host's read would find them.
 */
import { allDone, ignore } from '../../base/steps.js';
import { PAGE_BYTES } from '../../block/page.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import type { ScrubStep } from '../contract/store.js';
import type { Media } from '../format/media.js';
import type { Journal } from '../journal/journal.js';
import { blockStart } from '../journal/records.js';
import { Stretch } from '../journal/rings.js';
import { isClean, isDirty, type SlotTable } from '../space/slot-table.js';
import type { SlotReader } from './slot-reader.js';

const PAGES_PER_STEP = 256;
const MAX_SLOTS_PER_STEP = 65536;
const JOURNAL_BYTES_PER_STEP = 2 ** 19;

export class Scrubber {
  /** How far this pass has come in the journal, and then in the slots. */
  private position: number | undefined = 0;
  private slot = 0;

  constructor(
    private readonly media: Media,
    private readonly journal: Journal,
    private readonly slots: SlotTable,
    private readonly reader: SlotReader,
    private readonly scratch: Scratch,
  ) {}

  async step(): Promise<ScrubStep> {
    const mended: string[] = [];
    if (this.position === 0) await this.checkSuperblocks(mended);
    if (this.position !== undefined) this.position = await this.checkJournal(this.position, this.journal.safe, mended);
    await this.checkSlots();
    const finished = this.slot === this.slots.count && this.position === undefined;
    if (finished) [this.position, this.slot] = [0, 0];
    return { finished, mended };
  }

  /** Gives what it has mended. */
  async checkRecords(): Promise<string[]> {
    const mended: string[] = [];
    const { safe } = this.journal;
    await this.checkSuperblocks(mended);
    for (let at: number | undefined = 0; at !== undefined;) at = await this.checkJournal(at, safe, mended);
    return mended;
  }

  private async checkSuperblocks(mended: string[]): Promise<void> {
    for (const copy of await this.media.catalog.scrub()) mended.push(`superblock ${copy + 1} of 2 was damaged`);
    if (await this.journal.anchorsAreIntact()) return;
    await this.journal.secure();
    mended.push('an anchor of the journal was damaged');
  }

  /** Gives the position to go on from, if there is more before `end`. */
  private async checkJournal(position: number, end: number, mended: string[]): Promise<number | undefined> {
    const { journal } = this;
    const from = Math.max(position, journal.anchor.tail);
    const to = Math.min(end, blockStart(from + JOURNAL_BYTES_PER_STEP));
    if (from >= to) return undefined;
    const stretch = await Stretch.read(this.media, journal.anchor, from, to);
    // What the tail has passed meanwhile may have been overwritten.
    const needed = Math.max(from, journal.anchor.tail);
    let at: number | undefined = needed;
    while (at !== undefined && at < to) at = stretch.next(at);
    let isDamaged = at === undefined;
    if (needed < to) stretch.eachDifference(needed, to, () => (isDamaged = true));
    if (!isDamaged) return to < end ? to : undefined;
    await journal.rewrite();
    mended.push('records of the journal were damaged');
    return undefined;
  }

  private async checkSlots(): Promise<void> {
    const { slots, scratch } = this;
    const holdsData = (slot: number): boolean =>
      (isDirty(slots.stateOf(slot)) || isClean(slots.stateOf(slot))) && slots.valid[slot] !== 0;
    const buffer = scratch.take(PAGES_PER_STEP);
    const readings: (Promise<void> | undefined)[] = [];
    const end = Math.min(slots.count, this.slot + MAX_SLOTS_PER_STEP);
    for (let pages = 0; this.slot < end && pages < PAGES_PER_STEP;) {
      const [first, from] = [this.slot, pages];
      while (this.slot < end && pages < PAGES_PER_STEP && holdsData(this.slot))
        [this.slot, pages] = [this.slot + 1, pages + 1];
      if (pages === from) this.slot++;
      else readings.push(this.reader.readRun(first, slice(buffer, from * PAGE_BYTES, pages * PAGE_BYTES)));
    }
    await allDone(readings).catch(ignore);
    scratch.give(buffer);
  }
}
