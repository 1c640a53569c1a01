import { MAX_LINE_BYTES } from '../input/text.js';
import { BadLine } from './format.js';
import { looksNumeric, parseWholeNumber } from './numbers.js';

/** As a separator: any run of spaces and tabs. */
export const BLANKS = 0x20;

/** These stand where a value was, so their line is a damaged request and no comment. */
const SPREADSHEET_ERROR = /^(#[\p{Lu}/0]+[!?]|#N\/[AV]|#NV|#{4,})$/u;

// Neither imported nor exported: V8 would load those anew for each byte.
const LF = 0x0a;
const CR = 0x0d;
const SPACE = 0x20;
const QUOTE = 0x22;
const HASH = 0x23;
const ZERO = 0x30;
/** Fields past this are counted but not kept. */
const MAX_FIELDS = 256;
/** So many digits always fit in a double. */
const SAFE_DIGITS = 15;

/** One line, cut into fields where it lies. Fields come without their quotes and the blanks around them. */
export class Row {
  bytes: Buffer = Buffer.alloc(0);
  private view: DataView = new DataView(new ArrayBuffer(0));
  readonly starts = new Int32Array(MAX_FIELDS);
  readonly ends = new Int32Array(MAX_FIELDS);
  count = 0;
  /** Fields up to the last one that is not empty. */
  filled = 0;
  /** The file ends in this line, which may therefore be cut short. */
  unterminated = false;
  /** Line ends within quoted fields. */
  innerLineEnds = 0;
  /** A quoted field was still open at the end of the block, so the row was cut as if it had no quote. */
  quoteLeftOpen = false;

  constructor(
    private readonly separator: number,
    /** A quoted field may hold line ends, as in CSV. */
    private readonly multiline = false,
  ) {}

  /** Takes a block of whole lines. */
  use(bytes: Buffer): void {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get isComment(): boolean {
    if (this.bytes[this.starts[0]] !== HASH) return false;
    return this.filled < 3 || !SPREADSHEET_ERROR.test(this.text(0)) || !this.texts().some(looksNumeric);
  }

  /** Takes the line at `start` of `bytes`, and returns where the next one starts. */
  split(start: number): number {
    this.count = this.filled = this.innerLineEnds = 0;
    this.quoteLeftOpen = false;
    const end = this.separator === BLANKS ? this.splitAtBlanks(start) : this.splitAtSeparator(start);
    return this.bytes[end] === CR && this.bytes[end + 1] === LF ? end + 2 : end + 1;
  }

  text(field: number): string {
    if (field >= Math.min(this.count, MAX_FIELDS)) return '';
    return this.bytes.toString('utf8', this.starts[field], this.ends[field]).trim();
  }

  texts(): string[] {
    return Array.from({ length: Math.min(this.count, MAX_FIELDS) }, (_, field) => this.text(field));
  }

  length(field: number): number {
    return field < this.count ? this.ends[field] - this.starts[field] : 0;
  }

  /** The first byte of a field that is not empty. */
  initial(field: number): number {
    return this.bytes[this.starts[field]];
  }

  /** The last byte of a field that is not empty. */
  final(field: number): number {
    return this.bytes[this.ends[field] - 1];
  }

  startsWithDigit(field: number): boolean {
    return this.length(field) > 0 && this.initial(field) >= ZERO && this.initial(field) <= ZERO + 9;
  }

  /** `what` names the field in an error. */
  wholeNumber(field: number, what: string): number {
    const length = this.length(field);
    if (length === 0) throw new BadLine(`the ${what} is missing`, field);
    const value = length <= SAFE_DIGITS ? this.digits(this.starts[field], this.ends[field]) : -1;
    return value >= 0 ? value : parseWholeNumber(this.text(field), what, field);
  }

  /** The value of these bytes if they are all digits, else -1. It takes four at a time: this is half of a line's cost. */
  digits(start: number, end: number): number {
    let value = 0;
    let at = start;
    for (; at + 4 <= end; at += 4) {
      const four = this.view.getInt32(at, true) ^ 0x30303030;
      if (((four | (four + 0x06060606)) & 0xf0f0f0f0) !== 0) return -1;
      const pairs = (Math.imul(four, 10) + (four >> 8)) & 0x00ff00ff;
      value = value * 10_000 + ((pairs & 0xff) * 100 + (pairs >> 16));
    }
    for (; at < end; at++) {
      const digit = this.bytes[at] - ZERO;
      if (digit < 0 || digit > 9) return -1;
      value = value * 10 + digit;
    }
    return value;
  }

  /** Joins `extra` more fields to this one: for a name with spaces in it. */
  widen(field: number, extra: number): void {
    this.starts.copyWithin(field + 1, field + 1 + extra, this.count);
    this.ends.copyWithin(field, field + extra, this.count);
    this.count -= extra;
    this.filled -= extra;
  }

  remove(field: number, count: number): void {
    if (count === 0) return;
    this.starts.copyWithin(field, field + count, this.count);
    this.ends.copyWithin(field, field + count, this.count);
    this.count -= count;
    this.filled -= count;
  }

  dropEmptyFields(): void {
    let kept = 0;
    for (let field = 0; field < Math.min(this.count, MAX_FIELDS); field++) {
      if (this.length(field) === 0) continue;
      this.starts[kept] = this.starts[field];
      this.ends[kept++] = this.ends[field];
    }
    this.count = this.filled = kept;
  }

  private splitAtSeparator(start: number): number {
    const { bytes, separator } = this;
    for (let at = start; ; at++) {
      let byte = bytes[at];
      while (byte <= SPACE && byte !== separator && byte !== LF && byte !== CR) byte = bytes[++at];
      const from = at;
      if (byte === QUOTE) byte = bytes[(at = this.afterQuotes(at))];
      while (byte !== separator && (byte > CR || (byte !== LF && byte !== CR))) byte = bytes[++at];
      let to = at;
      while (to > from && bytes[to - 1] <= SPACE) to--;
      this.add(from, to);
      if (byte !== separator) return at;
    }
  }

  private splitAtBlanks(start: number): number {
    const { bytes } = this;
    for (let at = start; ;) {
      let byte = bytes[at];
      for (; byte <= SPACE; byte = bytes[++at]) if (byte === LF || byte === CR) return at;
      const from = at;
      if (byte === QUOTE) byte = bytes[(at = this.afterQuotes(at))];
      while (byte > SPACE) byte = bytes[++at];
      this.add(from, at);
    }
  }

  /** A quote that nothing closes is an ordinary character. */
  private afterQuotes(opening: number): number {
    const { bytes } = this;
    let at = opening + 1;
    for (; bytes[at] !== LF && bytes[at] !== CR; at++) if (bytes[at] === QUOTE && bytes[++at] !== QUOTE) return at;
    const inComment = bytes[this.starts[0]] === HASH && this.count > 0;
    return this.multiline && this.separator !== BLANKS && !inComment ? this.afterQuotedLines(opening, at) : opening;
  }

  /** Only a quote that ends a field closes one that spans lines. Any other shows that the first was a stray. */
  private afterQuotedLines(opening: number, lineEnd: number): number {
    const { bytes } = this;
    const limit = opening + MAX_LINE_BYTES;
    let lineEnds = 0;
    for (let at = lineEnd; at < Math.min(limit, bytes.length); at++) {
      if (bytes[at] === LF || (bytes[at] === CR && bytes[at + 1] !== LF)) lineEnds++;
      if (bytes[at] !== QUOTE || bytes[++at] === QUOTE) continue;
      if (bytes[at] !== this.separator && bytes[at] !== LF && bytes[at] !== CR) return opening;
      this.innerLineEnds += lineEnds;
      return at;
    }
    this.quoteLeftOpen ||= limit > bytes.length;
    return opening;
  }

  private add(from: number, to: number): void {
    if (this.bytes[from] === QUOTE && to - from >= 2 && this.bytes[to - 1] === QUOTE) {
      from++;
      to--;
    }
    const field = this.count++;
    if (to > from) this.filled = this.count;
    if (field >= MAX_FIELDS) return;
    this.starts[field] = from;
    this.ends[field] = to;
  }
}

const SLOTS = 4096;
const MAX_WORD_BYTES = 256;

/** Remembers what a run of fields meant, by its bytes, so that an operation or a device costs no string a line. */
export class WordCache<T extends number> {
  private readonly words = new Array<Uint8Array>(SLOTS).fill(new Uint8Array(0));
  private readonly values = new Int32Array(SLOTS);
  private lastSlot = 0;

  constructor(
    private readonly firstField: number,
    private readonly lastField: number,
    private readonly resolve: (row: Row) => T,
  ) {}

  lookUp(row: Row): T {
    const { bytes } = row;
    const start = row.starts[this.firstField];
    const length = row.ends[this.lastField] - start;
    if (length === 0 || length > MAX_WORD_BYTES) return this.resolve(row);
    if (this.holds(this.lastSlot, bytes, start, length)) return this.values[this.lastSlot] as T;
    let hash = 0;
    for (let index = 0; index < length; index++) hash = (Math.imul(hash, 31) + bytes[start + index]) | 0;
    const slot = hash & (SLOTS - 1);
    if (!this.holds(slot, bytes, start, length)) {
      this.values[slot] = this.resolve(row);
      this.words[slot] = new Uint8Array(bytes.subarray(start, start + length));
    }
    this.lastSlot = slot;
    return this.values[slot] as T;
  }

  private holds(slot: number, bytes: Uint8Array, start: number, length: number): boolean {
    const word = this.words[slot];
    if (word.length !== length) return false;
    for (let index = 0; index < length; index++) if (word[index] !== bytes[start + index]) return false;
    return true;
  }
}
