/**
 * Sends each of a host's changes its way: by the volume's mode, its length, and whether it is part of a stream. The
 * caller holds the range.
 *
 * A recorded page would come back after a crash and hide whatever went straight to the array. So such a page goes
 * through the store in every mode, and a trim at the array leaves it alone: the rule "no way around a recorded page".
 */
import { type Clock, sleep } from '../../base/clock.js';
import { BlockError } from '../../base/errors.js';
import type { Completion } from '../../base/steps.js';
import type { CallOptions, Extent } from '../../block/block-device.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { slice } from '../../linux/scratch.js';
import { DEMAND, type Intent, STREAM } from '../../policy/contract/intent.js';
import { type PutObserver, type Store, type StoreVolume, ZeroKind } from '../../store/store.js';
import type { ArrayPort } from '../array/array-port.js';
import type { WriteBack } from '../array/write-back.js';
import { MAX_TRIM_BYTES, MAX_ZERO_BYTES } from '../array/zeroes.js';
import type { Placement } from '../memory/placement.js';
import type { DirectWriter } from './direct-writer.js';

/** What each cache mode does. A new mode is a row here. */
export const MODES = {
  'write-back': { buffersWrites: true, keepsWrites: true, keepsReads: true },
  'write-through': { buffersWrites: false, keepsWrites: true, keepsReads: true },
  'write-around': { buffersWrites: false, keepsWrites: false, keepsReads: true },
  'pass-through': { buffersWrites: false, keepsWrites: false, keepsReads: false },
} as const;
export type Mode = (typeof MODES)[keyof typeof MODES];

/** The longest write to the array. It must end within the time limit, and its data is copied for it. */
const MAX_DATA_BYTES = 32 * 2 ** 20;
/** Pages over zeroes cannot leave before them, so hosts get only this many requests ahead of an array that works. */
const MAX_ZERO_PIECES_AHEAD = 16;

export interface WriteCounters {
  pageWrites: number;
  writeHits: number;
  bypassedBytes: number;
}

export interface WriterOptions {
  readonly store: Pick<Store, 'health' | 'settle' | 'isRecorded' | 'sectorsOf' | 'lostSectorsOf'>;
  readonly pages: StoreVolume;
  readonly placement: Placement;
  readonly direct: DirectWriter;
  readonly array: ArrayPort;
  readonly writeBack: WriteBack;
  readonly counters: WriteCounters;
  readonly clock: Clock;
  readonly mode: () => Mode;
  /** Longer zeroes are a record in the store, and shorter ones are pages. */
  readonly bufferedZeroBytes: number;
  readonly zeroPiecePages: (kind: ZeroKind) => number;
  readonly closedError: () => BlockError | undefined;
}

interface Stretch {
  readonly fromByte: number;
  readonly toByte: number;
  readonly isRecorded: boolean;
}

export class Writer {
  private readonly observers: Record<typeof DEMAND | typeof STREAM, PutObserver>;

  constructor(private readonly options: WriterOptions) {
    this.observers = { [DEMAND]: this.observerFor(DEMAND), [STREAM]: this.observerFor(STREAM) };
  }

  /** No data means zeroes. */
  write(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    intent: Intent,
    call: CallOptions | undefined,
  ): Completion {
    const { store, pages, counters, array } = this.options;
    if (store.health.failure) return Promise.reject(store.health.failure);
    if (!data && lengthBytes > this.options.bufferedZeroBytes && this.buffersChanges) {
      return this.writeLongZeroes(offsetBytes, offsetBytes + lengthBytes, call);
    }
    if (array.frozen) return pages.put(offsetBytes, lengthBytes, data, this.observers[DEMAND], call?.cancellation);
    if (intent === STREAM) counters.bypassedBytes += lengthBytes;
    if (!this.options.mode().buffersWrites) return this.writeThrough(offsetBytes, lengthBytes, data, intent, call);
    if (data && intent === STREAM) return this.writeStream(offsetBytes, data, call);
    return pages.put(offsetBytes, lengthBytes, data, this.observers[DEMAND], call?.cancellation);
  }

  /** Whole pages only. */
  async trim(offsetBytes: number, lengthBytes: number, call: CallOptions | undefined): Promise<void> {
    const [firstPage, endPage] = [pageAfter(offsetBytes), pageAt(offsetBytes + lengthBytes)];
    const page = this.buffersChanges ? await this.recordZeroes(firstPage, endPage, ZeroKind.Trim, call) : firstPage;
    if (this.options.array.frozen) return;
    await this.eachStretch(
      page * PAGE_BYTES,
      endPage * PAGE_BYTES,
      MAX_TRIM_BYTES,
      call,
      ({ fromByte, toByte, isRecorded }) =>
        isRecorded ? undefined : this.options.direct.trim(fromByte, toByte - fromByte),
    );
  }

