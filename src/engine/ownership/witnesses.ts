/**
 * Checksums of pages on an array, which tell whether anyone else has written to it, or whether it is another disk.
 *
 * Our own writes must never raise that alarm, torn or not. So a witness has two checksums for each sector: what the
 * sector is known to hold, and what a write in flight may have left. A page becomes a witness in two steps. It is
 * nominated when its bytes pass by, and promoted once the array has flushed them; any write to it in between ends that.
 */
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { SECTOR_BYTES } from '../../block/sectors.js';
import { crc32c } from '../../linux/crc32c.js';
import { slice } from '../../linux/scratch.js';

/** Why a page is a witness, best first. Those up to `Landmark` are kept through writes; the others end at a write. */
export const Kind = { VolumeStart: 0, Edge: 1, Landmark: 2, UnderDirty: 3, Written: 4, Read: 5 } as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

const SAMPLE_KINDS = [Kind.UnderDirty, Kind.Written, Kind.Read] as const;
const SAMPLES_PER_KIND = 48;
const NOMINEES_PER_KIND = 32;
const MAX_UNFLUSHED_CHANGES = 4096;

const SECTORS = PAGE_BYTES / SECTOR_BYTES;
/** Stands in for a third candidate, and matches anything. */
const ANYTHING = 0xffffffff;
const ZERO_SECTOR = new Uint8Array(SECTOR_BYTES);

/** A stored witness: page (6 bytes), kind, whether it has candidates, then one checksum or the pairs. */
const HEAD_BYTES = 8;
const PAIRS_BYTES = SECTORS * 8;

export const isSample = (kind: Kind): boolean => kind > Kind.Landmark;

interface Witness {
  kind: Kind;
  /** By sector. One that was loaded with no write in flight has only `digest`, and can only be compared. */
  readonly known?: Uint32Array;
  readonly other?: Uint32Array;
  readonly digest?: number;
  /** By sector, the last write that was announced. */
  latest?: (Change | undefined)[];
}

interface Nominee {
  readonly page: number;
  readonly kind: Kind;
  sectors?: Uint32Array;
  /** It is durable once this many changes are flushed. */
  needs: number;
}

/** A write, zeroes or a trim on its way to the array. */
export interface Change {
  /** True if the witnesses must be stored before it is sent. */
  mustSave: boolean;
  readonly epoch: number;
  readonly sectors: [witness: Witness, sector: number, crc: number][];
  nominee?: Nominee;
}

export class Witnesses {
  private readonly pages = new Map<number, Witness>();
  private readonly nominees = new Map<number, Nominee>();
  private readonly nomineeCounts = new Array<number>(Kind.Read + 1).fill(0);
  /** Counts of changes that have ended: all, and those that a flush has covered. */
  private ended = 0;
  private flushed = 0;
  private unflushed: Change[] = [];
  private epoch = 0;

  static decode(bytes: Buffer): Witnesses {
    const witnesses = new Witnesses();
    for (let at = 0; at + HEAD_BYTES + 4 <= bytes.length;) {
      const [page, kind, body] = [bytes.readUIntLE(at, 6), Math.min(bytes[at + 6], Kind.Read) as Kind, at + HEAD_BYTES];
      const hasPairs = bytes[at + 7] !== 0 && body + PAIRS_BYTES <= bytes.length;
      witnesses.pages.set(page, hasPairs ? readPairs(kind, bytes, body) : { kind, digest: bytes.readUInt32LE(body) });
      at = body + (hasPairs ? PAIRS_BYTES : 4);
    }
    return witnesses;
  }

  /** Format version 1 kept the pairs of the backing's first MiB, and nothing else. */
  static ofFingerprint(bytes: Buffer): Witnesses {
    const witnesses = new Witnesses();
    for (let page = 0; (page + 1) * PAIRS_BYTES <= bytes.length; page++) {
      witnesses.pages.set(page, readPairs(Kind.Edge, bytes, page * PAIRS_BYTES));
    }
    return witnesses;
  }

  get hasUnflushed(): boolean {
    return this.ended > this.flushed;
  }

  /** The kind of each witness, by page. */
  places(): Map<number, Kind> {
    return new Map([...this.pages].map(([page, { kind }]) => [page, kind]));
  }

  /** For a page whose bytes are known to be durable. */
  add(page: number, kind: Kind, sectors: Uint32Array): void {
    this.pages.set(page, { kind, known: sectors, other: sectors.slice() });
  }

