/**
 * Changes that go straight to the array. The caller holds the range.
 *
 * A page whose header is not durably gone would come back after a crash and hide such a change, so it goes through the
 * buffer after all, and a trim leaves it alone: the fourth ordering rule.
 */
import type { CallOptions, Extent } from '../../block/block-device.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import type { ArrayPort } from '../array/array-port.js';
import type { BufferedWriter } from '../../store/pages/dirty-writer.js';
import type { Cache } from '../memory/placement.js';
import { part } from '../../linux/scratch.js';
import { NO_SLOT } from '../../store/space/slot-table.js';
import { runSteps } from '../../base/steps.js';
import type { Volume } from '../volumes/volume.js';

/** The most pages, slots or entries that one step looks at. */
const LOOKS_PER_STEP = 65536;

interface Stretch {
  readonly fromByte: number;
  readonly toByte: number;
  readonly hasHeaders: boolean;
}

export class DirectWriter {
  constructor(
    private readonly cache: Cache,
    private readonly volume: Volume,
    private readonly array: ArrayPort,
    private readonly buffered: BufferedWriter,
  ) {}

  /**
   * No data means zeroes. With `durable`, the array is flushed before this resolves. Resolves to true if some pages
   * went through the buffer.
   */
  async write(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    durable: boolean,
    options: CallOptions | undefined,
  ): Promise<boolean> {
    const { epoch } = this.array;
    let [usedBuffer, usedArray] = [false, false];
    for (const { fromByte, toByte, hasHeaders } of this.stretches(offsetBytes, offsetBytes + lengthBytes)) {
      const piece = data && part(data, fromByte - offsetBytes, toByte - offsetBytes);
      if (hasHeaders)
        await runSteps(this.buffered.write(fromByte, toByte - fromByte, piece, false, options?.cancellation));
      else await this.thenForget(fromByte, toByte, this.array.write(fromByte, toByte - fromByte, piece, options));
      usedBuffer ||= hasHeaders;
      usedArray ||= !hasHeaders;
    }
    if (usedArray && durable) await this.flushOrForget(offsetBytes, offsetBytes + lengthBytes, epoch);
    else if (usedArray) this.array.owe(epoch);
    return usedBuffer;
  }

  /** Whole pages only. */
  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    const [start, end] = [pageAfter(offsetBytes) * PAGE_BYTES, pageAt(offsetBytes + lengthBytes) * PAGE_BYTES];
    for (const { fromByte, toByte, hasHeaders } of this.stretches(start, end)) {
      if (!hasHeaders) await this.thenForget(fromByte, toByte, this.array.trim(fromByte, toByte - fromByte));
    }
  }

  /** Keeps clean copies of the whole pages of a write that the array has taken. */
  keep(offsetBytes: number, data: Uint8Array): void {
    const { policy, clean, buffer } = this.cache;
    for (let page = pageAfter(offsetBytes); page < pageAt(offsetBytes + data.length); page++) {
      const key = this.volume.firstKey + page;
      if (this.volume.removed || buffer.slots.find(key) !== NO_SLOT) continue;
      const entry = policy.write(key);
      clean.unbind(entry);
      policy.clean(key);
      const at = page * PAGE_BYTES - offsetBytes;
      if (policy.find(key) === entry) clean.fill(entry, policy.tierOf(entry), part(data, at, at + PAGE_BYTES));
    }
  }

  /** Pages with headers are data. They are looked up first: one that is written back meanwhile shows on the array. */
  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const [{ toByte, hasHeaders }] = this.stretches(offsetBytes, offsetBytes + lengthBytes);
    if (hasHeaders) return [{ lengthBytes: toByte - offsetBytes, hole: false, zero: false }];
    return this.array.backing.extents(offsetBytes, toByte - offsetBytes);
  }

  /** Afterwards, and after a failure too: a read that ran beside the change may have kept the old bytes. */
  private async thenForget(fromByte: number, toByte: number, change: Promise<void>): Promise<void> {
    try {
      await change;
    } finally {
      this.cache.forget(this.volume.firstKey + pageAt(fromByte), this.volume.firstKey + pageAfter(toByte));
    }
  }

  /** After a failed flush, what was read back in the meantime may not be what the array keeps. */
  private async flushOrForget(fromByte: number, toByte: number, epoch: number): Promise<void> {
    try {
      await this.array.flushSince(epoch);
    } catch (error) {
      for (const stretch of this.stretches(fromByte, toByte)) {
        if (!stretch.hasHeaders) await this.thenForget(stretch.fromByte, stretch.toByte, Promise.resolve());
      }
      throw error;
    }
  }

  /** Cuts a range where headers begin and end, and, in a large cache, into pieces that are quick to look up. */
  private *stretches(fromByte: number, endByte: number): Generator<Stretch, void> {
    const { buffer, policy } = this.cache;
    const { firstKey } = this.volume;
    const stepPages = Math.max(buffer.slots.count, policy.entryLimit) <= LOOKS_PER_STEP ? Infinity : LOOKS_PER_STEP;
    for (let position = fromByte; position < endByte;) {
      const stepEnd = Math.min(endByte, (pageAt(position) + stepPages) * PAGE_BYTES);
      const keys = buffer.slots.keysIn(firstKey + pageAt(position), firstKey + pageAfter(stepEnd));
      for (let index = 0; position < stepEnd;) {
        const hasHeaders = keys[index] === firstKey + pageAt(position);
        let endPage = index < keys.length ? keys[index] - firstKey : Infinity;
        while (hasHeaders && keys[index] === firstKey + endPage) [index, endPage] = [index + 1, endPage + 1];
        const toByte = Math.min(stepEnd, endPage * PAGE_BYTES);
        yield { fromByte: position, toByte, hasHeaders };
        position = toByte;
      }
    }
  }
}
