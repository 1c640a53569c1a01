import { mix32, type Random } from '../../src/base/random.js';

/**
 * Ranks from 0, each as likely as 1 / (rank + 1)^theta. This is Hörmann and Derflinger's rejection-inversion: draw from
 * the continuous curve, and keep the draw if it falls under the rank's own bar. It needs no table, so any count works.
 */
export class Zipf {
  private readonly lowestArea: number;
  private readonly highestArea: number;

  constructor(
    private readonly count: number,
    private readonly theta: number,
    private readonly random: Random,
  ) {
    this.lowestArea = this.areaUpTo(1.5) - 1;
    this.highestArea = this.areaUpTo(count + 0.5);
  }

  next(): number {
    for (;;) {
      const area = this.lowestArea + this.random.fraction() * (this.highestArea - this.lowestArea);
      const rank = Math.min(this.count, Math.max(1, Math.round(this.placeOf(area))));
      if (area >= this.areaUpTo(rank + 0.5) - rank ** -this.theta) return rank - 1;
    }
  }

  private areaUpTo(place: number): number {
    const power = 1 - this.theta;
    return power === 0 ? Math.log(place) : Math.expm1(power * Math.log(place)) / power;
  }

  private placeOf(area: number): number {
    const power = 1 - this.theta;
    return Math.exp(power === 0 ? area : Math.log1p(power * area) / power);
  }
}

const FEISTEL_ROUNDS = 4;

/** A seeded shuffle of 0 to `count` - 1 that needs no table, so that popular blocks are not neighbours. */
export function shuffle(count: number, random: Random): (index: number) => number {
  const side = Math.ceil(Math.sqrt(count));
  const keys = Array.from({ length: FEISTEL_ROUNDS }, () => random.uint32());
  return (index) => {
    // A Feistel network shuffles the square; walking on until it is back inside keeps that one to one.
    let value = index;
    do {
      let left = Math.floor(value / side);
      let right = value - left * side;
      for (const key of keys) {
        const mixed = (left + (mix32(right + key) >>> 0)) % side;
        left = right;
        right = mixed;
      }
      value = left * side + right;
    } while (value >= count);
    return value;
  };
}

/** Zipf's law over blocks in a shuffled order. */
export function scatteredZipf(count: number, theta: number, random: Random): () => number {
  const zipf = new Zipf(count, theta, random);
  const place = shuffle(count, random);
  return () => place(zipf.next());
}