  agree(page: number, found: Uint32Array): boolean {
    const witness = this.pages.get(page);
    if (!witness) return true;
    const { known, other, digest } = witness;
    if (!known || !other) return digest === digestOf(found);
    return found.every((crc, sector) => crc === known[sector] || crc === other[sector] || other[sector] === ANYTHING);
  }

  /** The best that fit. */
  encode(capacityBytes: number): Buffer {
    const bytes = Buffer.alloc(capacityBytes);
    let at = 0;
    for (const [page, { kind, known, other, digest }] of [...this.pages].sort(([, a], [, b]) => a.kind - b.kind)) {
      const hasPairs = known?.some((crc, sector) => crc !== other![sector]) ?? false;
      if (at + HEAD_BYTES + (hasPairs ? PAIRS_BYTES : 4) > capacityBytes) continue;
      at = bytes.writeUInt8(Number(hasPairs), bytes.writeUInt8(kind, bytes.writeUIntLE(page, at, 6)));
      if (!hasPairs) at = bytes.writeUInt32LE(digest ?? digestOf(known!), at);
      else known!.forEach((crc, sector) => (at = bytes.writeUInt32LE(other![sector], bytes.writeUInt32LE(crc, at))));
    }
    return bytes.subarray(0, at);
  }

  /** The pages in a range that are kept through writes, ascending. A trim would leave their content to chance. */
  fixedIn(firstPage: number, endPage: number): number[] {
    const fixed = within(this.pages, firstPage, endPage).filter((page) => !isSample(this.pages.get(page)!.kind));
    return fixed.sort((a, b) => a - b);
  }

  /** Call it before a change is sent. `content` is the bytes, or what the range will read as. */
  announce(offsetBytes: number, lengthBytes: number, content: Uint8Array | 'zeroes' | 'anything'): Change {
    const change: Change = { mustSave: false, epoch: this.epoch, sectors: [] };
    const [firstPage, endByte] = [pageAt(offsetBytes), offsetBytes + lengthBytes];
    for (const page of within(this.nominees, firstPage, pageAfter(endByte))) this.dropNominee(page);
    for (const page of within(this.pages, firstPage, pageAfter(endByte))) {
      const witness = this.pages.get(page)!;
      if (isSample(witness.kind) || content === 'anything') {
        change.mustSave = this.retire(page) || change.mustSave;
        continue;
      }
      const pageStart = page * PAGE_BYTES;
      const pageEnd = Math.min(endByte, pageStart + PAGE_BYTES);
      for (let at = Math.max(offsetBytes, pageStart); at < pageEnd; at += SECTOR_BYTES) {
        const from = at - offsetBytes;
        const crc = crc32c(content === 'zeroes' ? ZERO_SECTOR : slice(content, from, from + SECTOR_BYTES));
        const sector = (at - pageStart) / SECTOR_BYTES;
        change.mustSave = this.addCandidate(witness, sector, crc) || change.mustSave;
        (witness.latest ??= [])[sector] = change;
        change.sectors.push([witness, sector, crc]);
      }
    }
    const page = pageAfter(offsetBytes);
    if (typeof content !== 'string' && (page + 1) * PAGE_BYTES <= endByte) {
      const nominee = this.nominate(page, Kind.Written, Infinity);
      const from = page * PAGE_BYTES - offsetBytes;
      if (nominee && this.fill(nominee, slice(content, from, from + PAGE_BYTES))) change.nominee = nominee;
    }
    return change;
  }

  /** The array has answered the change. After a failure the sectors keep both candidates. */
  end(change: Change, succeeded: boolean): void {
    this.ended++;
    if (change.nominee && !succeeded) this.fill(change.nominee, undefined);
    if (!succeeded || change.epoch !== this.epoch) return;
    if (change.nominee) change.nominee.needs = this.ended;
    if (change.sectors.length > 0 && this.unflushed.length < MAX_UNFLUSHED_CHANGES) this.unflushed.push(change);
  }

  /** Gives the function to call if the flush succeeds. What it covers is then all that those sectors may hold. */
  beginFlush(): () => void {
    const { ended, unflushed, epoch } = this;
    this.unflushed = [];
    return () => {
      if (epoch !== this.epoch) return;
      this.flushed = ended;
      for (const change of unflushed) {
        for (const [{ known, other, latest }, sector, crc] of change.sectors) {
          if (latest![sector] !== change) continue;
          known![sector] = other![sector] = crc;
          latest![sector] = undefined;
        }
      }
    };
  }

