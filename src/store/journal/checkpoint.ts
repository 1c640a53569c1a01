/**
 * The checkpoint rolls through the journal. Each step restates what the next few slots hold, so the journal before the
 * last whole lap of the slots is not needed. Steps keep such a pace that a lap and one more step always fit the ring.
 * So a record never waits for room in DRAM, and the tail can always move on.
 */
import { BLOCK_BYTES, type RecordWriter, UNIT_BYTES } from './records.js';

/** With its head and the end of its step, this many pages fill a block. */
export const SLOTS_PER_BLOCK = 30;
const MAX_BLOCKS_PER_STEP = 32;
const MIN_STEPS = 8;
/** The most that one change of the index adds to the journal, padding included. */
const MAX_CHANGE_BYTES = 3 * UNIT_BYTES;
const MIN_BYTES_PER_STEP = 256;
const ZERO_RANGE_BYTES = 3 * UNIT_BYTES;

/** The index, as a checkpoint sees it. */
export interface Restatable {
  readonly slotCount: number;
  readonly usedSlots: number;
  restateSlots(first: number, end: number): void;
  restateZeroes(): void;
}

/** The end of a step. */
export interface Milestone {
  readonly position: number;
  readonly lap: number;
  readonly nextSlot: number;
}

export function blocksPerStep(slotCount: number): number {
  return Math.max(1, Math.min(MAX_BLOCKS_PER_STEP, Math.floor(slotCount / SLOTS_PER_BLOCK / MIN_STEPS)));
}

/** How many ranges of zeroes the journal of a cache has room for. */
export function maxZeroRanges(slotCount: number): number {
  return Math.max(4, Math.min(2048, Math.floor(slotCount / 64)));
}

/** The ends of the steps from the tail on. A replay notes the same ones as the run that wrote them. */
export class Milestones {
  private readonly list: Milestone[];

  constructor(tail: number, tailSlot: number) {
    this.list = [{ position: tail, lap: 0, nextSlot: tailSlot }];
  }

  get last(): Milestone {
    return this.list[this.list.length - 1];
  }

  add(position: number, nextSlot: number): void {
    const { last } = this;
    this.list.push({ position, lap: last.lap + Number(nextSlot <= last.nextSlot), nextSlot });
  }

  lastUpTo(position: number): Milestone {
    return this.list.findLast((milestone) => milestone.position <= position)!;
  }

  /** The latest one that a whole lap follows before `mark`. Earlier ones are forgotten. */
  tailFor(mark: number): Milestone {
    const { list } = this;
    const end = this.lastUpTo(mark);
    let tail = 0;
    while (tail + 1 < list.length && isLapBefore(list[tail + 1], end)) tail++;
    list.splice(0, tail);
    return list[0];
  }
}

export function isLapBefore(start: Milestone, end: Milestone): boolean {
  return end.lap > start.lap + 1 || (end.lap > start.lap && end.nextSlot >= start.nextSlot);
}

export class Checkpoint {
  private stepSlots = 0;
  private steps = 0;
  /** Of other records, between two steps. */
  private maxBytesPerStep = 0;
  private dueAt = 0;

  constructor(
    private readonly records: RecordWriter,
    readonly milestones: Milestones,
    private readonly index: Restatable,
    ringBytes: number,
  ) {
    this.plan(ringBytes);
  }

  /** Call it again when the slots and the rings have grown. */
  plan(ringBytes: number): void {
    const { slotCount } = this.index;
    const blocks = blocksPerStep(slotCount);
    this.stepSlots = blocks * SLOTS_PER_BLOCK;
    this.steps = Math.ceil(slotCount / this.stepSlots);
    const slots = slotCount + Math.min(slotCount, this.stepSlots);
    const headUnits = (this.steps + 1) * (blocks + 3);
    const restatedBytes = (slots + headUnits) * UNIT_BYTES + 2 * maxZeroRanges(slotCount) * ZERO_RANGE_BYTES;
    // Half of the rest stays free, so that the journal goes on while the tail moves.
    const spareBytes = (ringBytes - BLOCK_BYTES - restatedBytes) / 2;
    this.maxBytesPerStep = spareBytes / (this.steps + 1) - MAX_CHANGE_BYTES;
    this.planNextStep();
  }

  /** Call it after each change of the index, once both the change and its record are complete. */
  keepPace(): void {
    if (this.records.head > this.dueAt) this.step();
  }

  step(): void {
    const { records, index, milestones } = this;
    const first = milestones.last.nextSlot;
    const end = Math.min(index.slotCount, first + this.stepSlots);
    if (first === 0) index.restateZeroes();
    index.restateSlots(first, end);
    records.step(end % index.slotCount);
    milestones.add(records.head, end % index.slotCount);
    this.planNextStep();
  }

  /** About how much of the journal a lap takes now. */
  get lapBytes(): number {
    return this.steps * (this.bytesPerStep + 3 * UNIT_BYTES) + 2 * UNIT_BYTES * this.index.usedSlots;
  }

  /** As much as a step restates on average, so that a start reads in proportion to what is cached. */
  private get bytesPerStep(): number {
    const usualBytes = (UNIT_BYTES * this.index.usedSlots) / this.steps;
    return Math.max(0, Math.min(this.maxBytesPerStep, Math.max(MIN_BYTES_PER_STEP, usualBytes)));
  }

  private planNextStep(): void {
    this.dueAt = this.milestones.last.position + this.bytesPerStep;
  }
}
