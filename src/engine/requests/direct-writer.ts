/** Hosts' changes that go straight to the array. The caller holds the range, and no page of it is recorded. */
import { asBlockError } from '../../base/errors.js';
import { pageAfter, pageAt } from '../../block/page.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import type { ArrayPort } from '../array/array-port.js';
import type { Pace } from '../array/pace.js';
import type { Placement } from '../memory/placement.js';

export interface DirectWriterOptions {
  readonly firstKey: number;
  readonly placement: Pick<Placement, 'forget'>;
  readonly array: ArrayPort;
  readonly pace: Pace;
  readonly scratch: Scratch;
}

export class DirectWriter {
  constructor(private readonly options: DirectWriterOptions) {}

  /** No data means zeroes. The array gets a copy, so that the host has its buffer back even if the array hangs. */
  write(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    keepAllocated?: boolean,
  ): Promise<void> {
    const { array, scratch } = this.options;
    return this.change(offsetBytes, lengthBytes, () => {
      if (!data) return array.write(offsetBytes, lengthBytes, undefined, keepAllocated);
      const copy = scratch.take(pageAfter(lengthBytes));
      copy.set(data);
      return array.write(offsetBytes, lengthBytes, slice(copy, 0, lengthBytes)).finally(() => scratch.give(copy));
    });
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.change(offsetBytes, lengthBytes, () => this.options.array.trim(offsetBytes, lengthBytes));
  }

  /** After a failed flush, what was read back in the meantime may not be what the array keeps. */
  flush(offsetBytes: number, lengthBytes: number, epoch: number): Promise<void> {
    const flushing = this.flushArray(epoch).catch(async (error) => {
      await this.forget(offsetBytes, lengthBytes);
      throw error;
    });
    return this.reported(flushing);
  }

  private flushArray(epoch: number): Promise<void> {
    return this.options.array.flushSince(epoch);
  }

  /** Clean pages go afterwards, however late and after a failure too: a read beside the change may have kept them. */
  private change(offsetBytes: number, lengthBytes: number, send: () => Promise<void>): Promise<void> {
    const { array, pace } = this.options;
    const refusal = array.refusal([pageAt(offsetBytes), pageAfter(offsetBytes + lengthBytes)]);
    if (refusal) return Promise.reject(refusal);
    pace.noteArrayUse();
    return this.reported(send().finally(() => this.forget(offsetBytes, lengthBytes)));
  }

  private forget(offsetBytes: number, lengthBytes: number): Promise<void> {
    const { placement, firstKey } = this.options;
    return placement.forget(firstKey + pageAt(offsetBytes), firstKey + pageAfter(offsetBytes + lengthBytes));
  }

  private reported(work: Promise<void>): Promise<void> {
    const { array } = this.options;
    work.then(
      () => array.noteHostChange(undefined),
      (error) => array.noteHostChange(asBlockError(error)),
    );
    return array.inTime(work);
  }
}
