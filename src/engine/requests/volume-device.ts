/** A volume as hosts see it. It checks requests, orders those that overlap, and hands them to the reader and writer. */
import { type Clock, sleep } from '../../base/clock.js';
import { BlockError } from '../../base/errors.js';
import { type RangeClaim, RangeLock } from '../../base/range-lock.js';
import { allDone, type Completion } from '../../base/steps.js';
import { refuseChange, refuseRange } from '../../block/block-device.js';
import type { BlockDevice, CallOptions, DeviceInfo, Extent, SharedDevice } from '../../block/block-device.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { DEMAND, PREFETCH, STREAM } from '../../policy/contract/intent.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import type { StoreVolume } from '../../store/store.js';
import type { ArrayPort } from '../array/array-port.js';
import type { Pace } from '../array/pace.js';
import type { Placement } from '../memory/placement.js';
import type { Ownership } from '../ownership/ownership.js';
import type { Fetcher } from './fetcher.js';
import type { Reader } from './reader.js';
import type { Mode, Writer } from './writer.js';

const PREFETCH_STEP_PAGES = 256;

export interface RequestCounters {
  /** Reads, writes and zeroes. */
  hostRequests: number;
  pageReads: number;
  readHits: number;
  bypassedBytes: number;
}

export interface VolumeDeviceOptions {
  readonly pages: Pick<StoreVolume, 'index' | 'firstKey' | 'record'>;
  /** Makes the store's completed puts durable. */
  readonly commit: () => Completion;
  readonly placement: Placement;
  readonly reader: Reader;
  readonly writer: Writer;
  readonly fetcher: Fetcher;
  readonly array: Pick<ArrayPort, 'info' | 'flushHostWrites'>;
  readonly pace: Pace;
  readonly ownership: Pick<Ownership, 'noteHostWrite'>;
  readonly counters: RequestCounters;
  readonly clock: Clock;
  readonly mode: () => Mode;
  /** Every change is treated as if it had FUA. */
  readonly answersDurably: () => boolean;
  /** The error for any new request, once the volume takes none. */
  readonly closedError: () => BlockError | undefined;
}

export class VolumeDevice implements SharedDevice {
  readonly info: { -readonly [Field in keyof DeviceInfo]: DeviceInfo[Field] };
  /** In pages. A change that completes inline overlaps nothing in time, and so takes no place in line. */
  private readonly changes = new RangeLock();
  /** Reads wait only for `hold`. */
  private readonly holds = new RangeLock();

  constructor(private readonly options: VolumeDeviceOptions) {
    const { sizeBytes, sectorBytes, geometry, readOnly } = options.array.info;
    this.info = { sizeBytes, sectorBytes, geometry, readOnly: readOnly || options.pages.record.facts.readOnly };
  }

  read(offsetBytes: number, into: Uint8Array, call?: CallOptions): Completion {
    const refusal = this.admit(call) ?? refuseRange(this.info, offsetBytes, into.length);
    if (refusal) return refusal;
    const endByte = offsetBytes + into.length;
    if (this.holds.isFree(offsetBytes, endByte)) return this.readNow(offsetBytes, into);
    return this.holds.run(offsetBytes, endByte, () => this.readNow(offsetBytes, into), call?.cancellation);
  }

  write(offsetBytes: number, data: Uint8Array, call?: CallOptions): Completion {
    return this.change(offsetBytes, data.length, data, call);
  }

  writeZeroes(offsetBytes: number, lengthBytes: number, call?: CallOptions): Completion {
    return this.change(offsetBytes, lengthBytes, undefined, call);
  }

  trim(offsetBytes: number, lengthBytes: number, call?: CallOptions): Completion {
    const refusal = this.admit(call) ?? refuseChange(this.info, offsetBytes, lengthBytes);
    if (refusal) return refusal;
    const trim = (): Promise<void> => this.options.writer.trim(offsetBytes, lengthBytes, call);
    return this.durableIfAsked(this.inTurn(offsetBytes, lengthBytes, trim, call), call);
  }

  flush(call?: CallOptions): Completion {
    return this.admit(call) ?? this.flushNow();
  }

  prefetch(offsetBytes: number, lengthBytes: number, call?: CallOptions): Completion {
    const refusal = this.admit(call) ?? refuseRange(this.info, offsetBytes, lengthBytes);
    if (refusal || !this.options.mode().keepsReads) return refusal;
    // More than DRAM holds would only push out its own beginning.
    const endByte = offsetBytes + Math.min(lengthBytes, this.options.placement.dramPages * PAGE_BYTES);
    return this.load(pageAt(offsetBytes), pageAfter(endByte), call);
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const refusal = this.admit(undefined) ?? refuseRange(this.info, offsetBytes, lengthBytes);
    return refusal ?? (lengthBytes === 0 ? [] : this.options.writer.extents(offsetBytes, lengthBytes));
  }

