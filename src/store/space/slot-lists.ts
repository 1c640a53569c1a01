import { NO_SLOT } from './slot-table.js';

/**
 * Circular lists of slots in two typed arrays. A list is named by its own node, which lies past the slots. A slot is
 * on one list at most, and can leave it, or hand its place to another, without knowing which.
 */
export class SlotLists {
  private readonly next: Int32Array;
  private readonly previous: Int32Array;

  constructor(
    private readonly slotCount: number,
    listCount: number,
  ) {
    this.next = new Int32Array(slotCount + listCount);
    this.previous = new Int32Array(slotCount + listCount);
  }

  /** Starts the list with this number as empty, and returns its name. */
  create(number: number): number {
    const list = this.slotCount + number;
    this.link(list, list);
    return list;
  }

  first(list: number): number {
    return this.next[list] === list ? NO_SLOT : this.next[list];
  }

  append(list: number, slot: number): void {
    this.link(this.previous[list], slot);
    this.link(slot, list);
  }

  /** Harmless for a slot that was removed already. */
  remove(slot: number): void {
    this.link(this.previous[slot], this.next[slot]);
    this.link(slot, slot);
  }

  /** `successor` takes the place of `slot`, or is on no list if that was on none. */
  replace(slot: number, successor: number): void {
    this.append(slot, successor);
    this.remove(slot);
  }

  /** Moves all of `from` to the end of `to`. */
  splice(from: number, to: number): void {
    if (this.next[from] === from) return;
    this.link(this.previous[to], this.next[from]);
    this.link(this.previous[from], to);
    this.link(from, from);
  }

  private link(before: number, after: number): void {
    this.next[before] = after;
    this.previous[after] = before;
  }
}
