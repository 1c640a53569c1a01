/** Slots that no longer hold dirty data wait here until the record that says so is safe: the rule "reuse when safe". */
import { type Clock, inTurns } from '../../base/clock.js';
import type { Journal } from '../journal/journal.js';

const SLOTS_PER_TURN = 4096;

export class Retirement {
  /** Slots that wait, or are being released. */
  count = 0;
  private readonly slots: number[] = [];
  private readonly positions: number[] = [];

  /** `release` gets each slot in which no recovery can find dirty data any more. */
  constructor(
    private readonly journal: Journal,
    private readonly clock: Clock,
    private readonly batchPages: () => number,
    private readonly release: (slot: number) => void,
  ) {}

  /** Call it after the record. Short of a batch, slots wait for a round that something else starts. */
  add(slot: number): void {
    this.slots.push(slot);
    this.positions.push(this.journal.head);
    this.count++;
    if (this.slots.length >= this.batchPages()) this.journal.secureSoon();
  }

  releaseSafe(): Promise<void> {
    const waiting = this.positions.findIndex((position) => !this.isSafe(position));
    const slots = this.slots.splice(0, waiting < 0 ? Infinity : waiting);
    this.positions.splice(0, slots.length);
    return inTurns(this.clock, slots.length, SLOTS_PER_TURN, (index) => {
      this.count--;
      this.release(slots[index]);
    });
  }

  private isSafe(position: number): boolean {
    return position <= this.journal.safe;
  }
}
