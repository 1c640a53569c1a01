/**
 * md's stripe cache, as the array model counts it: md keeps the pages of the rows that it wrote last, parity
 * included, and does not read those again. Its rows are reused least recent first; here each has a fixed place, which
 * is much cheaper and within a few percent of that.
 */

/** md's default `stripe_cache_size`. */
const ROWS = 256;

export function countBits(bits: number): number {
  let count = 0;
  for (; bits !== 0; bits &= bits - 1) count++;
  return count;
}

export class MdRowCache {
  private readonly positions = new Float64Array(ROWS).fill(-1);
  /** For each row, a bit for each chunk whose page md has. */
  private readonly known = new Int32Array(ROWS);
  private readonly everyChunk: number;
  /** Of the last `write`: the chunks that it read, and whether it read the parity. */
  chunksRead = 0;
  parityRead = false;

  constructor(
    dataDisks: number,
    private readonly parities: number,
  ) {
    this.everyChunk = -1 >>> (32 - dataDisks);
  }

  /** Writes the chunks in `mask` of the first rows that need the same reads, and gives how many those are. */
  write(position: number, rows: number, mask: number): number {
    const { positions, known } = this;
    const first = (position - Math.floor(position / ROWS) * ROWS) | 0;
    const had = positions[first] === position ? known[first] : 0;
    const [old, rest] = [mask & ~had, this.everyChunk & ~mask & ~had];
    const readsOld = countBits(old) + (had === 0 ? this.parities : 0) < countBits(rest);
    this.chunksRead = readsOld ? old : rest;
    this.parityRead = readsOld && had === 0;
    let done = 0;
    for (let place = first; done < rows; done++, place = (place + 1) % ROWS) {
      if ((positions[place] === position + done ? known[place] : 0) !== had) break;
      positions[place] = position + done;
      known[place] = had | mask | this.chunksRead;
    }
    return done;
  }
}
