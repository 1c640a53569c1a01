/** Finds a ripe stripe in bounded time: each search looks at the next few in turn, and at the last one's runners-up. */
import type { DirtyStripes } from './dirty-stripes.js';

const RUNNERS_UP = 8;

export class Shortlist {
  /** Ripest first. */
  private readonly ranked = new Int32Array(RUNNERS_UP + 1);
  private readonly ripeness = new Float64Array(RUNNERS_UP + 1);
  private size = 0;

  constructor(
    private readonly stripes: DirtyStripes,
    private readonly samples: number,
  ) {}

  /** There must be a dirty stripe. */
  ripest(): number {
    const { stripes, ranked, size } = this;
    this.size = 0;
    // Ranking one writes no further than its own old place.
    for (let index = 0; index < size; index++) if (stripes.pagesIn(ranked[index]) > 0) this.rank(ranked[index]);
    for (let left = Math.min(this.samples, stripes.size); left > 0; left--) this.rank(stripes.nextInTurn());
    return ranked[0];
  }

  private rank(stripe: number): void {
    const { ranked, ripeness } = this;
    const value = this.stripes.ripeness(stripe);
    if (this.size > RUNNERS_UP && value <= ripeness[RUNNERS_UP]) return;
    for (let index = 0; index < this.size; index++) if (ranked[index] === stripe) return;
    let place = this.size > RUNNERS_UP ? RUNNERS_UP : this.size++;
    for (; place > 0 && ripeness[place - 1] < value; place--) {
      ranked[place] = ranked[place - 1];
      ripeness[place] = ripeness[place - 1];
    }
    ranked[place] = stripe;
    ripeness[place] = value;
  }
}
