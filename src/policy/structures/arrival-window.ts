/**
 * A queue that stores only which of its arrivals are still waiting, at one bit each. Arrivals are numbered from 0;
 * whoever holds a number can ask whether it has been dropped, or take it out of the middle.
 */

/** The most bitmap words that one call crosses in search of the oldest arrival. */
const SEARCH_WORDS = 256;

export class ArrivalWindow {
  size = 0;
  /** The number of the next arrival. */
  next = 0;
  /** How many of the latest arrivals may still be waiting. All before them are gone. */
  span = 0;
  private readonly waiting: Int32Array;
  private readonly mask: number;

  /** An arrival is dropped once `reach` others, rounded up to a power of two, have come after it. */
  constructor(reach: number) {
    const bits = 2 ** Math.ceil(Math.log2(Math.max(32, reach)));
    this.waiting = new Int32Array(bits / 32);
    this.mask = bits - 1;
  }

  arrive(): number {
    if (this.span > this.mask) this.remove(this.next - this.span--);
    const bit = this.next & this.mask;
    this.waiting[bit >> 5] |= 1 << (bit & 31);
    this.size++;
    this.span++;
    return this.next++;
  }

  /** For a number within the span. False if it was not waiting. */
  remove(arrival: number): boolean {
    const bit = arrival & this.mask;
    const word = this.waiting[bit >> 5];
    if ((word & (1 << (bit & 31))) === 0) return false;
    this.waiting[bit >> 5] = word & ~(1 << (bit & 31));
    this.size--;
    return true;
  }

  /** False if there is none, or if a long stretch of removed arrivals lies before it: the next call goes on. */
  dropOldest(): boolean {
    if (this.size === 0) return false;
    for (let words = 0; words < SEARCH_WORDS; words++) {
      const bit = (this.next - this.span) & this.mask;
      const ahead = this.waiting[bit >> 5] >>> (bit & 31);
      if (ahead === 0) {
        this.span -= 32 - (bit & 31);
      } else {
        this.span -= 31 - Math.clz32(ahead & -ahead);
        return this.remove(this.next - this.span--);
      }
    }
    return false;
  }
}