  /** Recorded pages are data. They are looked up first: one that is written back meanwhile shows on the array. */
  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const { array, pages } = this.options;
    const zeroes = pages.zeroesAt(
      pages.firstKey + pageAt(offsetBytes),
      pages.firstKey + pageAfter(offsetBytes + lengthBytes),
    );
    if (zeroes) {
      const [hole, zero] = [zeroes.kind !== ZeroKind.Allocated, zeroes.kind !== ZeroKind.Trim];
      return [
        { lengthBytes: Math.min(lengthBytes, (zeroes.endKey - pages.firstKey) * PAGE_BYTES - offsetBytes), hole, zero },
      ];
    }
    const [{ toByte, isRecorded }] = this.stretches(offsetBytes, offsetBytes + lengthBytes);
    if (isRecorded) return [{ lengthBytes: toByte - offsetBytes, hole: false, zero: false }];
    const refusal = array.refusal();
    return refusal ? Promise.reject(refusal) : array.inTime(array.extents(offsetBytes, toByte - offsetBytes));
  }

  private get buffersChanges(): boolean {
    return this.options.array.frozen || this.options.mode().buffersWrites;
  }

  /** Whole pages become a record. If the store has no room for one, they go to the array, or under a freeze are put. */
  private async writeLongZeroes(fromByte: number, endByte: number, call: CallOptions | undefined): Promise<void> {
    const { pages, array } = this.options;
    const put = (from: number, to: number): Completion => {
      this.checkOpen(call);
      return pages.put(from, to - from, undefined, this.observers[DEMAND], call?.cancellation);
    };
    const [firstPage, endPage] = [pageAfter(fromByte), pageAt(endByte)];
    if (firstPage >= endPage) return put(fromByte, endByte);
    const page = await this.recordZeroes(
      firstPage,
      endPage,
      call?.keepAllocated ? ZeroKind.Allocated : ZeroKind.Zero,
      call,
    );
    if (fromByte < firstPage * PAGE_BYTES) await put(fromByte, firstPage * PAGE_BYTES);
    const restByte = page * PAGE_BYTES;
    if (page < endPage && !array.frozen) await this.writeDurably(restByte, endByte - restByte, undefined, call);
    else if (restByte < endByte) await put(restByte, endByte);
  }

  /** Gives the page that it has reached, which is short of the end if the store has no room for more ranges. */
  private async recordZeroes(
    firstPage: number,
    endPage: number,
    kind: ZeroKind,
    call: CallOptions | undefined,
  ): Promise<number> {
    const { store, pages, placement, writeBack, clock, zeroPiecePages } = this.options;
    const aheadPages = MAX_ZERO_PIECES_AHEAD * zeroPiecePages(kind);
    let page = firstPage;
    while (page < endPage) {
      if (page > firstPage) await sleep(clock, 0);
      const isFarAhead = pages.zeroPages >= aheadPages || (pages.zeroPages > 0 && !pages.hasRoomForZeroes);
      if (isFarAhead && !pages.stuck) await writeBack.finishQueued(call?.cancellation);
      this.checkOpen(call);
      if (store.health.failure) throw store.health.failure;
      if (!pages.hasRoomForZeroes) break;
      const firstKey = pages.firstKey + page;
      const endKey = placement.forgetReplaced(firstKey, pages.firstKey + Math.min(endPage, page + aheadPages));
      const recording = pages.putZeroes({ firstKey, endKey, kind });
      writeBack.wake();
      await recording;
      page = endKey - pages.firstKey;
    }
    return page;
  }

  private observerFor(intent: Intent): PutObserver {
    const { placement, counters } = this.options;
    return {
      copyOf: (key) => placement.clean.bytesOf(placement.policy.find(key)),
      stored: (key) => {
        const totals = placement.policy.counters;
        const { pageWrites, writeHits } = totals;
        placement.noteWritten(key, intent);
        counters.pageWrites += totals.pageWrites - pageWrites;
        counters.writeHits += totals.writeHits - writeHits;
      },
    };
  }

  /**
   * An answered write must outlive the process, so a stream's small writes gather in the store until their stripe is
   * whole. Stripes that one write covers need no gathering, and go straight to the array.
   */
  private writeStream(offsetBytes: number, data: Uint8Array, call: CallOptions | undefined): Completion {
    const { pages, placement } = this.options;
    const endByte = offsetBytes + data.length;
    const piece = (from: number, to: number): Uint8Array => slice(data, from - offsetBytes, to - offsetBytes);
    const gather = (from: number, to: number): Completion =>
      pages.put(from, to - from, piece(from, to), this.observers[STREAM], call?.cancellation);
    const end = (): undefined => void placement.planner.endStreamWrite(pages.index, offsetBytes, data.length);
    const [first, last] = placement.planner.wholeStripes(pages.index, offsetBytes, data.length);
    if (first === last || pages.stuck) return gather(offsetBytes, endByte)?.then(end) ?? end();
    return (async () => {
      await gather(offsetBytes, first);
      // An array that is in trouble is no reason to fail a write that the store has room for.
      const isWritten = await this.writeDurably(first, last - first, piece(first, last), call).then(
        () => true,
        () => false,
      );
      // Once the volume is closed, its keys may be another's.
      if (!isWritten || last < endByte) this.checkOpen(call);
      await gather(isWritten ? last : first, endByte);
      end();
    })();
  }

  /** Flushed at once, so that in write-back mode no answered write ever depends on a later flush of the array. */
  private async writeDurably(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    call: CallOptions | undefined,
  ): Promise<void> {
    const { epoch } = this.options.array;
    const { usedArray } = await this.writeAround(offsetBytes, lengthBytes, data, call);
    if (usedArray) await this.options.direct.flush(offsetBytes, lengthBytes, epoch);
  }

  private async writeThrough(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    intent: Intent,
    call: CallOptions | undefined,
  ): Promise<void> {
    const { array, pages, placement, counters } = this.options;
    const { epoch } = array;
    const { usedArray, storedKeys } = await this.writeAround(offsetBytes, lengthBytes, data, call);
    if (usedArray) array.noteUnflushedWrite(epoch);
    if (storedKeys.length > 0) await this.moveToArray(storedKeys);
    if (!data || intent === STREAM || !this.options.mode().keepsWrites || this.options.closedError()) return;
    const totals = placement.policy.counters;
    const { pageWrites } = totals;
    for (let page = pageAfter(offsetBytes); page < pageAt(offsetBytes + lengthBytes); page++) {
      const at = page * PAGE_BYTES - offsetBytes;
      placement.keepWritten(pages.firstKey + page, slice(data, at, at + PAGE_BYTES));
    }
    counters.pageWrites += totals.pageWrites - pageWrites;
  }

  /** Straight to the array, but for the pages that are recorded. */
  private async writeAround(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    call: CallOptions | undefined,
  ): Promise<{ usedArray: boolean; storedKeys: number[] }> {
    const { pages, direct } = this.options;
    const outcome = { usedArray: false, storedKeys: [] as number[] };
    const limitBytes = data ? MAX_DATA_BYTES : MAX_ZERO_BYTES;
    await this.eachStretch(offsetBytes, offsetBytes + lengthBytes, limitBytes, call, (stretch) => {
      const { fromByte, toByte, isRecorded } = stretch;
      const piece = data && slice(data, fromByte - offsetBytes, toByte - offsetBytes);
      outcome.usedArray ||= !isRecorded;
      if (!isRecorded) return direct.write(fromByte, toByte - fromByte, piece, call?.keepAllocated);
      for (let page = pageAt(fromByte); page < pageAfter(toByte); page++)
        outcome.storedKeys.push(pages.firstKey + page);
      return pages.put(fromByte, toByte - fromByte, piece, this.observers[DEMAND], call?.cancellation);
    });
    return outcome;
  }

  /** Just after a change of mode, some pages are still recorded. These modes leave nothing dirty behind. */
  private async moveToArray(keys: readonly number[]): Promise<void> {
    const { store, placement, writeBack } = this.options;
    for (const key of keys) placement.release(key);
    await writeBack.finishQueued();
    this.checkOpen(undefined);
    await store.settle();
    const isLeft = (key: number): boolean => store.isRecorded(key) && store.lostSectorsOf(key) === 0;
    const isDamageOnly = !writeBack.problem && !writeBack.isStalled;
    if (keys.some(isDamageOnly ? isLeft : (key) => store.isRecorded(key))) {
      throw writeBack.explain('the write did not reach the array');
    }
  }

  /** In short steps, so that other requests get their turn during a long change. */
  private async eachStretch(
    fromByte: number,
    endByte: number,
    limitBytes: number,
    call: CallOptions | undefined,
    step: (stretch: Stretch) => Completion,
  ): Promise<void> {
    for (let position = fromByte; position < endByte;) {
      if (position > fromByte) await sleep(this.options.clock, 0);
      for (const stretch of this.stretches(position, Math.min(endByte, pageAt(position + limitBytes) * PAGE_BYTES))) {
        this.checkOpen(call);
        await step(stretch);
        position = stretch.toByte;
      }
    }
  }

  /** Cuts a first part of a range where recorded pages begin and end. */
  private stretches(fromByte: number, endByte: number): Stretch[] {
    const { firstKey } = this.options.pages;
    const { keys, endKey } = this.recordedIn(firstKey + pageAt(fromByte), firstKey + pageAfter(endByte));
    const stepEnd = Math.min(endByte, (endKey - firstKey) * PAGE_BYTES);
    const stretches: Stretch[] = [];
    for (let index = 0, position = fromByte; position < stepEnd;) {
      const isRecorded = keys[index] === firstKey + pageAt(position);
      let endPage = index < keys.length ? keys[index] - firstKey : Infinity;
      while (isRecorded && keys[index] === firstKey + endPage) [index, endPage] = [index + 1, endPage + 1];
      const toByte = Math.min(stepEnd, endPage * PAGE_BYTES);
      stretches.push({ fromByte: position, toByte, isRecorded });
      position = toByte;
    }
    return stretches;
  }

  private recordedIn(firstKey: number, endKey: number): ReturnType<StoreVolume['recordedIn']> {
    return this.options.pages.recordedIn(firstKey, endKey);
  }

  private checkOpen(call: CallOptions | undefined): void {
    const closed = this.options.closedError();
    if (closed) throw closed;
    if (call?.cancellation?.cancelled) throw new BlockError('ECANCELED', 'the request was cancelled');
  }
}
