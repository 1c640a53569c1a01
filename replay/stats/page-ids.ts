import { HibachiError } from '../../src/base/errors.js';
import { mix32 } from '../../src/base/random.js';

/** The reuse stack's tree has two places for each, and indexes them with 31 bits. */
const MAX_PAGES = 2 ** 28;
const FIRST_CAPACITY = 1024;

export function grown<T extends Uint8Array | Int32Array | Uint32Array | Float64Array>(array: T, length: number): T {
  const larger = new (array.constructor as new (length: number) => T)(length);
  larger.set(array);
  return larger;
}

/** Numbers page keys from 0, in order of first sight. Unlike a policy's page table it grows, and forgets nothing. */
export class PageIds {
  size = 0;
  private keys = new Float64Array(FIRST_CAPACITY);
  /** Each holds an id plus one, or 0. At most half are in use. */
  private slots = new Int32Array(2 * FIRST_CAPACITY);

  get capacity(): number {
    return this.keys.length;
  }

  idOf(key: number): number {
    const slot = this.slotFor(key);
    if (this.slots[slot] !== 0) return this.slots[slot] - 1;
    if (this.size === this.capacity) {
      this.grow();
      return this.idOf(key);
    }
    this.keys[this.size] = key;
    this.slots[slot] = ++this.size;
    return this.size - 1;
  }

  private slotFor(key: number): number {
    const { keys, slots } = this;
    const mask = slots.length - 1;
    const high = Math.floor(key / 2 ** 32);
    let slot = mix32(key - high * 2 ** 32 + Math.imul(high, 0x9e3779b9)) & mask;
    while (slots[slot] !== 0 && keys[slots[slot] - 1] !== key) slot = (slot + 1) & mask;
    return slot;
  }

  private grow(): void {
    if (this.capacity === MAX_PAGES) {
      throw new HibachiError(
        'the trace touches over 1 TiB of pages: take a part of it with --device, --limit or --until',
      );
    }
    this.keys = grown(this.keys, 2 * this.capacity);
    this.slots = new Int32Array(2 * this.capacity);
    for (let id = 0; id < this.size; id++) this.slots[this.slotFor(this.keys[id])] = id + 1;
  }
}
