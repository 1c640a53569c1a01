/**
 * The engine's way to a volume's array. It counts requests, keeps the fingerprint, and knows which writes a flush
 * really covers: a failed flush may have dropped anything written before it ended, and a later one proves nothing
 * about those. That is the seventh ordering rule.
 */
import type { Backing } from '../../block/backing.js';
import type { CallOptions } from '../../block/block-device.js';
import { asBlockError, BlockError } from '../../base/errors.js';
import { Fingerprint, type FingerprintChange } from '../ownership/witnesses.js';
import type { VolumeCounters } from '../management.js';
import type { Media } from '../../store/format/media.js';
import { ignore, SharedRun, type Completion } from '../../base/steps.js';
import type { Volume } from '../volumes/volume.js';

const MAX_UNSETTLED_CHANGES = 4096;

export class ArrayPort {
  /** Rises with each failed flush. Note it before writing, and give it to `flushSince` or `owe`. */
  epoch = 0;
  private lastFlushError: BlockError | undefined;
  /** Hosts' changes that went straight to the array and were answered: all, and those that a flush covers. */
  private answered = 0;
  private covered = 0;
  private lastAnsweredWrite = 0;
  /** An answered write may have been dropped, and there is no copy to write again. */
  lostWrites: BlockError | undefined;
  private readonly fingerprint: Fingerprint;
  private unsettled: FingerprintChange[] = [];
  private readonly flushes = new SharedRun(() => this.flushOnce());
  private readonly counters: VolumeCounters;

  constructor(
    readonly backing: Backing,
    volume: Volume,
    private readonly media: Media,
  ) {
    this.counters = volume.counters;
    this.fingerprint = new Fingerprint(volume.record.fingerprint);
  }

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    this.counters.arrayReads++;
    this.counters.arrayBytesRead += into.length;
    await this.counted(this.backing.read(offsetBytes, into));
  }

  /** No data means zeroes. */
  async write(offsetBytes: number, lengthBytes: number, data?: Uint8Array, options?: CallOptions): Promise<void> {
    const covered = offsetBytes < this.fingerprint.coveredBytes;
    const change = covered ? this.fingerprint.announce(offsetBytes, lengthBytes, data) : undefined;
    // If the cache device has failed, getting the data off it matters more than a false alarm at the next start.
    if (change) await this.media.catalog.save().catch(ignore);
    if (this.media.driver.failure?.code === 'ESHUTDOWN') throw this.media.driver.failure;

    const { backing, epoch } = this;
    this.counters.arrayWrites++;
    this.counters.arrayBytesWritten += data?.length ?? 0;
    await this.counted(
      data
        ? backing.write(offsetBytes, data)
        : backing.writeZeroes(offsetBytes, lengthBytes, { keepAllocated: options?.keepAllocated }),
    );
    if (change && epoch === this.epoch && this.unsettled.length < MAX_UNSETTLED_CHANGES) this.unsettled.push(change);
  }

  /** Leaves the fingerprint's sectors alone, since nobody can say what they would hold afterwards. */
  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    const fromByte = Math.max(offsetBytes, this.fingerprint.coveredBytes);
    if (fromByte >= offsetBytes + lengthBytes) return;
    await this.counted(this.backing.trim(fromByte, offsetBytes + lengthBytes - fromByte));
    this.answered++;
  }

  /** Resolves if all that was written since `epoch` is durable. */
  async flushSince(epoch: number): Promise<void> {
    await this.flushes.run();
    this.checkEpoch(epoch);
  }

  /** A write is about to be answered without a flush, so the next host's flush owes it one. */
  owe(epoch: number): void {
    this.checkEpoch(epoch);
    this.lastAnsweredWrite = ++this.answered;
  }

  /** The array's part of a host's flush: nothing, unless a change went straight there. */
  flushOwed(): Completion {
    if (this.lostWrites) return Promise.reject(this.lostWrites);
    return this.answered === this.covered ? undefined : this.flushSince(this.epoch);
  }

  private async flushOnce(): Promise<void> {
    const { answered, unsettled } = this;
    this.unsettled = [];
    this.counters.arrayFlushes++;
    try {
      await this.counted(this.backing.flush());
    } catch (error) {
      this.epoch++;
      this.unsettled = [];
      this.lastFlushError = asBlockError(error);
      if (this.lastAnsweredWrite > this.covered) {
        const message =
          `a flush of the array failed (${this.lastFlushError.message}), and writes that had gone straight to it ` +
          'may be lost. Flushes fail until the server restarts: check the file system first';
        this.lostWrites ??= new BlockError('EIO', message);
      }
      throw error;
    }
    this.covered = answered;
    for (const change of unsettled) this.fingerprint.settle(change);
  }

  private checkEpoch(epoch: number): void {
    if (epoch !== this.epoch && this.lastFlushError) throw this.lastFlushError;
  }

  private counted(completion: Completion): Completion {
    return completion?.catch((error) => {
      this.counters.arrayErrors++;
      throw asBlockError(error);
    });
  }
}
