import { SlotState, type SlotTable } from './slot-table.js';

const GROUP_SLOTS = 1024;

/**
 * Hands out free slots in ascending order, round and round. Writes that follow each other then share header pages and
 * lie side by side on the device, and wear spreads evenly.
 */
export class FreeSlots {
  count = 0;
  private readonly freeInGroup: Uint16Array;
  private cursor = 0;
  /** Slots that a read or write in flight is using, with how many. */
  private readonly pins = new Map<number, number>();
  private readonly freedWhilePinned = new Set<number>();
  /** Called whenever a slot has become free. */
  onFree: () => void = () => undefined;

  /** Starts from the table as recovery left it. */
  constructor(private readonly slots: SlotTable) {
    this.freeInGroup = new Uint16Array(Math.ceil(slots.count / GROUP_SLOTS));
    for (let slot = 0; slot < slots.count; slot++) if (slots.state[slot] === SlotState.Free) this.countFree(slot, 1);
  }

  /** There must be a free slot. */
  take(state: number): number {
    let slot = this.cursor;
    while (this.slots.state[slot] !== SlotState.Free) {
      const group = Math.floor(slot / GROUP_SLOTS);
      slot = this.freeInGroup[group] > 0 ? slot + 1 : (group + 1) * GROUP_SLOTS;
      if (slot >= this.slots.count) slot = 0;
    }
    this.cursor = slot;
    this.slots.state[slot] = state;
    this.countFree(slot, -1);
    return slot;
  }

  /** The slot's header must be durably empty. */
  give(slot: number): void {
    if (this.pins.size > 0 && this.pins.has(slot)) {
      this.slots.state[slot] = SlotState.Superseded;
      this.freedWhilePinned.add(slot);
      return;
    }
    this.slots.state[slot] = SlotState.Free;
    this.countFree(slot, 1);
    this.onFree();
  }

  /** Keeps the slot from being used again until `work` has ended. */
  pinDuring<T>(slot: number, work: Promise<T>): Promise<T> {
    this.pins.set(slot, (this.pins.get(slot) ?? 0) + 1);
    // `finally` would add two more promises to every read hit.
    return work.then(
      (value) => {
        this.unpin(slot);
        return value;
      },
      (error) => {
        this.unpin(slot);
        throw error;
      },
    );
  }

  private unpin(slot: number): void {
    const left = (this.pins.get(slot) ?? 1) - 1;
    if (left > 0) return void this.pins.set(slot, left);
    this.pins.delete(slot);
    if (this.freedWhilePinned.delete(slot)) this.give(slot);
  }

  private countFree(slot: number, change: number): void {
    this.freeInGroup[Math.floor(slot / GROUP_SLOTS)] += change;
    this.count += change;
  }
}
