/**
 * A model of what md and its disks do with a stream of page writes, for comparing streams where there are no disks.
 *
 * md works in rows: the pages at one position of every member. A partly written row first reads either the old
 * content of what it replaces, or the pages that it leaves alone, whichever is less. In each batch a member does its
 * reads in ascending order, then its writes. Every volume is an array of its own.
 *
 * The counts of member reads leave out what md still has in its stripe cache, and so match a real array's. Times take
 * no such credit: they are those of an array whose stripe cache is busy with other work.
 */
import { DISK_SETTINGS, diskTimingFrom, moveMs, type DiskTiming } from './disk-timing.js';
import { UsageError } from '../../src/base/errors.js';
import { PAPER_GEOMETRY, type ArrayGeometry } from '../../src/block/geometry.js';
import { PAGE_BYTES, pageAt, pageOf, volumeIndexOf } from '../../src/block/page.js';
import { choice, integer, resolveSettings, size, type SettingTexts } from '../../src/base/setting.js';
import { countBits, MdRowCache } from './md-row-cache.js';

const SECTORS_PER_PAGE = PAGE_BYTES / 512;
const PARITY_DISKS = { 0: 0, 5: 1, 6: 2, 10: 0 } as const;
/** A row's written pages are the bits of one number. */
const MAX_DATA_DISKS = 32;

export const ARRAY_SETTINGS = {
  'raid-level': { type: choice(['0', '5', '6', '10']), default: '5', help: 'RAID level of the modelled array' },
  'raid-members': { type: integer(1, MAX_DATA_DISKS), default: '6', help: 'Disks in the modelled array' },
  'raid-chunk': { type: size(PAGE_BYTES, 2 ** 26), default: '512K', help: 'Chunk size of the modelled array' },
  ...DISK_SETTINGS,
} as const;

export function geometryFrom(texts?: SettingTexts): ArrayGeometry {
  const values = resolveSettings(ARRAY_SETTINGS, texts);
  const level = Number(values['raid-level']) as ArrayGeometry['level'];
  const members = values['raid-members'];
  const fewest = { 0: 1, 5: 3, 6: 4, 10: 2 }[level];
  if (members < fewest) throw new UsageError(`raid-members: RAID${level} needs at least ${fewest} members`);
  if (level === 10 && members % 2 !== 0) throw new UsageError('raid-members: give RAID10 an even number of members');
  if (values['raid-chunk'] % PAGE_BYTES !== 0) throw new UsageError('raid-chunk: use a multiple of 4 KiB');
  const dataDisks = level === 10 ? members / 2 : members - PARITY_DISKS[level];
  return { level, chunkBytes: values['raid-chunk'], dataDisks, offsetBytes: 0 };
}

export function membersOf(geometry: ArrayGeometry): number {
  return geometry.level === 10 ? geometry.dataDisks * 2 : geometry.dataDisks + PARITY_DISKS[geometry.level];
}

/** A member request is a run of consecutive pages in one direction and one batch. Sectors are of 512 bytes. */
export interface ArrayCost {
  /** The members' busy time, summed. */
  modelSeconds: number;
  /** Each batch's busiest member, summed. */
  elapsedSeconds: number;
  batches: number;
  /** Data pages; one that is written twice in a batch counts once. */
  pagesWritten: number;
  /** Rows that were written whole, and so needed no read. */
  fullRows: number;
  partialRows: number;
  memberReads: number;
  memberWrites: number;
  memberReadSectors: number;
  memberWriteSectors: number;
}

/** One member's reads, or its writes, in one batch: pages in ascending order. */
class Sweep {
  pages = 0;
  requests = 0;
  first = 0;
  end = 0;
  /** Moves between its pages. The move to the first is known only once the sweep before it has ended. */
  movesMs = 0;

  add(position: number, pages: number, timing: DiskTiming): void {
    if (this.pages === 0) {
      this.first = position;
      this.requests = 1;
      this.movesMs = 0;
    } else if (position !== this.end) {
      this.requests++;
      this.movesMs += moveMs(timing, position - this.end);
    }
    this.pages += pages;
    this.end = position + pages;
  }
}

