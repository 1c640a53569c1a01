/**
 * What the live engine asks of the planner and of the array, for one request at a time and with no bytes. All that
 * reaches the array moves the same modelled heads, and their busy time is the disk time.
 */
import type { SettingTexts } from '../../src/base/setting.js';
import { PAGE_BYTES, pageAfter, pageAt, pageKey } from '../../src/block/page.js';
import { type Intent, READ_AHEAD, STREAM } from '../../src/policy/contract/intent.js';
import { NO_ENTRY, type Policy, type PolicyDefinition } from '../../src/policy/contract/policy.js';
import { MAX_BATCH_PAGES } from '../../src/policy/requests/batching.js';
import { Planner, type VolumeTraits } from '../../src/policy/requests/planner.js';
import { PageTable } from '../../src/policy/structures/page-table.js';
import { ArrayModel, geometryFrom } from '../model/array-model.js';
import { diskTimingFrom } from '../model/disk-timing.js';
import { WriteBatcher } from '../model/write-batcher.js';
import type { RunResult } from './result.js';
import type { WriteStream } from './write-stream.js';

const SECTOR_BYTES = 512;
const ALL_SECTORS = 0xff;
/** Beside the sectors that a page lacks: the array has yet to get those that it has. */
const WAITING = 0x100;
/** A batch, and all that one request can release on top of it. */
const MAX_QUEUED_PAGES = 4 * MAX_BATCH_PAGES;

export interface SimulatedEngineOptions {
  readonly dramPages: number;
  readonly nvramPages: number;
  readonly batchPages: number;
  readonly settings: SettingTexts;
  readonly traits: VolumeTraits;
  /** The plain cache reads only the missing pages, in one request for each gap between hits. */
  readonly readsGapsApart: boolean;
}

export type DiskTime = Pick<
  RunResult,
  'diskSeconds' | 'diskReadSeconds' | 'arrayReads' | 'arrayBytesRead' | 'missSeconds'
>;

function noReads(): Record<Exclude<keyof DiskTime, 'diskSeconds'>, number> {
  return { diskReadSeconds: 0, arrayReads: 0, arrayBytesRead: 0, missSeconds: 0 };
}

/** A bit for each sector of the page that the range touches. */
function sectorsOf(page: number, fromByte: number, toByte: number): number {
  const first = Math.max(0, fromByte - page * PAGE_BYTES);
  const end = Math.min(PAGE_BYTES, toByte - page * PAGE_BYTES);
  return (1 << Math.ceil(end / SECTOR_BYTES)) - (1 << Math.floor(first / SECTOR_BYTES));
}

export class SimulatedEngine {
  readonly policy: Policy;
  /** Written straight to the array, unheard by the policy. */
  bypassedPages = 0;
  private readonly planner: Planner;
  private readonly array: ArrayModel;
  private readonly batcher: WriteBatcher;
  /** The pages that wait for their batch, which can still be read. The tag has the sectors that the page lacks. */
  private readonly queued: PageTable;
  /**
   * By entry: the sectors that a page lacks. One that was written in part stays so while it is dirty. After its
   * write-back it lacks all of them, until a fetch passes over it.
   */
  private readonly lacking: Uint16Array;
  private reads = noReads();
  private uncountedSeconds = 0;

  constructor(
    definition: PolicyDefinition,
    private readonly writes: WriteStream,
    private readonly options: SimulatedEngineOptions,
  ) {
    const { dramPages, nvramPages, settings, traits } = options;
    this.array = new ArrayModel(geometryFrom(settings), diskTimingFrom(settings));
    this.queued = new PageTable(MAX_QUEUED_PAGES);
    this.batcher = new WriteBatcher(MAX_BATCH_PAGES, (firstKeys, lengths, count) =>
      this.array.writeBatch(firstKeys, lengths, count),
    );
    this.planner = new Planner(definition, {
      dramPages,
      nvramPages,
      settings,
      traitsOf: () => traits,
      isEmpty: (_key, entry) => this.lacking[entry] === ALL_SECTORS,
      listener: {
        writeBack: (firstKey, pages) => this.queue(firstKey, pages),
        dropped: (entry) => (this.lacking[entry] = 0),
        moved() {},
      },
    });
    this.policy = this.planner.policy;
    this.lacking = new Uint16Array(this.policy.entryLimit);
  }

  /** True if the read reached the array. */
  read(volume: number, offsetBytes: number, lengthBytes: number): boolean {
    const { planner } = this;
    const { counters } = this.policy;
    const endByte = offsetBytes + lengthBytes;
    const volumeKey = pageKey(volume, 0);
    const firstKey = volumeKey + pageAt(offsetBytes);
    const endKey = volumeKey + pageAfter(endByte);
    const readsBefore = this.reads.arrayReads;
    const intent = planner.beginRead(volume, offsetBytes, lengthBytes);
    let firstMiss = 0;
    let endMiss = 0;
    for (let key = firstKey; key < endKey; key++) {
      const hits = counters.readHits;
      const entry = planner.read(key, intent);
      const lacking = counters.readHits === hits ? this.lackingInQueue(key) : this.lacking[entry];
      if (!lacking || (lacking & sectorsOf(key - volumeKey, offsetBytes, endByte)) === 0) continue;
      if (!(this.lacking[entry] & WAITING)) this.lacking[entry] = 0;
      if (this.options.readsGapsApart && firstMiss < endMiss && endMiss < key) {
        this.fetch(firstMiss, endMiss);
        firstMiss = endMiss;
      }
      if (firstMiss === endMiss) firstMiss = key;
      endMiss = key + 1;
    }
    const plan = planner.planFetch(firstMiss, endMiss);
    if (plan !== undefined) {
      for (let key = plan.firstKey; key < plan.endKey; key++) {
        if (key >= firstKey && key < endKey) continue;
        const entry = planner.read(key, READ_AHEAD);
        if (this.lacking[entry] === ALL_SECTORS) this.lacking[entry] = 0;
      }
      this.fetch(plan.firstKey, plan.endKey);
    }
    this.writeBatchIfDue();
    return this.reads.arrayReads > readsBefore;
  }

