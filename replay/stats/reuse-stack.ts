import { grown } from './page-ids.js';

export const FIRST_ACCESS = -1;

const FIRST_PLACES = 4096;

/**
 * Temporal distances in O(log n) an access. Each access takes the next place on a line, a page keeps only its latest
 * place, and a Fenwick tree counts the places in use. A full line is closed up, so memory follows the number of pages
 * and not the length of the trace.
 */
export class ReuseStack {
  /** By page id. Places count from 1. */
  private places = new Int32Array(FIRST_PLACES);
  /** By place: the page that took it, which may have moved on. */
  private owners = new Int32Array(FIRST_PLACES + 1);
  private tree = new Int32Array(FIRST_PLACES + 1);
  private lastPlace = 0;
  private pages = 0;

  /** How many other pages were used since this one. Ids must first appear in order from 0. */
  access(id: number): number {
    if (this.lastPlace === this.tree.length - 1) this.closeUp();
    let distance = FIRST_ACCESS;
    if (id < this.pages) {
      distance = this.pages - this.countUpTo(this.places[id]);
      this.change(this.places[id], -1);
    } else if (this.pages++ === this.places.length) {
      this.places = grown(this.places, 2 * this.places.length);
    }
    this.places[id] = ++this.lastPlace;
    this.owners[this.lastPlace] = id;
    this.change(this.lastPlace, 1);
    return distance;
  }

  private countUpTo(place: number): number {
    let count = 0;
    for (let node = place; node > 0; node -= node & -node) count += this.tree[node];
    return count;
  }

  private change(place: number, by: number): void {
    const { tree } = this;
    for (let node = place; node < tree.length; node += node & -node) tree[node] += by;
  }

  private closeUp(): void {
    let kept = 0;
    for (let place = 1; place <= this.lastPlace; place++) {
      const id = this.owners[place];
      if (this.places[id] !== place) continue;
      this.places[id] = ++kept;
      this.owners[kept] = id;
    }
    this.lastPlace = kept;
    if (2 * kept >= this.tree.length) {
      this.tree = new Int32Array(2 * this.tree.length - 1);
      this.owners = grown(this.owners, this.tree.length);
    }
    for (let node = 1; node < this.tree.length; node++) {
      this.tree[node] = Math.max(0, Math.min(node, kept) - (node - (node & -node)));
    }
  }
}
