/**
 * Remembers blocks of pages for as long as a FIFO cache would hold them, in bounded memory: a cell for each block,
 * placed by a hash. A block that lands on another's cell makes that one forgotten early.
 */
import { mix32 } from '../../base/random.js';
import { highHalf } from './page-table.js';

const MAX_CELLS = 2 ** 16;
const WORDS = 2;
const FINGERPRINT = 0;
const STAMP = 1;

export function hashOf(key: number): number {
  return mix32(mix32(key | 0) ^ highHalf(key));
}

export class RecentBlocks {
  private readonly cells: Int32Array;
  private readonly mask: number;
  /** Blocks taken in, modulo 2^32. It starts far from the stamp of an empty cell. */
  private now = 2 ** 30;

  /** A block is forgotten once `capacity` others have been taken in after it. */
  constructor(private readonly capacity: number) {
    const cells = Math.min(MAX_CELLS, 2 ** Math.ceil(Math.log2(Math.max(64, 8 * capacity))));
    this.cells = new Int32Array(cells * WORDS);
    this.mask = cells - 1;
  }

  has(block: number): boolean {
    return this.holds(hashOf(block));
  }

  /** True if the block is remembered. If not, it is taken in. */
  visit(block: number): boolean {
    const { cells } = this;
    const hash = hashOf(block);
    if (this.holds(hash)) return true;
    const at = (hash & this.mask) * WORDS;
    cells[at + FINGERPRINT] = hash;
    cells[at + STAMP] = this.now = (this.now + 1) | 0;
    return false;
  }

  private holds(hash: number): boolean {
    const at = (hash & this.mask) * WORDS;
    return this.cells[at + FINGERPRINT] === hash && (this.now - this.cells[at + STAMP]) >>> 0 <= this.capacity;
  }
}
