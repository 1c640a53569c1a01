/**
 * One volume's dirty pages, by what is to happen to them next.
 *
 *   held (young, old, stream) → queued (queue, due, a sweep) → writing → written, failed or damaged
 *
 * A rewrite takes over its predecessor's place in line, so a page that is rewritten all the time still ages and still
 * gets its turn.
 */
import { pageOf } from '../../block/page.js';
import { maskBytes } from '../../block/sectors.js';
import type { SlotLists } from './slot-lists.js';
import { isDirty, NO_SLOT, SlotState, type SlotTable } from './slot-table.js';

export const LISTS_PER_VOLUME = 6;
const MAX_LISTED_LOST_PAGES = 4096;

export class DirtyPages {
  /** Held pages that became dirty since the last `age`, and before it. */
  readonly young: number;
  readonly old: number;
  /** Held pages of a sequential stream, which the policy does not know. */
  readonly stream: number;
  /** Queued pages that wait for a batch to fill, and those that do not. */
  private readonly queue: number;
  private readonly due: number;
  private readonly failed: number;

  /** Pages by `SlotState`. */
  private readonly counts = new Array<number>(SlotState.Superseded + 1).fill(0);
  total = 0;
  lostBytes = 0;
  /** Masks of lost sectors by page, for the first few thousand. */
  readonly lostPages = new Map<number, number>();

  constructor(
    private readonly slots: SlotTable,
    private readonly lists: SlotLists,
    volumeIndex: number,
  ) {
    const create = (number: number): number => lists.create(volumeIndex * LISTS_PER_VOLUME + number);
    [this.young, this.old, this.stream, this.queue, this.due, this.failed] = [0, 1, 2, 3, 4, 5].map(create);
  }

  count(state: number): number {
    return this.counts[state];
  }

  get hasDue(): boolean {
    return this.lists.first(this.due) !== NO_SLOT;
  }

  first(list: number): number {
    return this.lists.first(list);
  }

  /** Takes in a slot that now holds the newest version of its page, after `predecessor` if there was one. */
  add(slot: number, predecessor: number, list: number): void {
    const before = predecessor === NO_SLOT ? SlotState.Written : this.slots.state[predecessor];
    const inLine = before === SlotState.Held || before === SlotState.Queued || before === SlotState.Failed;
    if (inLine) this.lists.replace(predecessor, slot);
    else this.lists.append(list, slot);
    if (predecessor !== NO_SLOT) this.remove(predecessor);
    this.slots.state[slot] = inLine ? before : SlotState.Held;
    this.counts[this.slots.state[slot]]++;
    this.total++;
    if (this.slots.lost[slot] !== 0) this.noteLost(slot, 0, this.slots.lost[slot]);
  }

  /** Forgets a slot that is superseded or given up. */
  remove(slot: number): void {
    if (this.slots.lost[slot] !== 0) this.noteLost(slot, this.slots.lost[slot], 0);
    this.move(slot, SlotState.Superseded);
  }

  /** The slot's data failed its checksum. Unless the array has them, its sectors are lost. */
  condemn(slot: number): void {
    const { valid, lost, state } = this.slots;
    if (isDirty(state[slot])) {
      this.noteLost(slot, lost[slot], lost[slot] | valid[slot]);
      this.slots.setLost(slot, lost[slot] | valid[slot]);
    }
    valid[slot] = 0;
  }

  enqueue(slot: number): void {
    this.move(slot, SlotState.Queued, this.queue);
  }

  fail(slot: number): void {
    this.move(slot, SlotState.Failed, this.failed);
  }

  /** Makes up to `limit` failed pages due, those that failed longest ago first. */
  retry(limit: number): void {
    for (let moved = 0; moved < limit && this.first(this.failed) !== NO_SLOT; moved++) {
      this.move(this.first(this.failed), SlotState.Queued, this.due);
    }
  }

  makeQueueDue(): void {
    this.lists.splice(this.queue, this.due);
  }

  age(): void {
    this.lists.splice(this.young, this.old);
  }

  /** Takes queued pages off their lists, due ones first, and returns their keys in ascending order. */
  takeSweep(limit: number): Float64Array {
    const keys = new Float64Array(Math.min(limit, this.counts[SlotState.Queued]));
    for (let index = 0; index < keys.length; index++) {
      const slot = this.first(this.hasDue ? this.due : this.queue);
      this.lists.remove(slot);
      keys[index] = this.slots.keyOf(slot);
    }
    return keys.sort();
  }

  move(slot: number, state: number, list?: number): void {
    const before = this.slots.state[slot];
    if (isDirty(before)) {
      this.lists.remove(slot);
      this.counts[before]--;
      this.total--;
    }
    this.slots.state[slot] = state;
    if (!isDirty(state)) return;
    if (list !== undefined) this.lists.append(list, slot);
    this.counts[state]++;
    this.total++;
  }

  private noteLost(slot: number, before: number, after: number): void {
    const page = pageOf(this.slots.keyOf(slot));
    this.lostBytes += maskBytes(after) - maskBytes(before);
    this.lostPages.delete(page);
    if (after !== 0 && this.lostPages.size < MAX_LISTED_LOST_PAGES) this.lostPages.set(page, after);
  }
}