export class ArrayModel {
  readonly cost: ArrayCost = {
    modelSeconds: 0,
    elapsedSeconds: 0,
    batches: 0,
    pagesWritten: 0,
    fullRows: 0,
    partialRows: 0,
    memberReads: 0,
    memberWrites: 0,
    memberReadSectors: 0,
    memberWriteSectors: 0,
  };
  /** Each member's share of `modelSeconds`. */
  readonly memberBusyMs: Float64Array;
  private readonly members: number;
  private readonly parities: number;
  private readonly chunkPages: number;
  private readonly stripePages: number;
  private readonly offsetPages: number;
  private readonly reads: Sweep[];
  private readonly writes: Sweep[];
  /** For each member, where its last counted read of this batch ended. */
  private readonly readEnds: Float64Array;
  /** Each member's time in the `read` at hand. */
  private readonly readsMs: Float64Array;
  private readonly rowCaches: MdRowCache[] = [];
  private volume = 0;
  /** For each volume, the page under each member's head. */
  private readonly heads: Float64Array[] = [];
  /** For each row of the stripe at hand, a bit for each chunk that the batch touches. */
  private readonly rowMasks: Int32Array;
  /** The stripe at hand, or -1, and the span of its marked rows. */
  private stripe = -1;
  private lowRow = 0;
  private endRow = 0;

  constructor(
    private readonly geometry: ArrayGeometry = PAPER_GEOMETRY,
    private readonly timing: DiskTiming = diskTimingFrom(),
  ) {
    if (geometry.dataDisks > MAX_DATA_DISKS) {
      throw new UsageError(`the array model takes at most ${MAX_DATA_DISKS} data disks, not ${geometry.dataDisks}`);
    }
    this.members = membersOf(geometry);
    this.parities = PARITY_DISKS[geometry.level];
    this.memberBusyMs = new Float64Array(this.members);
    this.readsMs = new Float64Array(this.members);
    this.chunkPages = geometry.chunkBytes / PAGE_BYTES;
    this.stripePages = this.chunkPages * geometry.dataDisks;
    this.offsetPages = pageAt(geometry.offsetBytes);
    this.reads = Array.from({ length: this.members }, () => new Sweep());
    this.writes = Array.from({ length: this.members }, () => new Sweep());
    this.readEnds = new Float64Array(this.members).fill(-1);
    this.rowMasks = new Int32Array(this.chunkPages);
  }

  /** Writes consecutive pages as a batch of their own: serial issue. */
  write(firstKey: number, pages: number): void {
    this.volume = volumeIndexOf(firstKey);
    this.mark(pageOf(firstKey), pages);
    this.endBatch(this.runSweeps());
  }

  /** Reads consecutive pages as a batch of their own. */
  read(firstKey: number, pages: number): void {
    const { chunkPages, stripePages, members, timing, readsMs, cost } = this;
    const heads = this.headsOf(volumeIndexOf(firstKey));
    let busiestMs = 0;
    for (let member = 0; member < members; member++) readsMs[member] = 0;
    for (let page = pageOf(firstKey) + this.offsetPages, left = pages; left > 0;) {
      const stripe = Math.floor(page / stripePages);
      const within = (page - stripe * stripePages) | 0;
      const chunk = (within / chunkPages) | 0;
      const row = within - chunk * chunkPages;
      const rows = Math.min(chunkPages - row, left);
      const position = stripe * chunkPages + row;
      const member =
        this.geometry.level === 10 ? chunk * 2 : (this.firstParityOf(stripe) + this.parities + chunk) % members;
      const ms = moveMs(timing, position - heads[member]) + rows * timing.pageMs;
      if (readsMs[member] === 0 || position !== heads[member]) cost.memberReads++;
      cost.modelSeconds += ms / 1000;
      this.memberBusyMs[member] += ms;
      busiestMs = Math.max(busiestMs, (readsMs[member] += ms));
      heads[member] = position + rows;
      page += rows;
      left -= rows;
    }
    cost.memberReadSectors += pages * SECTORS_PER_PAGE;
    this.endBatch(busiestMs);
  }

  /** Writes the first `count` runs as one batch. They ascend and do not overlap. */
  writeBatch(firstKeys: ArrayLike<number>, lengths: ArrayLike<number>, count: number): void {
    let busiestMs = 0;
    for (let run = 0; run < count;) {
      const volume = (this.volume = volumeIndexOf(firstKeys[run]));
      for (; run < count && volumeIndexOf(firstKeys[run]) === volume; run++) {
        this.mark(pageOf(firstKeys[run]), lengths[run]);
      }
      busiestMs = Math.max(busiestMs, this.runSweeps());
    }
    this.endBatch(busiestMs);
  }

  private headsOf(volume: number): Float64Array {
    return (this.heads[volume] ??= new Float64Array(this.members));
  }

  /** Left-symmetric: parity steps back one member a stripe, and the data follows it round. */
  private firstParityOf(stripe: number): number {
    const { members } = this;
    return this.parities === 0 ? 0 : (members - 1 - (stripe - Math.floor(stripe / members) * members)) | 0;
  }

  private endBatch(busiestMs: number): void {
    this.cost.batches++;
    this.cost.elapsedSeconds += busiestMs / 1000;
  }

