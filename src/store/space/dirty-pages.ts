/**
 * One volume's dirty pages, by what is to happen to them next.
 *
 *   held (young, old) → queued (queue, due, a sweep) → writing → written, failed or damaged
 *
 * A rewrite takes over its predecessor's place in line, so a page that is rewritten all the time still ages and still
 * gets its turn.
 */
import { pageOf } from '../../block/page.js';
import { maskBytes } from '../../block/sectors.js';
import { MAX_VOLUMES } from '../contract/catalog.js';
import { grown, isDirty, NO_SLOT, SlotState, type SlotTable, STATE_COUNT } from './slot-table.js';

const LISTS_PER_VOLUME = 5;
/** Lists have the numbers below `NO_SLOT`, and their nodes come before those of the slots. */
const FIRST_SLOT_NODE = MAX_VOLUMES * LISTS_PER_VOLUME + 1;
const MAX_LISTED_LOST_PAGES = 4096;

export class DirtyPages {
  /** Held pages that became dirty since the last `age`, and before it. */
  readonly young: number;
  readonly old: number;
  /** Queued pages that wait for a batch to fill, and those that do not. */
  private readonly queue: number;
  private readonly due: number;
  private readonly failed: number;

  /** Pages by `SlotState`. */
  private readonly counts = new Array<number>(STATE_COUNT).fill(0);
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
    [this.young, this.old, this.queue, this.due, this.failed] = [0, 1, 2, 3, 4].map(create);
  }

  count(state: SlotState): number {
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
    const before = predecessor === NO_SLOT ? SlotState.Free : this.slots.stateOf(predecessor);
    const inLine = before === SlotState.Held || before === SlotState.Queued || before === SlotState.Failed;
    if (inLine) this.lists.replace(predecessor, slot);
    else this.lists.append(list, slot);
    if (predecessor !== NO_SLOT) this.remove(predecessor);
    this.slots.move(slot, inLine ? before : SlotState.Held);
    this.counts[this.slots.stateOf(slot)]++;
    this.total++;
    if (this.slots.lost[slot] !== 0) this.noteLost(slot, 0, this.slots.lost[slot]);
  }

  /** Forgets a slot that is superseded or given up. */
  remove(slot: number): void {
    if (this.slots.lost[slot] !== 0) this.noteLost(slot, this.slots.lost[slot], 0);
    this.move(slot, SlotState.Superseded);
  }

  /** The slot's data failed its checksum. Unless the array has them, its sectors are lost. */
  markDamaged(slot: number): void {
    const { valid, lost } = this.slots;
    if (isDirty(this.slots.stateOf(slot))) {
      this.noteLost(slot, lost[slot], lost[slot] | valid[slot]);
      this.slots.setLost(slot, lost[slot] | valid[slot]);
      this.slots.doubted[slot] = valid[slot];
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

  /** For a page that was taken from the queue too early. */
  makeDue(slot: number): void {
    this.lists.remove(slot);
    this.lists.append(this.due, slot);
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

  move(slot: number, state: SlotState, list?: number): void {
    const before = this.slots.stateOf(slot);
    if (isDirty(before)) {
      this.lists.remove(slot);
      this.counts[before]--;
      this.total--;
    }
    this.slots.move(slot, state);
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

/**
 * Circular lists of slots in two typed arrays. A list is named by its own node. A slot is
 * on one list at most, and can leave it, or hand its place to another, without knowing which.
 */
export class SlotLists {
  private forward: Int32Array;
  private backward: Int32Array;

  constructor(slotCount: number) {
    this.forward = new Int32Array(FIRST_SLOT_NODE + slotCount);
    this.backward = new Int32Array(FIRST_SLOT_NODE + slotCount);
  }

  grow(slotCount: number): void {
    this.forward = grown(this.forward, FIRST_SLOT_NODE + slotCount);
    this.backward = grown(this.backward, FIRST_SLOT_NODE + slotCount);
  }

  /** Starts the list with this number as empty, and returns its name. */
  create(number: number): number {
    const list = NO_SLOT - 1 - number;
    this.link(list, list);
    return list;
  }

  first(list: number): number {
    return this.next(list) === list ? NO_SLOT : this.next(list);
  }

  append(list: number, slot: number): void {
    this.link(this.previous(list), slot);
    this.link(slot, list);
  }

  /** Harmless for a slot that was removed already. */
  remove(slot: number): void {
    this.link(this.previous(slot), this.next(slot));
    this.link(slot, slot);
  }

  /** `successor` takes the place of `slot`, or is on no list if that was on none. */
  replace(slot: number, successor: number): void {
    this.append(slot, successor);
    this.remove(slot);
  }

  /** Moves all of `from` to the end of `to`. */
  splice(from: number, to: number): void {
    if (this.next(from) === from) return;
    this.link(this.previous(to), this.next(from));
    this.link(this.previous(from), to);
    this.link(from, from);
  }

  private next(node: number): number {
    return this.forward[FIRST_SLOT_NODE + node];
  }

  private previous(node: number): number {
    return this.backward[FIRST_SLOT_NODE + node];
  }

  private link(before: number, after: number): void {
    this.forward[FIRST_SLOT_NODE + before] = after;
    this.backward[FIRST_SLOT_NODE + after] = before;
  }
}
