/** One batch of write-back: runs of consecutive pages, several in flight, and one array flush at the end. */
import type { Clock } from '../../base/clock.js';
import { asBlockError, type BlockError } from '../../base/errors.js';
import { allDone } from '../../base/steps.js';
import { type ArrayGeometry, stripeBytes, stripeEndAfter } from '../../block/geometry.js';
import { PAGE_BYTES, pageAt } from '../../block/page.js';
import { ALL_SECTORS, eachStretch } from '../../block/sectors.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import { MAX_BATCH_PAGES } from '../../policy/requests/batching.js';
import type { StoreVolume } from '../../store/store.js';
import type { ArrayPort } from './array-port.js';
import type { Pace } from './pace.js';

const MAX_PAGES_IN_FLIGHT = 4096;
/** Room is freed only at a batch's end, and hosts time out, so no more runs are started after this long. */
export const BATCH_TIME_MS = 1000;
/** A write ends at the first stripe boundary past the one size, and is never longer than the other. */
const USUAL_RUN_BYTES = 2 ** 20;
const MAX_RUN_BYTES = 8 * 2 ** 20;

export interface BatchParts {
  readonly pages: StoreVolume;
  readonly array: ArrayPort;
  readonly pace: Pace;
  readonly scratch: Scratch;
  readonly clock: Clock;
}

export interface BatchWatcher {
  isStopped(): boolean;
  progressed(pages: number): void;
}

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
    private readonly parts: BatchParts,
    private readonly watcher: BatchWatcher,
  ) {}

  /** Writes a first part of `keys`, which ascend and were all taken from the queue. Never rejects. */
  async write(keys: Float64Array): Promise<BatchOutcome> {
    const { clock, array, pace } = this.parts;
    const { epoch } = array;
    const endMs = clock.nowMs() + BATCH_TIME_MS;
    const hasTime = (): boolean => taken < MAX_BATCH_PAGES && clock.nowMs() < endMs && !this.watcher.isStopped();
    let [taken, groups, pages] = [0, 0, 0];
    await new Promise<void>((resolve) => {
      const startGroups = (): void => {
        while (taken < keys.length && groups < pace.depth() && pages < MAX_PAGES_IN_FLIGHT && hasTime()) {
          const { length, writing } = this.startGroup(keys, taken);
          [taken, groups, pages] = [taken + length, groups + 1, pages + length];
          void writing.then(() => {
            [groups, pages] = [groups - 1, pages - length];
            startGroups();
          });
        }
        if (groups === 0) resolve();
      };
      startGroups();
    });
    const done = keys.subarray(0, taken);
    if (this.failedKeys.size < taken && !this.watcher.isStopped()) {
      await this.flushArray(epoch).catch((error) => done.forEach((key) => this.fail(key, error)));
    }
    if (!this.watcher.isStopped()) {
      for (const key of done) this.parts.pages.finishWriteBack(key, !this.failedKeys.has(key));
    }
    return { taken, writtenPages: taken - this.failedKeys.size, error: this.error };
  }

  private flushArray(epoch: number): Promise<void> {
    return this.parts.array.flushSince(epoch);
  }

  /**
   * Starts the run at `keys[first]`, and on an array the other runs of its stripe. Those share rows of parity and lie
   * under the same heads, so together they cost the members little more than one does, and apart each costs a rotation.
   */
  private startGroup(keys: Float64Array, first: number): { length: number; writing: Promise<unknown> } {
    const { geometry } = this.parts.array.info;
    const page = keys[first] - this.parts.pages.firstKey;
    const endKey = keys[first] + Math.max(1, pageAt(runEnd(geometry, page * PAGE_BYTES)) - page);
    const runs = [];
    let next = first;
    do {
      const start = next++;
      while (keys[next] === keys[next - 1] + 1 && keys[next] < endKey) next++;
      runs.push(this.writeRun(keys[start], next - start));
    } while (geometry && keys[next] < endKey);
    return { length: next - first, writing: Promise.all(runs) };
  }

  private async writeRun(firstKey: number, length: number): Promise<void> {
    const { pages, scratch } = this.parts;
    const bytes = scratch.take(length);
    const { masks, failures } = await pages.beginWriteBack(firstKey, slice(bytes, 0, length * PAGE_BYTES));
    for (const [key, error] of failures) this.fail(key, error);
    await this.writePages({ firstKey, bytes, masks }, 0, length);
    scratch.give(bytes);
  }

  /** After a failure it tries each half, so that one bad sector keeps only its own page back. */
  private async writePages(run: Run, from: number, to: number): Promise<void> {
    if (this.watcher.isStopped()) return;
    const runStart = (run.firstKey - this.parts.pages.firstKey) * PAGE_BYTES;
    try {
      const writes = validStretches(run.masks, from, to).map(([start, end]) =>
        this.parts.array.write(runStart + start, end - start, slice(run.bytes, start, end)),
      );
      await allDone(writes);
      this.watcher.progressed(to - from);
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
