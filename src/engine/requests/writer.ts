/** Sends each of a host's changes its way: by the volume's mode, its length, and whether it is part of a stream. */
import type { CallOptions } from '../../block/block-device.js';
import { type ArrayGeometry, stripeBytes, stripeEndAfter } from '../../block/geometry.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import type { ArrayPort } from '../array/array-port.js';
import { BufferedWriter } from '../../store/pages/dirty-writer.js';
import type { Cache } from '../memory/placement.js';
import { DirectWriter } from './direct-writer.js';
import { part } from '../../linux/scratch.js';
import { isDirty, NO_SLOT, SlotState } from '../../store/space/slot-table.js';
import { runSteps, type Completion } from '../../base/steps.js';
import type { Tuning } from '../tuning.js';
import type { Volume } from '../volumes/volume.js';
import type { WriteBack } from '../array/write-back.js';

export class Writer {
  readonly direct: DirectWriter;
  private readonly buffered: BufferedWriter;

  constructor(
    private readonly cache: Cache,
    private readonly volume: Volume,
    private readonly array: ArrayPort,
    private readonly writeBack: WriteBack,
    private readonly tuning: Tuning,
  ) {
    this.buffered = new BufferedWriter(cache, volume);
    this.direct = new DirectWriter(cache, volume, array, this.buffered);
  }

  /** No data means zeroes. The caller holds the range. */
  write(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    isStream: boolean,
    options: CallOptions | undefined,
  ): Completion {
    const { failure } = this.cache.buffer.media.driver;
    if (failure) return Promise.reject(failure);
    if (this.volume.settings.mode !== 'write-back') {
      return this.writeThrough(offsetBytes, lengthBytes, data, isStream, options);
    }
    if (data && isStream) return this.writeStream(offsetBytes, data, options);
    if (data || lengthBytes <= this.tuning.bufferedZeroBytes) {
      return runSteps(this.buffered.write(offsetBytes, lengthBytes, data, false, options?.cancellation));
    }
    // Flushed at once, so that in write-back mode no answered write ever depends on a later flush of the array.
    return this.direct.write(offsetBytes, lengthBytes, undefined, true, options).then(() => undefined);
  }

  private async writeThrough(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    isStream: boolean,
    options: CallOptions | undefined,
  ): Promise<void> {
    const usedBuffer = await this.direct.write(offsetBytes, lengthBytes, data, false, options);
    if (usedBuffer) await this.moveToArray(pageAt(offsetBytes), pageAfter(offsetBytes + lengthBytes));
    if (data && !isStream && this.volume.settings.mode === 'write-through') this.direct.keep(offsetBytes, data);
  }

  /** Just after a change of mode, some pages still have headers. These modes leave nothing dirty behind. */
  private async moveToArray(firstPage: number, endPage: number): Promise<void> {
    const { buffer } = this.cache;
    const keys = buffer.slots.keysIn(this.volume.firstKey + firstPage, this.volume.firstKey + endPage);
    for (const key of keys) this.releaseKey(key);
    await this.writeBack.finishQueued();
    if (this.writeBack.stopped) throw this.volume.closedError();
    await buffer.committer.settle();
    for (const key of keys) {
      const slot = buffer.slots.find(key);
      if (slot === NO_SLOT || buffer.slots.state[slot] === SlotState.Damaged) continue;
      if (isDirty(buffer.slots.state[slot])) throw this.volume.explain('the write did not reach the array');
    }
  }

  /**
   * An answered write must outlive the process, so a stream's small writes gather in NVRAM until their stripe is
   * whole. Stripes that one write covers need no gathering, and go straight to the array.
   */
  private async writeStream(offsetBytes: number, data: Uint8Array, options: CallOptions | undefined): Promise<void> {
    const geometry = this.streamGeometry();
    const endByte = offsetBytes + data.length;
    const firstBoundary = stripeEndAfter(geometry, offsetBytes + stripeBytes(geometry) - 1) - stripeBytes(geometry);
    const lastBoundary = stripeEndAfter(geometry, endByte) - stripeBytes(geometry);
    const piece = (fromByte: number, toByte: number): Uint8Array =>
      part(data, fromByte - offsetBytes, toByte - offsetBytes);
    const gather = (fromByte: number, toByte: number): Completion =>
      runSteps(this.buffered.write(fromByte, toByte - fromByte, piece(fromByte, toByte), true, options?.cancellation));
    this.volume.counters.bypassedBytes += data.length;

    if (firstBoundary > endByte) return gather(offsetBytes, endByte);
    if (firstBoundary > offsetBytes) {
      await gather(offsetBytes, firstBoundary);
      this.releaseStripe(firstBoundary - stripeBytes(geometry), firstBoundary);
    }
    if (lastBoundary > firstBoundary) {
      const whole = piece(firstBoundary, lastBoundary);
      // An array that is in trouble is no reason to fail a write that the buffer has room for.
      if (this.volume.account.stuck) await gather(firstBoundary, lastBoundary);
      else
        await this.direct
          .write(firstBoundary, whole.length, whole, true, options)
          .catch(() => gather(firstBoundary, lastBoundary));
    }
    await gather(lastBoundary, endByte);
  }

  private releaseStripe(fromByte: number, toByte: number): void {
    for (let page = pageAt(Math.max(0, fromByte)); page < pageAt(toByte); page++) {
      this.releaseKey(this.volume.firstKey + page);
    }
    this.writeBack.hurry();
  }

  private releaseKey(key: number): void {
    this.cache.policy.clean(key);
    this.cache.buffer.release(this.cache.buffer.slots.find(key));
  }

  private streamGeometry(): ArrayGeometry {
    const { geometry } = this.array.backing.info;
    // Requests are cut between pages, also where a partition puts the stripes' boundaries inside them.
    if (geometry && stripeBytes(geometry) % PAGE_BYTES === 0) {
      return { ...geometry, offsetBytes: pageAfter(geometry.offsetBytes) * PAGE_BYTES };
    }
    return { level: 0, chunkBytes: this.tuning.streamUnitBytes, dataDisks: 1, offsetBytes: 0 };
  }
}
