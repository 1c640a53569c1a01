/**
 * The array model with real delays. Each member serves one request at a time, and a request is answered once the
 * members that it needs have served it. There is no write cache, so a flush has nothing to do. Writes that wait
 * together are sorted and served as one batch, as md and a disk's elevator would serve them.
 */
import { SYSTEM_CLOCK, type Clock } from '../../src/base/clock.js';
import type { Completion } from '../../src/base/steps.js';
import type { BlockDevice, DeviceInfo, Extent } from '../../src/block/block-device.js';
import type { ArrayGeometry } from '../../src/block/geometry.js';
import { pageAfter, pageAt } from '../../src/block/page.js';
import { MAX_BATCH_PAGES } from '../../src/policy/requests/batching.js';
import { ArrayModel, type ArrayCost } from '../model/array-model.js';
import type { DiskTiming } from '../model/disk-timing.js';
import { WriteBatcher } from '../model/write-batcher.js';

export class EmulatedArray implements BlockDevice {
  readonly info: DeviceInfo;
  private readonly model: ArrayModel;
  private readonly batcher: WriteBatcher;
  /** For each member, when it will have served all that it has been given, and its busy time until then. */
  private readonly freeAtMs: Float64Array;
  private readonly chargedMs: Float64Array;
  /** The writes of the next batch. */
  private waiting: { firstPage: number; pages: number; answer: () => void }[] = [];
  private isWriting = false;

  /** `contents` holds the data, and should take no time of its own. */
  constructor(
    private readonly contents: BlockDevice,
    geometry: ArrayGeometry,
    timing?: DiskTiming,
    private readonly clock: Clock = SYSTEM_CLOCK,
  ) {
    this.info = { ...contents.info, geometry };
    this.model = new ArrayModel(geometry, timing);
    this.batcher = new WriteBatcher(MAX_BATCH_PAGES, (...batch) => this.model.writeBatch(...batch));
    this.freeAtMs = new Float64Array(this.model.memberBusyMs.length);
    this.chargedMs = new Float64Array(this.model.memberBusyMs.length);
  }

  /** Of all that it has been asked so far. */
  get cost(): Readonly<ArrayCost> {
    return this.model.cost;
  }

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    await this.contents.read(offsetBytes, into);
    if (into.length === 0) return;
    this.model.read(pageAt(offsetBytes), pageAfter(offsetBytes + into.length) - pageAt(offsetBytes));
    await this.served();
  }

  async write(offsetBytes: number, data: Uint8Array): Promise<void> {
    await this.contents.write(offsetBytes, data);
    await this.written(offsetBytes, data.length);
  }

  async writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    await this.contents.writeZeroes(offsetBytes, lengthBytes);
    await this.written(offsetBytes, lengthBytes);
  }

  trim(offsetBytes: number, lengthBytes: number): Completion {
    return this.contents.trim(offsetBytes, lengthBytes);
  }

  flush(): Completion {
    return this.contents.flush();
  }

  extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return this.contents.extents(offsetBytes, lengthBytes);
  }

  private written(offsetBytes: number, lengthBytes: number): Completion {
    if (lengthBytes === 0) return;
    const firstPage = pageAt(offsetBytes);
    return new Promise((answer) => {
      this.waiting.push({ firstPage, pages: pageAfter(offsetBytes + lengthBytes) - firstPage, answer });
      if (!this.isWriting) this.startBatchSoon();
    });
  }

  /** Writes that were sent together arrive within a turn of the event loop. */
  private startBatchSoon(): void {
    this.isWriting = true;
    this.clock.after(0, () => void this.writeBatch());
  }

  private async writeBatch(): Promise<void> {
    const batch = this.waiting;
    this.waiting = [];
    for (const { firstPage, pages } of batch) this.batcher.add(firstPage, pages);
    this.batcher.flush();
    await this.served();
    for (const { answer } of batch) answer();
    if (this.waiting.length > 0) this.startBatchSoon();
    else this.isWriting = false;
  }

  /**
   * Queues at each member what the model has just charged it, and waits for the last of them. Timers count in whole
   * milliseconds, so an answer may come up to one early. The member stays busy for that rest, so errors do not add up.
   */
  private served(): Completion {
    const { freeAtMs, chargedMs, clock } = this;
    const nowMs = clock.nowMs();
    let endMs = nowMs;
    this.model.memberBusyMs.forEach((busyMs, member) => {
      if (busyMs === chargedMs[member]) return;
      freeAtMs[member] = Math.max(freeAtMs[member], nowMs) + busyMs - chargedMs[member];
      chargedMs[member] = busyMs;
      endMs = Math.max(endMs, freeAtMs[member]);
    });
    return new Promise((resolve) => clock.after(Math.floor(endMs - nowMs), resolve));
  }
}
