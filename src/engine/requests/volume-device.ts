/** A volume as hosts see it. It checks requests, orders those that overlap, and hands them to the reader and writer. */
import {
  type BlockDevice,
  type CallOptions,
  type DeviceInfo,
  type Extent,
  refuseChange,
  refuseRange,
  type SharedDevice,
} from '../../block/block-device.js';
import { sleep } from '../../base/clock.js';
import { BlockError } from '../../base/errors.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { RangeLock } from '../../base/range-lock.js';
import type { ArrayPort } from '../array/array-port.js';
import type { Cache } from '../memory/placement.js';
import { Reader } from './reader.js';
import { part } from '../../linux/scratch.js';
import { allDone, type Completion } from '../../base/steps.js';
import { Streams } from '../../policy/requests/streams.js';
import type { Volume } from '../volumes/volume.js';
import type { Writer } from './writer.js';

const PREFETCH_STEP_PAGES = 256;

export class VolumeDevice implements SharedDevice {
  readonly info: { -readonly [Field in keyof DeviceInfo]: DeviceInfo[Field] };
  closed = false;
  /** In pages. A change that completes inline overlaps nothing in time, and so takes no claim. */
  private readonly changes = new RangeLock();
  /** Reads wait only for `hold`. */
  private readonly holds = new RangeLock();
  private readonly reader: Reader;
  private readonly readStreams = new Streams();
  private readonly writeStreams = new Streams();

  constructor(
    private readonly cache: Cache,
    private readonly volume: Volume,
    private readonly array: ArrayPort,
    private readonly writer: Writer,
  ) {
    const { sizeBytes, sectorBytes, geometry, readOnly } = array.backing.info;
    this.info = { sizeBytes, sectorBytes, geometry, readOnly: readOnly || volume.record.facts.readOnly };
    this.reader = new Reader(cache, volume, array);
  }

  read(offsetBytes: number, into: Uint8Array, options?: CallOptions): Completion {
    const refusal = this.admit(options) ?? refuseRange(this.info, offsetBytes, into.length);
    if (refusal) return refusal;
    const endByte = offsetBytes + into.length;
    if (this.holds.isFree(offsetBytes, endByte)) return this.readNow(offsetBytes, into);
    return this.holds.run(offsetBytes, endByte, () => this.readNow(offsetBytes, into), options?.cancellation);
  }

  write(offsetBytes: number, data: Uint8Array, options?: CallOptions): Completion {
    return this.change(offsetBytes, data.length, data, options);
  }

  writeZeroes(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    return this.change(offsetBytes, lengthBytes, undefined, options);
  }

  trim(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    const refusal = this.admit(options) ?? refuseChange(this.info, offsetBytes, lengthBytes);
    if (refusal) return refusal;
    const trim = (): Promise<void> => this.writer.direct.trim(offsetBytes, lengthBytes);
    return this.durableIfAsked(this.inTurn(offsetBytes, lengthBytes, trim, options), options);
  }

  flush(options?: CallOptions): Completion {
    return this.admit(options) ?? this.flushNow();
  }

  prefetch(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    const refusal = this.admit(options) ?? refuseRange(this.info, offsetBytes, lengthBytes);
    if (refusal || this.volume.settings.mode === 'pass-through') return refusal;
    // More than DRAM holds would only push out its own beginning.
    return this.readAhead(offsetBytes, Math.min(lengthBytes, this.cache.dramPages * PAGE_BYTES), options);
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const refusal = this.admit(undefined) ?? refuseRange(this.info, offsetBytes, lengthBytes);
    return refusal ?? (lengthBytes === 0 ? [] : this.writer.direct.extents(offsetBytes, lengthBytes));
  }

  hold<T>(
    offsetBytes: number,
    lengthBytes: number,
    work: (held: Pick<BlockDevice, 'read' | 'write'>) => Promise<T>,
    options?: CallOptions,
  ): Promise<T> {
    const refusal = this.admit(options) ?? refuseRange(this.info, offsetBytes, lengthBytes);
    if (refusal) return refusal;
    const held: Pick<BlockDevice, 'read' | 'write'> = {
      read: (at, into, call) => this.admit(call) ?? refuseRange(this.info, at, into.length) ?? this.readNow(at, into),
      write: (at, data, call) =>
        this.admit(call) ??
        refuseChange(this.info, at, data.length) ??
        this.durableIfAsked(this.writer.write(at, data.length, data, false, call), call),
    };
    const alone = (): Promise<T> => this.holds.run(offsetBytes, offsetBytes + lengthBytes, () => work(held));
    return this.inTurn(offsetBytes, lengthBytes, alone, options);
  }

