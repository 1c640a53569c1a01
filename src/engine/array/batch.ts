/** One batch of write-back: runs of consecutive pages, several in flight, and one array flush at the end. */
import { asBlockError, type BlockError } from '../../base/errors.js';
import { type ArrayGeometry, stripeBytes, stripeEndAfter } from '../../block/geometry.js';
import { PAGE_BYTES, pageAt } from '../../block/page.js';
import type { ArrayPort } from './array-port.js';
import type { Cache } from '../memory/placement.js';
import { part } from '../../linux/scratch.js';
import { ALL_SECTORS, eachStretch } from '../../block/sectors.js';
import { NO_SLOT, SlotState } from '../../store/space/slot-table.js';
import { allDone } from '../../base/steps.js';
import { MAX_BATCH_PAGES } from '../tuning.js';
import type { Volume } from '../volumes/volume.js';
import { DamagedSlot } from '../../store/pages/slot-store.js';

const MAX_RUNS_IN_FLIGHT = 64;
const MAX_PAGES_IN_FLIGHT = 4096;
/** Hosts time out, so no more runs are started after this long. */
const BATCH_TIME_MS = 1000;
/** A write ends at the first stripe boundary past the one size, and is never longer than the other. */
const USUAL_RUN_BYTES = 2 ** 20;
const MAX_RUN_BYTES = 8 * 2 ** 20;

interface Run {
  readonly firstKey: number;
  readonly bytes: Uint8Array;
  /** By page, the sectors to write. */
  readonly masks: Uint8Array;
}

export interface BatchOutcome {
  /** How many of the keys it dealt with. */
  readonly taken: number;
  readonly writtenPages: number;
  readonly error: BlockError | undefined;
}

export class Batch {
  private readonly failedKeys = new Set<number>();
  private error: BlockError | undefined;

  constructor(
    private readonly cache: Cache,
    private readonly volume: Volume,
    private readonly array: ArrayPort,
    private readonly watcher: { isStopped(): boolean; progressed(): void },
  ) {}

  /** Writes a first part of `keys`, which ascend and are all queued. Never rejects. */
  async write(keys: Float64Array): Promise<BatchOutcome> {
    const { clock } = this.cache;
    const { epoch } = this.array;
    const endMs = clock.nowMs() + BATCH_TIME_MS;
    const hasTime = (): boolean => taken < MAX_BATCH_PAGES && clock.nowMs() < endMs && !this.watcher.isStopped();
    let [taken, runs, pages] = [0, 0, 0];
    await new Promise<void>((resolve) => {
      const startRuns = (): void => {
        while (taken < keys.length && runs < MAX_RUNS_IN_FLIGHT && pages < MAX_PAGES_IN_FLIGHT && hasTime()) {
          const length = this.runLength(keys, taken);
          const writing = this.writeRun(keys[taken], length);
          [taken, runs, pages] = [taken + length, runs + 1, pages + length];
          void writing.then(() => {
            [runs, pages] = [runs - 1, pages - length];
            startRuns();
          });
        }
        if (runs === 0) resolve();
      };
      startRuns();
    });

    const done = keys.subarray(0, taken);
    if (this.failedKeys.size < taken && !this.watcher.isStopped()) {
      await this.array.flushSince(epoch).catch((error) => done.forEach((key) => this.fail(key, error)));
    }
    if (!this.watcher.isStopped()) done.forEach((key) => this.conclude(key));
    return { taken, writtenPages: taken - this.failedKeys.size, error: this.error };
  }

  private runLength(keys: Float64Array, first: number): number {
    const page = keys[first] - this.volume.firstKey;
    const limit = Math.max(1, pageAt(runEnd(this.array.backing.info.geometry, page * PAGE_BYTES)) - page);
    let length = 1;
    while (length < limit && keys[first + length] === keys[first] + length) length++;
    return length;
  }

  private async writeRun(firstKey: number, length: number): Promise<void> {
    const { buffer, scratch } = this.cache;
    const run: Run = { firstKey, bytes: scratch.take(length), masks: new Uint8Array(length) };
    const readings: Promise<void>[] = [];
    for (let index = 0; index < length; index++) {
      const slot = buffer.slots.find(firstKey + index);
      this.volume.dirty.move(slot, SlotState.Writing);
      run.masks[index] = buffer.slots.valid[slot];
      if (run.masks[index] === 0) continue;
      const reading = buffer.read(slot, part(run.bytes, index * PAGE_BYTES, (index + 1) * PAGE_BYTES));
      const leaveOut = (error: unknown): void => {
        run.masks[index] = 0;
        // A damaged slot is marked as such, unless it was replaced first; then its successor needs a turn.
        if (!(error instanceof DamagedSlot) || buffer.slots.state[slot] !== SlotState.Writing) {
          this.fail(firstKey + index, error);
        }
      };
      if (reading) readings.push(reading.catch(leaveOut));
    }
    if (readings.length > 0) await Promise.all(readings);
    await this.writePages(run, 0, length);
    scratch.give(run.bytes);
  }

  /** After a failure it tries each half, so that one bad sector keeps only its own page back. */
  private async writePages(run: Run, from: number, to: number): Promise<void> {
    if (this.watcher.isStopped()) return;
    const runStart = (run.firstKey - this.volume.firstKey) * PAGE_BYTES;
    try {
      const writes = validStretches(run.masks, from, to).map(([start, end]) =>
        this.array.write(runStart + start, end - start, part(run.bytes, start, end)),
      );
      await allDone(writes);
      this.watcher.progressed();
    } catch (error) {
      if (to - from === 1) return this.fail(run.firstKey + from, error);
      const middle = Math.floor((from + to) / 2);
      await this.writePages(run, from, middle);
      await this.writePages(run, middle, to);
    }
  }

  private fail(key: number, error: unknown): void {
    this.failedKeys.add(key);
    this.error = asBlockError(error);
  }

  /** A page that was rewritten meanwhile has a new slot, which is not `Writing` and stays dirty: the fifth rule. */
  private conclude(key: number): void {
    const { slots, committer } = this.cache.buffer;
    const { dirty } = this.volume;
    const slot = slots.find(key);
    if (slot === NO_SLOT) return;
    if (this.failedKeys.has(key)) return dirty.fail(slot);
    if (slots.state[slot] !== SlotState.Writing) return;
    if (slots.lost[slot] !== 0) return dirty.move(slot, SlotState.Damaged);
    dirty.move(slot, SlotState.Written);
    committer.retireWritten(slot);
  }
}

function runEnd(geometry: ArrayGeometry | undefined, offsetBytes: number): number {
  if (!geometry) return offsetBytes + USUAL_RUN_BYTES;
  const boundary = stripeEndAfter(geometry, offsetBytes + Math.max(0, USUAL_RUN_BYTES - stripeBytes(geometry)));
  return Math.min(boundary, offsetBytes + MAX_RUN_BYTES);
}

/** Byte ranges within a run, joined across pages. */
function validStretches(masks: Uint8Array, from: number, to: number): [number, number][] {
  const stretches: [number, number][] = [];
  const add = (start: number, end: number): void => {
    const last = stretches.at(-1);
    if (last?.[1] === start) last[1] = end;
    else stretches.push([start, end]);
  };
  for (let index = from; index < to; index++) {
    const at = index * PAGE_BYTES;
    if (masks[index] === ALL_SECTORS) add(at, at + PAGE_BYTES);
    else eachStretch(masks[index], (start, end) => add(at + start, at + end));
  }
  return stretches;
}
