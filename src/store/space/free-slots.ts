import { SlotState, type SlotTable } from './slot-table.js';

const GROUP_SLOTS = 1024;

/**
 * Hands out free slots in ascending order, round and round. Writes that follow each other then share header pages and
 * lie side by side on the device, and wear spreads evenly.
 */
export class FreeSlots {
  /** Free slots below the fence. */
  count = 0;
  /** Slots from here on belong to a segment store as they become free, and are not handed out. */
  limit: number;
  private readonly freeInGroup: Uint16Array;
  private cursor = 0;
  /** Slots that a read or write in flight is using, with how many. */
  private readonly pins = new Map<number, number>();

  /** Starts from the table as recovery left it. `onFree` is called whenever a slot has become free. */
  constructor(
    private readonly slots: SlotTable,
    private readonly onFree: () => void,
  ) {
    this.limit = slots.count;
    this.freeInGroup = new Uint16Array(Math.ceil(slots.count / GROUP_SLOTS));
    for (let slot = 0; slot < slots.count; slot++) if (slots.stateOf(slot) === SlotState.Free) this.countFree(slot, 1);
  }

  /** There must be a free slot. */
  take(state: SlotState): number {
    let slot = this.cursor;
    while (this.slots.stateOf(slot) !== SlotState.Free) {
      const group = Math.floor(slot / GROUP_SLOTS);
      slot = this.freeInGroup[group] > 0 ? slot + 1 : (group + 1) * GROUP_SLOTS;
      if (slot >= this.limit) slot = 0;
    }
    this.cursor = slot;
    this.slots.move(slot, state);
    this.countFree(slot, -1);
    return slot;
  }

  /** The slot's header must be durably empty. */
  give(slot: number): void {
    if (this.pins.size > 0 && this.pins.has(slot)) return this.slots.move(slot, SlotState.Pinned);
    this.slots.move(slot, SlotState.Free);
    this.countFree(slot, 1);
    this.onFree();
  }

  /** False if a fence stands already, or fewer than `keepFree` free slots would be left. */
  fence(limit: number, keepFree: number): boolean {
    if (this.limit < this.slots.count || this.freeBelow(limit) < keepFree) return false;
    this.moveLimit(limit);
    return true;
  }

  unfence(): void {
    this.moveLimit(this.slots.count);
    this.onFree();
  }

  /** Keeps `count` slots from being used again until `unpin`. */
  pin(firstSlot: number, count: number): void {
    for (let slot = firstSlot; slot < firstSlot + count; slot++) this.pins.set(slot, (this.pins.get(slot) ?? 0) + 1);
  }

  unpin(firstSlot: number, count: number): void {
    for (let slot = firstSlot; slot < firstSlot + count; slot++) {
      const left = (this.pins.get(slot) ?? 1) - 1;
      if (left > 0) {
        this.pins.set(slot, left);
      } else {
        this.pins.delete(slot);
        if (this.slots.stateOf(slot) === SlotState.Pinned) this.give(slot);
      }
    }
  }

  private moveLimit(limit: number): void {
    this.limit = limit;
    this.count = this.freeBelow(limit);
    if (this.cursor >= limit) this.cursor = 0;
  }

  private freeBelow(limit: number): number {
    const groups = Math.floor(limit / GROUP_SLOTS);
    let free = 0;
    for (let group = 0; group < groups; group++) free += this.freeInGroup[group];
    for (let slot = groups * GROUP_SLOTS; slot < limit; slot++) if (this.slots.stateOf(slot) === SlotState.Free) free++;
    return free;
  }

  private countFree(slot: number, change: number): void {
    this.freeInGroup[Math.floor(slot / GROUP_SLOTS)] += change;
    if (slot < this.limit) this.count += change;
  }
}