  /** Resolves once every change that has begun has ended. */
  quiesce(): Promise<void> {
    return this.changes.run(0, Infinity, () => undefined);
  }

  private admit(options: CallOptions | undefined): Promise<never> | undefined {
    this.cache.requests++;
    if (this.closed) return Promise.reject(this.volume.closedError());
    if (options?.cancellation?.cancelled)
      return Promise.reject(new BlockError('ECANCELED', 'the request was cancelled'));
  }

  private readNow(offsetBytes: number, into: Uint8Array): Completion {
    const { counters, settings } = this.volume;
    const isStream = this.isStream(this.readStreams, offsetBytes, into.length);
    if (isStream) counters.bypassedBytes += into.length;
    const totals = this.cache.policy.counters;
    const { pageReads, readHits } = totals;
    const reading = this.reader.read(offsetBytes, into, !isStream && settings.mode !== 'pass-through');
    counters.pageReads += totals.pageReads - pageReads;
    counters.readHits += totals.readHits - readHits;
    return reading;
  }

  private change(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    options: CallOptions | undefined,
  ): Completion {
    const refusal = this.admit(options) ?? refuseChange(this.info, offsetBytes, lengthBytes);
    if (refusal) return refusal;
    const isStream = data !== undefined && this.isStream(this.writeStreams, offsetBytes, lengthBytes);
    const firstPage = pageAt(offsetBytes);
    const endPage = pageAfter(offsetBytes + lengthBytes);
    let writing: Completion;
    if (this.changes.isFree(firstPage, endPage)) {
      writing = this.writer.write(offsetBytes, lengthBytes, data, isStream, options);
      if (writing) writing = writing.finally(this.changes.claim(firstPage, endPage).release);
    } else {
      const write = (): Completion => this.writer.write(offsetBytes, lengthBytes, data, isStream, options);
      writing = this.inTurn(offsetBytes, lengthBytes, write, options);
    }
    return this.durableIfAsked(writing, options);
  }

  private inTurn<T>(
    offsetBytes: number,
    lengthBytes: number,
    work: () => T | Promise<T>,
    options: CallOptions | undefined,
  ): Promise<T> {
    const [firstPage, endPage] = [pageAt(offsetBytes), pageAfter(offsetBytes + lengthBytes)];
    return this.changes.run(firstPage, endPage, () => this.admit(options) ?? work(), options?.cancellation);
  }

  private durableIfAsked(change: Completion, options: CallOptions | undefined): Completion {
    if (!options?.fua) return change;
    return change ? change.then(() => this.flushNow()) : this.flushNow();
  }

  private flushNow(): Completion {
    const [nvram, array] = [this.cache.buffer.committer.flush(), this.array.flushOwed()];
    return nvram && array ? allDone([nvram, array]) : (nvram ?? array);
  }

  private isStream(streams: Streams, offsetBytes: number, lengthBytes: number): boolean {
    const { bypass } = this.volume.settings;
    return bypass !== undefined && streams.extend(offsetBytes, lengthBytes) > bypass;
  }

  private async readAhead(offsetBytes: number, lengthBytes: number, options: CallOptions | undefined): Promise<void> {
    const bytes = this.cache.scratch.take(PREFETCH_STEP_PAGES);
    try {
      for (let done = 0; done < lengthBytes; done += bytes.length) {
        // Hits complete inline, and gigabytes of them would keep every other host waiting.
        if (done > 0) await sleep(this.cache.clock, 0);
        const into = part(bytes, 0, Math.min(bytes.length, lengthBytes - done));
        await (this.admit(options) ?? this.reader.read(offsetBytes + done, into, true));
      }
    } finally {
      this.cache.scratch.give(bytes);
    }
  }
}
