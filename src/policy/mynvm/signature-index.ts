/**
 * Finds pages in a ring of segments by 16-bit signatures of their keys, at 7 bytes a page.
 *
 * An address counts units from the start of the first segment ever opened, so it is never used twice. `find` may give
 * another page's address. But two keys with the same set and signature always differ in their low 32 bits, so a check
 * of those bits is a check of the whole key.
 */
import { mix32 } from '../../base/random.js';
import { highHalf } from '../structures/page-table.js';

export const NO_ADDRESS = -1;

const WAYS = 32;
/** At this load, full sets lose about 2% of the pages early. */
const LOAD = 0.85;
/** 0 marks an empty cell. */
const SIGNATURES = 0xffff;
/** Enough that set and signature together tell apart all 2^20 high halves of a key. */
const MIN_SETS = 17;
/** Small indexes buy room with memory that nobody misses. */
const SPARE_CELLS = 16384;

export class SignatureIndex {
  pages = 0;
  /** The number of the segment that is being filled. Its place in the ring is this modulo `segments`. */
  current = -1;
  private oldest = 0;
  private readonly sets: number;
  private readonly signatures: Uint16Array;
  /** Addresses, modulo two laps of the ring. A sweep empties each cell during the lap after its page has left. */
  private readonly places: Uint32Array | Float64Array;
  private readonly pagesInSegment: Uint32Array;
  private readonly span: number;
  private sweptSet = 0;

  constructor(
    readonly segments: number,
    readonly segmentUnits: number,
    capacityPages: number,
  ) {
    this.sets = Math.max(MIN_SETS, Math.ceil((capacityPages / LOAD + Math.min(capacityPages, SPARE_CELLS)) / WAYS));
    this.span = 2 * segments * segmentUnits;
    this.signatures = new Uint16Array(this.sets * WAYS);
    this.places = new (this.span <= 2 ** 32 ? Uint32Array : Float64Array)(this.sets * WAYS);
    this.pagesInSegment = new Uint32Array(segments);
  }

  /** Starts the next segment, and evicts what its place held. */
  openSegment(): void {
    const place = ++this.current % this.segments;
    this.oldest = Math.max(this.oldest, this.current - this.segments + 1);
    this.pages -= this.pagesInSegment[place];
    this.pagesInSegment[place] = 0;
    if (this.current < this.segments) return;
    for (let left = Math.ceil(this.sets / this.segments); left > 0; left--) {
      const first = (this.sweptSet = (this.sweptSet + 1) % this.sets) * WAYS;
      for (let cell = first; cell < first + WAYS; cell++) {
        if (this.signatures[cell] !== 0 && !this.isLive(this.addressIn(cell))) this.signatures[cell] = 0;
      }
    }
  }

  /** False once the address's segment has been evicted. */
  isLive(address: number): boolean {
    return address >= this.oldest * this.segmentUnits;
  }

  find(key: number): number {
    const cell = this.cellOf(key);
    const address = cell < 0 ? NO_ADDRESS : this.addressIn(cell);
    return this.isLive(address) ? address : NO_ADDRESS;
  }

  /** The address is in the current segment. A set has each signature once, so a page that shares this one is lost. */
  add(key: number, address: number): void {
    this.remove(key);
    const first = this.setOf(key) * WAYS;
    let chosen = first;
    for (let cell = first; cell < first + WAYS && this.signatures[chosen] !== 0; cell++) {
      if (this.signatures[cell] === 0 || this.addressIn(cell) < this.addressIn(chosen)) chosen = cell;
    }
    if (this.signatures[chosen] !== 0) this.empty(chosen);
    this.signatures[chosen] = this.signatureOf(key);
    this.places[chosen] = address % this.span;
    this.pagesInSegment[this.current % this.segments]++;
    this.pages++;
  }

  /** Afterwards nothing leads to the page's copy. True if something did. */
  remove(key: number): boolean {
    const cell = this.cellOf(key);
    return cell >= 0 && this.empty(cell);
  }

  /** Evicts every segment, the current one too: open another before the next `add`. */
  clear(): void {
    this.oldest = this.current + 1;
    if (this.pages > 0) this.pagesInSegment.fill(0);
    this.pages = 0;
  }

  private cellOf(key: number): number {
    const { signatures } = this;
    const signature = this.signatureOf(key);
    const first = this.setOf(key) * WAYS;
    for (let cell = first; cell < first + WAYS; cell++) if (signatures[cell] === signature) return cell;
    return -1;
  }

  private empty(cell: number): boolean {
    const address = this.addressIn(cell);
    this.signatures[cell] = 0;
    if (!this.isLive(address)) return false;
    this.pagesInSegment[Math.floor(address / this.segmentUnits) % this.segments]--;
    this.pages--;
    return true;
  }

  private addressIn(cell: number): number {
    const last = (this.current + 1) * this.segmentUnits - 1;
    return last - ((last - this.places[cell]) % this.span);
  }

  private setOf(key: number): number {
    return ((mix32(key | 0) >>> 0) + highHalf(key)) % this.sets;
  }

  private signatureOf(key: number): number {
    return (((mix32((key | 0) ^ 0x5bd1e995) >>> 8) + Math.floor(highHalf(key) / this.sets)) % SIGNATURES) + 1;
  }
}