  write(volume: number, offsetBytes: number, lengthBytes: number): void {
    const { planner } = this;
    const endByte = offsetBytes + lengthBytes;
    const intent = planner.beginWrite(volume, offsetBytes, lengthBytes);
    if (intent === STREAM) {
      const [fromByte, toByte] = planner.wholeStripes(volume, offsetBytes, lengthBytes);
      if (offsetBytes < fromByte) this.buffer(volume, offsetBytes, fromByte, intent);
      if (fromByte < toByte) this.bypass(pageKey(volume, pageAt(fromByte)), (toByte - fromByte) / PAGE_BYTES);
      if (toByte < endByte) this.buffer(volume, toByte, endByte, intent);
      planner.endStreamWrite(volume, offsetBytes, lengthBytes);
    } else {
      this.buffer(volume, offsetBytes, endByte, intent);
    }
    this.writeBatchIfDue();
  }

  /** The server queues a drain's pages far faster than the array takes them, so they are sorted together. */
  drain(): void {
    for (let left = this.policy.entryLimit; this.policy.cleanNext(); left--) {
      if (!(left > 0)) throw new Error('its drain does not end: cleanNext() must return false once all is clean');
    }
    this.writeBatch();
  }

  /** Leaves all that came before out of `diskTime`. */
  restartTime(): void {
    this.uncountedSeconds = this.array.cost.modelSeconds;
    this.reads = noReads();
  }

  diskTime(): DiskTime {
    return { diskSeconds: this.array.cost.modelSeconds - this.uncountedSeconds, ...this.reads };
  }

  private buffer(volume: number, fromByte: number, toByte: number, intent: Intent): void {
    const { counters } = this.policy;
    const firstPage = pageAt(fromByte);
    const lastPage = pageAfter(toByte) - 1;
    for (let page = firstPage; page <= lastPage; page++) {
      const key = pageKey(volume, page);
      const hits = counters.writeHits;
      const entry = this.planner.write(key, intent);
      const unwritten = page > firstPage && page < lastPage ? 0 : ALL_SECTORS & ~sectorsOf(page, fromByte, toByte);
      if (this.options.readsGapsApart) continue;
      const lacking =
        unwritten && unwritten & (counters.writeHits > hits ? this.lacking[entry] : this.lackingInQueue(key));
      this.lacking[entry] = lacking && lacking | WAITING;
      this.supersede(key);
    }
  }

  private bypass(firstKey: number, pages: number): void {
    for (let key = firstKey; key < firstKey + pages; key++) {
      this.policy.forget(key);
      this.supersede(key);
    }
    this.bypassedPages += pages;
    this.writes.write(firstKey, pages);
    this.array.write(firstKey, pages);
  }

  private fetch(firstKey: number, endKey: number): void {
    const { array, reads } = this;
    const { modelSeconds, elapsedSeconds } = array.cost;
    array.read(firstKey, endKey - firstKey);
    reads.arrayReads++;
    reads.arrayBytesRead += (endKey - firstKey) * PAGE_BYTES;
    reads.diskReadSeconds += array.cost.modelSeconds - modelSeconds;
    reads.missSeconds += array.cost.elapsedSeconds - elapsedSeconds;
  }

  private lackingInQueue(key: number): number {
    const entry = this.queued.size === 0 ? NO_ENTRY : this.queued.find(key);
    return entry === NO_ENTRY ? ALL_SECTORS : this.queued.tagOf(entry) & ALL_SECTORS;
  }

  private queue(firstKey: number, pages: number): void {
    const { queued } = this;
    this.writes.write(firstKey, pages);
    for (let key = firstKey; key < firstKey + pages; key++) {
      if (queued.find(key) !== NO_ENTRY) continue;
      queued.setTag(queued.add(key), WAITING | this.lacking[this.policy.find(key)]);
      if (queued.size === MAX_QUEUED_PAGES) this.writeBatch();
    }
  }

  private writeBatchIfDue(): void {
    if (this.queued.size >= this.options.batchPages) this.writeBatch();
  }

  private writeBatch(): void {
    const { queued, batcher } = this;
    const keys = new Float64Array(queued.size);
    for (let entry = 0, count = 0; entry < queued.highWater; entry++) {
      const tag = queued.tagOf(entry);
      if (tag & WAITING) keys[count++] = queued.keyOf(entry);
      const partial = tag & ALL_SECTORS ? this.policy.find(queued.keyOf(entry)) : NO_ENTRY;
      if (partial !== NO_ENTRY) this.lacking[partial] = ALL_SECTORS;
    }
    queued.clear();
    for (const key of keys.sort()) batcher.add(key, 1);
    batcher.flush();
  }

  /** A page that is written again while it waits is dirty anew, and its old content need not reach the array. */
  private supersede(key: number): void {
    const entry = this.queued.size === 0 ? NO_ENTRY : this.queued.find(key);
    if (entry === NO_ENTRY) return;
    this.queued.setTag(entry, 0);
    this.queued.remove(entry);
  }
}
