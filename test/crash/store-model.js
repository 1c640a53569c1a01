// What the store simulator knows of a volume: which write each half of a page may hold, and what its array holds.
// A write is known by its stamp, which rises. Zeroes have a stamp too, but read as 0.

export const HALF = 2048;
const WORDS = HALF / 4;

export function fillHalves(firstHalf, halves, stamp) {
  const words = new Int32Array(halves * WORDS).fill(stamp);
  for (let half = 0; half < halves && stamp !== 0; half++) words[half * WORDS] = firstHalf + half + 1;
  return new Uint8Array(words.buffer);
}

/** The stamp in the `index`th half of some bytes, or -1 if they were never written to that place. */
export function stampIn(bytes, index, half) {
  const words = new Int32Array(bytes.buffer, bytes.byteOffset + index * HALF, WORDS);
  return words[0] === (words[1] === 0 ? 0 : half + 1) && words[WORDS - 1] === words[1] ? words[1] : -1;
}

export class StoreModel {
  lastStamp = 0;
  /** Earlier stamps count only if the last recovery found them. */
  settledAt = 0;

  constructor(halves) {
    const column = () => new Int32Array(halves);
    this.found = column();
    this.lastZeroes = column();
    /** The oldest stamp that may show after a kill, a power cut, and a power cut with the loss of a page. */
    this.floors = { kill: column(), power: column(), loss: column() };
    /** The array: what it shows, and what it keeps through a power cut. */
    this.visible = column();
    this.durable = column();
  }

  /** Gives the function to call once everything answered so far is sure to outlast these kinds of crash. */
  beginCover(...kinds) {
    const answered = this.floors.kill.slice();
    return () => {
      for (const floor of kinds.map((kind) => this.floors[kind]))
        answered.forEach((stamp, half) => (floor[half] = Math.max(floor[half], stamp)));
    };
  }

  /** What may show from now on, if the process ends like this now. */
  expectation(kind) {
    const { settledAt, found } = this;
    const [floor, lastZeroes, visible] = [this.floors[kind], this.lastZeroes, this.visible].map((each) => each.slice());
    const arrays = kind === 'kill' ? [visible] : [visible, this.durable.slice()];
    const check = (half, stamp, what) => {
      const isNew = stamp > settledAt || stamp === found[half];
      const place = stamp === 0 ? lastZeroes[half] : stamp === found[half] ? settledAt : stamp;
      if (stamp !== 0 && !isNew) throw new Error(`half ${half}, ${what}, has bytes that were never written there`);
      if (place < floor[half]) throw new Error(`half ${half}, ${what}, has write ${place}, older than ${floor[half]}`);
    };
    return {
      dirty: (half, stamp) => check(half, stamp, 'dirty'),
      uncached: (half) => arrays.forEach((array) => check(half, array[half], 'on the array')),
      clean(half, stamp) {
        if (arrays.some((array) => array[half] !== stamp)) throw new Error(`half ${half} has a stale clean page`);
        check(half, stamp, 'clean');
      },
    };
  }

  powerWasCut(random) {
    const { visible, durable, floors } = this;
    floors.kill.set(floors.power);
    visible.forEach((stamp, half) => (visible[half] = durable[half] = random.chance(0.5) ? stamp : durable[half]));
  }

  /** From here on, each half holds what a recovery found, or something newer. */
  settle(found) {
    this.settledAt = ++this.lastStamp;
    this.found = found;
    this.lastZeroes = found.map((stamp) => (stamp === 0 ? this.settledAt : 0));
    for (const floor of Object.values(this.floors)) floor.fill(this.settledAt);
  }
}
