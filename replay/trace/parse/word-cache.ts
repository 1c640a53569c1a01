import type { Row } from './row.js';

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
