/**
 * Version 1's header of a slot with a dirty page: the same 32 bytes twice. They are the volume id (4), the valid and the
 * lost sectors (1 each), zero (2), the page (8), a sequence number (8), the slot's checksum (4), and their own (4).
 *
 * An empty header is a pattern, not zeroes. A header only ever changes from empty to full and back, with a commit
 * between, so a torn one always keeps a word of that pattern. Bytes with neither a good copy nor such a word are damage.
 */
import { crc32c } from '../../linux/crc32c.js';
import { mix32 } from '../../base/random.js';

export const HEADER_BYTES = 64;

export interface SlotHeader {
  volumeId: number;
  page: number;
  sequence: number;
  /** Bit i stands for the page's i-th 512 bytes. */
  valid: number;
  /** Sectors that were dirty and found damaged. */
  lost: number;
  /** Of the whole slot. */
  dataCrc: number;
}

export type HeaderCondition =
  | 'empty'
  | 'whole'
  /** One copy is good and the other is not. */
  | 'half'
  /** A write or a clearing was cut short. */
  | 'torn'
  /** It may have named any page. */
  | 'damaged';

const WORDS = HEADER_BYTES / 4;
const COPY_WORDS = WORDS / 2;
const ID_WORDS = 4;

/** The array that `empty` returns is overwritten by the next call. The format is little-endian. */
export class HeaderCodec {
  /** What the last `decode` found, if it was whole or half. */
  readonly decoded: SlotHeader = { volumeId: 0, page: 0, sequence: 0, valid: 0, lost: 0, dataCrc: 0 };
  private readonly words = new Int32Array(WORDS);
  private readonly bytes = new Uint8Array(this.words.buffer);
  /** What a copy's checksum covers: the format id, the slot's number and the copy's other words. */
  private readonly checked = new Int32Array(ID_WORDS + COPY_WORDS);
  private readonly checkedBytes = new Uint8Array(this.checked.buffer);

  constructor(formatId: Uint8Array) {
    this.checkedBytes.set(formatId);
  }

  empty(slot: number): Uint8Array {
    const [low, high] = [this.emptyLow(slot), this.checked[1]];
    for (let word = 0; word < WORDS; word += 2) {
      this.words[word] = low;
      this.words[word + 1] = high + word;
    }
    return this.bytes;
  }

  /** Reads the header at index `at` of `table`. */
  decode(slot: number, table: Int32Array, at: number): HeaderCondition {
    const [low, high] = [this.emptyLow(slot), this.checked[1]];
    let emptyPairs = 0;
    for (let word = 0; word < WORDS; word += 2) {
      if (table[at + word] === low && table[at + word + 1] === ((high + word) | 0)) emptyPairs++;
    }
    if (emptyPairs === WORDS / 2) return 'empty';
    if (this.decodeCopy(slot, table, at)) {
      for (let word = 0; word < COPY_WORDS; word++) {
        if (table[at + word] !== table[at + COPY_WORDS + word]) return 'half';
      }
      return 'whole';
    }
    if (this.decodeCopy(slot, table, at + COPY_WORDS)) return 'half';
    return emptyPairs > 0 ? 'torn' : 'damaged';
  }

  private decodeCopy(slot: number, table: Int32Array, at: number): boolean {
    if (table[at + 7] !== this.checksum(slot, table, at)) return false;
    const { decoded } = this;
    decoded.volumeId = table[at] >>> 0;
    decoded.valid = table[at + 1] & 0xff;
    decoded.lost = (table[at + 1] >>> 8) & 0xff;
    decoded.page = (table[at + 2] >>> 0) + (table[at + 3] >>> 0) * 2 ** 32;
    decoded.sequence = (table[at + 4] >>> 0) + (table[at + 5] >>> 0) * 2 ** 32;
    decoded.dataCrc = table[at + 6] >>> 0;
    return true;
  }

  private checksum(slot: number, words: Int32Array, at: number): number {
    this.checked[ID_WORDS] = slot;
    for (let word = 0; word < COPY_WORDS - 1; word++) this.checked[ID_WORDS + 1 + word] = words[at + word];
    return crc32c(this.checkedBytes) | 0;
  }

  /** Odd, so that zeroes never pass for an empty header. */
  private emptyLow(slot: number): number {
    return mix32(this.checked[0] ^ slot) | 1;
  }
}