  /** The array may have dropped whatever it had not flushed. */
  doubtUnflushed(): void {
    this.epoch++;
    this.unflushed = [];
    for (const page of this.nominees.keys()) this.dropNominee(page);
  }

  /**
   * Call it before a read of a page that no change is in flight for. If the page is wanted, it gives the function to
   * call with the bytes, or with none if the read failed.
   */
  beginRead(page: number, kind: Kind): ((bytes: Uint8Array | undefined) => void) | undefined {
    const nominee = this.nominate(page, kind, this.ended);
    return nominee && ((bytes) => void this.fill(nominee, bytes));
  }

  /**
   * Makes witnesses of the nominees that are durable, in place of the oldest samples and of fixed places that are no
   * longer `wanted`. They must be stored before the array changes again.
   */
  promote(wanted: ReadonlyMap<number, Kind>): void {
    for (const [page, { kind, sectors, needs }] of this.nominees) {
      if (sectors === undefined || needs > this.flushed) continue;
      this.add(page, kind, sectors);
      this.dropNominee(page);
    }
    for (const [page, witness] of this.pages) {
      const kind = wanted.get(page);
      if (kind !== undefined) witness.kind = kind;
      else if (!isSample(witness.kind)) this.pages.delete(page);
    }
    for (const kind of SAMPLE_KINDS) {
      const pages = [...this.pages].filter(([, witness]) => witness.kind === kind);
      for (const [page] of pages.slice(0, -SAMPLES_PER_KIND)) this.pages.delete(page);
    }
  }

  private retire(page: number): boolean {
    return this.pages.delete(page);
  }

  /** False if the sector's candidates covered this content already. */
  private addCandidate({ known, other }: Witness, sector: number, crc: number): boolean {
    if (crc === known![sector] || crc === other![sector] || other![sector] === ANYTHING) return false;
    other![sector] = other![sector] === known![sector] ? crc : ANYTHING;
    return true;
  }

  private nominate(page: number, kind: Kind, needs: number): Nominee | undefined {
    if (isSample(kind) && this.nomineeCounts[kind] >= NOMINEES_PER_KIND) return undefined;
    if (this.pages.has(page) || this.nominees.has(page)) return undefined;
    const nominee = { page, kind, needs };
    this.nominees.set(page, nominee);
    this.nomineeCounts[kind]++;
    return nominee;
  }

  /** A blank page that merely passed by is not worth a read at each start: any other disk may have the same. */
  private fill(nominee: Nominee, bytes: Uint8Array | undefined): boolean {
    const { page } = nominee;
    if (this.nominees.get(page) !== nominee) return false;
    const isWorthless = !bytes || (nominee.kind > Kind.UnderDirty && isBlank(bytes));
    if (isWorthless) this.dropNominee(page);
    else nominee.sectors = sectorChecksums(bytes);
    return !isWorthless;
  }

  private dropNominee(page: number): void {
    this.nomineeCounts[this.nominees.get(page)!.kind]--;
    this.nominees.delete(page);
  }
}

export function sectorChecksums(page: Uint8Array): Uint32Array {
  const crcs = new Uint32Array(SECTORS);
  for (let sector = 0; sector < SECTORS; sector++) {
    crcs[sector] = crc32c(slice(page, sector * SECTOR_BYTES, (sector + 1) * SECTOR_BYTES));
  }
  return crcs;
}

const BLANK_PAGE = new Uint8Array(PAGE_BYTES);

function isBlank(page: Uint8Array): boolean {
  return Buffer.compare(page, BLANK_PAGE) === 0;
}

function digestOf(sectors: Uint32Array): number {
  return crc32c(new Uint8Array(sectors.buffer));
}

function readPairs(kind: Kind, bytes: Buffer, at: number): Witness {
  const column = (first: number): Uint32Array =>
    Uint32Array.from({ length: SECTORS }, (_, sector) => bytes.readUInt32LE(at + first + 8 * sector));
  return { kind, known: column(0), other: column(4) };
}

/** The keys of a map that lie in a range. It looks at the range or at the map, whichever is shorter. */
function within(map: ReadonlyMap<number, unknown>, first: number, end: number): number[] {
  if (end - first > map.size) return [...map.keys()].filter((key) => key >= first && key < end);
  const keys: number[] = [];
  for (let key = first; key < end; key++) if (map.has(key)) keys.push(key);
  return keys;
}
