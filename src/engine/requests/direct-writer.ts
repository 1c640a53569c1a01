/** Hosts' changes that go straight to the array. The caller holds the range, and no page of it is recorded. */
import { asBlockError } from '../../base/errors.js';
import { pageAfter, pageAt } from '../../block/page.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import type { StoreVolume } from '../../store/store.js';
import type { ArrayPort } from '../array/array-port.js';
import type { Pace } from '../array/pace.js';
import type { Placement } from '../memory/placement.js';

export interface DirectWriterOptions {
  readonly pages: Pick<StoreVolume, 'firstKey' | 'changeArray'>;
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

  /**
   * Clean pages go first, and again afterwards, however late and after a failure too: a read beside the change may have
   * kept them. The time limit starts only once the change is in line at the array, so that no later one can pass it.
   */
  private change(offsetBytes: number, lengthBytes: number, send: () => Promise<void>): Promise<void> {
    const { array, pace, pages } = this.options;
    const [firstPage, endPage] = [pageAt(offsetBytes), pageAfter(offsetBytes + lengthBytes)];
    const refusal = array.refusal([firstPage, endPage]);
    if (refusal) return Promise.reject(refusal);
    pace.noteArrayUse();
    return new Promise((resolve, reject) => {
      const change = (): Promise<void> => {
        const work = send().finally(() => {
          array.noteUnflushedChange();
          return this.forget(offsetBytes, lengthBytes);
        });
        this.reported(work).then(resolve, reject);
        return work;
      };
      pages.changeArray(pages.firstKey + firstPage, pages.firstKey + endPage, change).catch(reject);
    });
  }

  private forget(offsetBytes: number, lengthBytes: number): Promise<void> {
    const { placement, pages } = this.options;
    return placement.forget(
      pages.firstKey + pageAt(offsetBytes),
      pages.firstKey + pageAfter(offsetBytes + lengthBytes),
    );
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