  /** Notes a run in the row masks, planning each stripe as the run leaves it. */
  private mark(firstPage: number, pages: number): void {
    const { chunkPages, stripePages, rowMasks } = this;
    this.cost.pagesWritten += pages;
    for (let page = firstPage + this.offsetPages, left = pages; left > 0;) {
      const stripe = Math.floor(page / stripePages);
      const within = (page - stripe * stripePages) | 0;
      const chunk = (within / chunkPages) | 0;
      const low = within - chunk * chunkPages;
      const end = Math.min(chunkPages, low + left);
      if (stripe !== this.stripe) {
        this.planStripe();
        this.stripe = stripe;
        this.lowRow = low;
        this.endRow = end;
      }
      this.lowRow = Math.min(this.lowRow, low);
      this.endRow = Math.max(this.endRow, end);
      for (let row = low; row < end; row++) rowMasks[row] |= 1 << chunk;
      page += end - low;
      left -= end - low;
    }
  }

  /** Turns the marked rows into member transfers. Neighbouring rows with one mask go together. */
  private planStripe(): void {
    const { stripe, rowMasks, endRow } = this;
    if (stripe < 0) return;
    for (let row = this.lowRow; row < endRow;) {
      const mask = rowMasks[row];
      const first = row;
      for (; row < endRow && rowMasks[row] === mask; row++) rowMasks[row] = 0;
      if (mask !== 0) this.planRows(stripe * this.chunkPages + first, row - first, mask);
    }
    this.stripe = -1;
  }

  private planRows(position: number, rows: number, mask: number): void {
    const { members, parities, timing, reads, writes } = this;
    const { level, dataDisks } = this.geometry;
    const firstParity = this.firstParityOf(this.stripe);
    const written = countBits(mask);
    const readsOld = parities > 0 && written + parities <= dataDisks - written;
    const readsRest = parities > 0 && !readsOld;
    if (written === dataDisks) this.cost.fullRows += rows;
    else this.cost.partialRows += rows;

    let member = firstParity;
    for (let chunk = -parities; chunk < dataDisks; chunk++) {
      const touched = chunk < 0 || (mask & (1 << chunk)) !== 0;
      if (touched ? readsOld : readsRest) reads[member].add(position, rows, timing);
      if (touched) writes[member].add(position, rows, timing);
      if (level === 10) member++;
      if (level === 10 && touched) writes[member].add(position, rows, timing);
      if (++member === members) member = 0;
    }
    if (parities > 0) this.countParityReads(position, rows, mask, firstParity);
  }

  private countParityReads(position: number, rows: number, mask: number, firstParity: number): void {
    const { dataDisks } = this.geometry;
    const { parities } = this;
    const cache = (this.rowCaches[this.volume] ??= new MdRowCache(dataDisks, parities));
    for (let done = 0; done < rows;) {
      const alike = cache.write(position + done, rows - done, mask);
      for (let chunk = -parities, member = firstParity; chunk < dataDisks; chunk++) {
        const isRead = chunk < 0 ? cache.parityRead : (cache.chunksRead & (1 << chunk)) !== 0;
        if (isRead) this.countRead(member, position + done, alike);
        if (++member === this.members) member = 0;
      }
      done += alike;
    }
  }

  private countRead(member: number, position: number, rows: number): void {
    if (this.readEnds[member] !== position) this.cost.memberReads++;
    this.readEnds[member] = position + rows;
    this.cost.memberReadSectors += rows * SECTORS_PER_PAGE;
  }

  /** Charges the planned transfers to one volume's members. Returns the time of the busiest. */
  private runSweeps(): number {
    this.planStripe();
    const { cost } = this;
    const heads = this.headsOf(this.volume);
    let busiestMs = 0;
    for (let member = 0; member < this.members; member++) {
      const reads = this.reads[member];
      const writes = this.writes[member];
      let busyMs = 0;
      this.readEnds[member] = -1;
      if (reads.pages > 0) busyMs += this.runSweep(reads, heads, member);
      if (writes.pages > 0) {
        cost.memberWrites += writes.requests;
        cost.memberWriteSectors += writes.pages * SECTORS_PER_PAGE;
        busyMs += this.runSweep(writes, heads, member);
      }
      cost.modelSeconds += busyMs / 1000;
      this.memberBusyMs[member] += busyMs;
      if (busyMs > busiestMs) busiestMs = busyMs;
    }
    return busiestMs;
  }

  private runSweep(sweep: Sweep, heads: Float64Array, member: number): number {
    const busyMs = moveMs(this.timing, sweep.first - heads[member]) + sweep.movesMs + sweep.pages * this.timing.pageMs;
    heads[member] = sweep.end;
    sweep.pages = 0;
    return busyMs;
  }
}
