import { HibachiError } from '../../src/base/errors.js';
import { PAGE_BYTES, pageAt } from '../../src/block/page.js';
import { SECTOR_BYTES } from '../../src/block/sectors.js';
import type { Footprint } from './footprint.js';
import { rankIn } from './page-set.js';
import { describeSector, hasStamp, PREFILL_GENERATION, readStamp, SECTOR_WORDS } from './stamp.js';

const SECTORS_PER_PAGE = PAGE_BYTES / SECTOR_BYTES;

/** A sector's state is the generation of its last write, or one of these. */
const UNTOUCHED = 0;
const PREFILLED = 2 ** 32 - 2;
const TRIMMED = 2 ** 32 - 1;
export const MAX_GENERATION = PREFILLED - 1;

const MAX_SUSPECTS = 4096;

/** The target gave back something other than it was given. */
export class VerificationError extends HibachiError {
  constructor(
    readonly offsetBytes: number,
    expected: string,
    found: string,
  ) {
    super(
      `verification failed at offset ${offsetBytes} of the target: expected ${expected}, found ${found}. ` +
        'The target lost or changed data, unless something else writes to it',
    );
  }
}

/**
 * Knows what each sector of the target should hold. Overlapping requests must reach it one at a time.
 *
 * A sector that this run has not written is judged by its stamp. Damage and a wrong place always fail. One with no stamp
 * fails if the target was prefilled for this trace, which one intact sector of that prefill proves.
 */
export class Verifier {
  checkedBytes = 0;
  /** Read where nothing is known to have been written, or after a trim. */
  uncheckedBytes = 0;
  /** Eight for each page of the footprint, so that a request's sectors lie together. */
  private readonly states: Uint32Array;
  private suspects: { offsetBytes: number; found: string }[] = [];

  constructor(
    private readonly footprint: Footprint,
    private readonly seed: number,
    public prefilled: boolean,
  ) {
    this.states = new Uint32Array(footprint.usedPages.length * SECTORS_PER_PAGE);
  }

  wrote(offsetBytes: number, lengthBytes: number, generation: number): void {
    this.mark(offsetBytes, lengthBytes, generation === PREFILL_GENERATION ? PREFILLED : generation);
  }

  trimmed(offsetBytes: number, lengthBytes: number): void {
    this.mark(offsetBytes, lengthBytes, TRIMMED);
    // An earlier run of the same trace may have trimmed the prefill away.
    const outside = (at: number): boolean => at < offsetBytes || at >= offsetBytes + lengthBytes;
    if (this.suspects.length > 0) this.suspects = this.suspects.filter((suspect) => outside(suspect.offsetBytes));
  }

  check(offsetBytes: number, lengthBytes: number, words: Int32Array): void {
    const first = this.indexOf(offsetBytes);
    for (let sector = 0; sector < lengthBytes / SECTOR_BYTES; sector++) {
      const [state, at, place] = [
        this.states[first + sector],
        sector * SECTOR_WORDS,
        offsetBytes + sector * SECTOR_BYTES,
      ];
      const checked = state === UNTOUCHED ? this.judge(words, at, place) : this.compare(words, at, place, state);
      if (checked) this.checkedBytes += SECTOR_BYTES;
      else this.uncheckedBytes += SECTOR_BYTES;
    }
  }

  /** Call it after the trace's last request. */
  checkSuspects(): void {
    const [first] = this.suspects;
    if (first && this.prefilled) throw new VerificationError(first.offsetBytes, 'the prefill', first.found);
  }

  /** Everything that this run wrote and did not trim, in ascending runs of at most `maxBytes`. */
  *writtenRanges(maxBytes: number): Generator<[offsetBytes: number, lengthBytes: number]> {
    let [start, end] = [0, 0];
    for (let index = 0; index < this.states.length; index++) {
      if (this.states[index] === UNTOUCHED || this.states[index] === TRIMMED) continue;
      const page = this.footprint.usedPages[Math.floor(index / SECTORS_PER_PAGE)];
      const offsetBytes = page * PAGE_BYTES + (index % SECTORS_PER_PAGE) * SECTOR_BYTES;
      if (offsetBytes !== end || end - start === maxBytes) {
        if (end > start) yield [start, end - start];
        start = offsetBytes;
      }
      end = offsetBytes + SECTOR_BYTES;
    }
    if (end > start) yield [start, end - start];
  }

  private compare(words: Int32Array, at: number, offsetBytes: number, state: number): boolean {
    if (state === TRIMMED) return false;
    const prefill = state === PREFILLED;
    const seed = prefill ? this.footprint.prefillSeed : this.seed;
    if (hasStamp(words, at, offsetBytes, prefill ? PREFILL_GENERATION : state, seed)) return true;
    const found = describeSector(words, at, offsetBytes, this.seed);
    throw new VerificationError(offsetBytes, prefill ? 'the prefill' : `write ${state}`, found);
  }

  private judge(words: Int32Array, at: number, offsetBytes: number): boolean {
    const stamp = readStamp(words, at);
    const found = (): string => describeSector(words, at, offsetBytes, this.seed);
    if (stamp === 'foreign') {
      if (this.suspects.length < MAX_SUSPECTS) this.suspects.push({ offsetBytes, found: found() });
      return false;
    }
    if (stamp === 'damaged' || stamp.offsetBytes !== offsetBytes) {
      throw new VerificationError(offsetBytes, 'what an earlier run or prefill wrote there', found());
    }
    // An earlier run's write may be intact, but there is no telling whether it was the last.
    if (stamp.generation !== PREFILL_GENERATION) return false;
    if (stamp.seed === this.footprint.prefillSeed) this.prefilled = true;
    return true;
  }

  private mark(offsetBytes: number, lengthBytes: number, state: number): void {
    this.states.fill(state, this.indexOf(offsetBytes), this.indexOf(offsetBytes + lengthBytes));
  }

  /** Of the first known sector at or after this byte. */
  private indexOf(offsetBytes: number): number {
    const { usedPages } = this.footprint;
    const rank = rankIn(usedPages, pageAt(offsetBytes));
    const within = usedPages[rank] === pageAt(offsetBytes) ? (offsetBytes % PAGE_BYTES) / SECTOR_BYTES : 0;
    return rank * SECTORS_PER_PAGE + within;
  }
}