  hold<T>(
    offsetBytes: number,
    lengthBytes: number,
    work: (held: Pick<BlockDevice, 'read' | 'write'>) => Promise<T>,
    call?: CallOptions,
  ): Promise<T> {
    const refusal = this.admit(call) ?? refuseRange(this.info, offsetBytes, lengthBytes);
    if (refusal) return refusal;
    const held: Pick<BlockDevice, 'read' | 'write'> = {
      read: (at, into, inner) => this.admit(inner) ?? refuseRange(this.info, at, into.length) ?? this.readNow(at, into),
      write: (at, data, inner) => {
        const refused = this.admit(inner) ?? refuseChange(this.info, at, data.length);
        if (refused) return refused;
        this.noteWrite(at);
        return this.durableIfAsked(this.options.writer.write(at, data.length, data, DEMAND, inner), inner);
      },
    };
    const exclusively = (): Promise<T> => this.holds.run(offsetBytes, offsetBytes + lengthBytes, () => work(held));
    return this.inTurn(offsetBytes, lengthBytes, exclusively, call);
  }

  get isQuiet(): boolean {
    return this.changes.isFree(0, Infinity);
  }

  /** Resolves once every change that has begun has ended. */
  quiesce(): Promise<void> {
    return this.changes.run(0, Infinity, () => undefined);
  }

  /** Granted as `quiesce` resolves. Later changes wait, in order, until it is released. */
  pause(): RangeClaim {
    return this.changes.claim(0, Infinity);
  }

  private admit(call: CallOptions | undefined): Promise<never> | undefined {
    const closed = this.options.closedError();
    if (closed) return Promise.reject(closed);
    if (call?.cancellation?.cancelled) return Promise.reject(new BlockError('ECANCELED', 'the request was cancelled'));
  }

  private readNow(offsetBytes: number, into: Uint8Array): Completion {
    const { placement, counters, reader, pages } = this.options;
    const { planner } = placement;
    if (into.length === 0) return;
    const intent = this.options.mode().keepsReads
      ? planner.beginRead(pages.index, offsetBytes, into.length)
      : undefined;
    if (intent === STREAM) counters.bypassedBytes += into.length;
    const totals = planner.policy.counters;
    const { pageReads, readHits } = totals;
    const reading = reader.read(offsetBytes, into, intent);
    counters.hostRequests++;
    counters.pageReads += totals.pageReads - pageReads;
    counters.readHits += totals.readHits - readHits;
    return reading;
  }

  private change(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    call: CallOptions | undefined,
  ): Completion {
    const refusal = this.admit(call) ?? refuseChange(this.info, offsetBytes, lengthBytes);
    if (refusal) return refusal;
    const { placement, writer, pages } = this.options;
    const intent = data ? placement.planner.beginWrite(pages.index, offsetBytes, lengthBytes) : DEMAND;
    const firstPage = pageAt(offsetBytes);
    const endPage = pageAfter(offsetBytes + lengthBytes);
    this.noteWrite(offsetBytes);
    let writing: Completion;
    if (this.overlapsNoChange(firstPage, endPage)) {
      writing = writer.write(offsetBytes, lengthBytes, data, intent, call);
      if (writing) writing = writing.finally(this.changes.claim(firstPage, endPage).release);
    } else {
      const write = (): Completion => writer.write(offsetBytes, lengthBytes, data, intent, call);
      writing = this.inTurn(offsetBytes, lengthBytes, write, call);
    }
    return this.durableIfAsked(writing, call);
  }

  private noteWrite(offsetBytes: number): void {
    const { counters, pace, ownership } = this.options;
    counters.hostRequests++;
    pace.noteWrite();
    ownership.noteHostWrite(offsetBytes);
  }

  private overlapsNoChange(firstPage: number, endPage: number): boolean {
    return this.changes.isFree(firstPage, endPage);
  }

  private inTurn<T>(
    offsetBytes: number,
    lengthBytes: number,
    work: () => T | Promise<T>,
    call: CallOptions | undefined,
  ): Promise<T> {
    const [firstPage, endPage] = [pageAt(offsetBytes), pageAfter(offsetBytes + lengthBytes)];
    return this.changes.run(firstPage, endPage, () => this.admit(call) ?? work(), call?.cancellation);
  }

  private durableIfAsked(change: Completion, call: CallOptions | undefined): Completion {
    if (!call?.fua && !this.options.answersDurably()) return change;
    return change ? change.then(() => this.flushNow()) : this.flushNow();
  }

  private flushNow(): Completion {
    const [store, array] = [this.options.commit(), this.options.array.flushHostWrites()];
    return store && array ? allDone([store, array]) : (store ?? array);
  }

  private async load(firstPage: number, endPage: number, call: CallOptions | undefined): Promise<void> {
    const { placement, fetcher, pages, clock, pace } = this.options;
    for (let page = firstPage; page < endPage; page += PREFETCH_STEP_PAGES) {
      // Cached pages take no wait, and gigabytes of them would keep every other host waiting.
      if (page > firstPage) await sleep(clock, 0);
      const refusal = this.admit(call);
      if (refusal) return refusal;
      const [firstKey, endKey] = [page, Math.min(endPage, page + PREFETCH_STEP_PAGES)].map((at) => pages.firstKey + at);
      for (let key = firstKey; key < endKey; key++) {
        if (placement.policy.find(key) === NO_ENTRY) placement.planner.read(key, PREFETCH);
      }
      const loading = fetcher.load(firstKey, endKey);
      if (loading) pace.noteArrayUse();
      await loading;
    }
  }
}
