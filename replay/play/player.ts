import type { BlockDevice } from '../../src/block/block-device.js';
import type { Completion } from '../../src/base/steps.js';
import type { Clock } from '../../src/base/clock.js';
import { HibachiError, messageOf } from '../../src/base/errors.js';
import { RangeLock } from '../../src/base/range-lock.js';
import { SECTOR_BYTES } from '../../src/block/sectors.js';
import { FLUSH, KIND_NAMES, READ, TRIM, WRITE, type RequestKind } from '../trace/trace.js';
import { Durations } from './durations.js';
import { Lanes, type Lane } from './lanes.js';
import type { PlacedTrace } from './placement.js';
import type { Schedule } from './schedule.js';
import { PREFILL_GENERATION, SECTOR_WORDS, stampSector } from './stamp.js';
import { MAX_GENERATION, type Verifier } from './verifier.js';

type Ranges = Iterable<readonly [offsetBytes: number, lengthBytes: number]>;

/**
 * Sends requests to the target, up to `depth` at once. Those that overlap go one at a time and in the trace's order, so
 * the target ends up the same at any depth, and a read has exactly one right answer.
 */
export class Player {
  /** By kind. */
  readonly latencies = KIND_NAMES.map(() => new Durations());
  readonly bytes = KIND_NAMES.map(() => 0);
  readonly lateness = new Durations();
  private readonly lanes: Lanes;
  private readonly lock = new RangeLock();
  private generation = 0;

  constructor(
    private readonly target: BlockDevice,
    depth: number,
    private readonly clock: Clock,
    private readonly seed: number,
    private readonly verifier: Verifier | undefined,
  ) {
    this.lanes = new Lanes(depth);
  }

  async play(trace: PlacedTrace, schedule: Schedule | undefined, onStarted: (requests: number) => void): Promise<void> {
    let started = 0;
    try {
      for await (const { count, kinds, offsetsBytes, lengthsBytes, timesUs } of trace.batches()) {
        for (let index = 0; index < count; index++) {
          const [kind, offsetBytes, lengthBytes] = [
            kinds[index] as RequestKind,
            offsetsBytes[index],
            lengthsBytes[index],
          ];
          const dueMs = schedule?.next(timesUs[index]);
          await schedule?.waitUntilDue(() => this.lanes.start(async () => onStarted(started)));
          // A flush covers only writes that have been answered.
          if (kind === FLUSH) await this.lanes.finish();
          const generation = kind === WRITE ? (this.generation = (this.generation % MAX_GENERATION) + 1) : 0;
          await this.lanes.start((lane) => this.request(lane, kind, offsetBytes, lengthBytes, generation, dueMs));
          onStarted(++started);
        }
      }
    } finally {
      await this.lanes.finish();
    }
  }

  /** Reads or prefills ranges that do not overlap, outside the measurements. Returns their size. */
  async sweep(
    kind: typeof READ | typeof WRITE,
    ranges: Ranges,
    prefillSeed: number,
    onStarted: (bytes: number) => void,
  ): Promise<number> {
    let bytes = 0;
    for (const [offsetBytes, lengthBytes] of ranges) {
      await this.lanes.start(async (lane) => {
        await this.send(lane, kind, offsetBytes, lengthBytes, PREFILL_GENERATION, prefillSeed);
      });
      onStarted((bytes += lengthBytes));
    }
    await this.lanes.finish();
    return bytes;
  }

  /** Returns the milliseconds that it took. */
  flush(): Promise<number> {
    return this.timed(FLUSH, 0, 0, () => this.target.flush());
  }

  private async request(
    lane: Lane,
    kind: RequestKind,
    offsetBytes: number,
    lengthBytes: number,
    generation: number,
    dueMs: number | undefined,
  ): Promise<void> {
    const claim = this.lock.claim(offsetBytes, offsetBytes + lengthBytes);
    try {
      if (claim.granted) await claim.granted;
      if (dueMs !== undefined) this.lateness.record(this.clock.nowMs() - dueMs);
      this.latencies[kind].record(await this.send(lane, kind, offsetBytes, lengthBytes, generation, this.seed));
      this.bytes[kind] += lengthBytes;
    } finally {
      claim.release();
    }
  }

  /** Returns the milliseconds that the target took, which leave out making and checking the data. */
  private async send(
    lane: Lane,
    kind: RequestKind,
    offsetBytes: number,
    lengthBytes: number,
    generation: number,
    seed: number,
  ): Promise<number> {
    const { target, verifier } = this;
    if (kind === FLUSH) return this.flush();
    if (kind === TRIM) {
      verifier?.trimmed(offsetBytes, lengthBytes);
      return this.timed(kind, offsetBytes, lengthBytes, () => target.trim(offsetBytes, lengthBytes));
    }
    const data = lane.bytes(lengthBytes);
    if (kind === WRITE) {
      for (let sector = 0; sector < lengthBytes / SECTOR_BYTES; sector++) {
        stampSector(lane.words, sector * SECTOR_WORDS, offsetBytes + sector * SECTOR_BYTES, generation, seed);
      }
      verifier?.wrote(offsetBytes, lengthBytes, generation);
      return this.timed(kind, offsetBytes, lengthBytes, () => target.write(offsetBytes, data));
    }
    // Or a read that brought nothing could pass on what the lane last wrote.
    if (verifier) data.fill(0);
    const ms = await this.timed(kind, offsetBytes, lengthBytes, () => target.read(offsetBytes, data));
    verifier?.check(offsetBytes, lengthBytes, lane.words);
    return ms;
  }

  private async timed(
    kind: RequestKind,
    offsetBytes: number,
    lengthBytes: number,
    call: () => Completion,
  ): Promise<number> {
    const startMs = this.clock.nowMs();
    try {
      const completion = call();
      if (completion) await completion;
      return this.clock.nowMs() - startMs;
    } catch (error) {
      const range = kind === FLUSH ? '' : ` of ${lengthBytes} bytes at offset ${offsetBytes}`;
      throw new HibachiError(`the target failed a ${KIND_NAMES[kind]}${range}: ${messageOf(error)}`, { cause: error });
    }
  }
}
