import { ArrayModel, geometryFrom, type ArrayCost } from '../model/array-model.js';
import { diskTimingFrom } from '../model/disk-timing.js';
import type { SettingTexts } from '../../src/base/setting.js';
import { WriteBatcher } from '../model/write-batcher.js';
import type { IologWriter } from './iolog-writer.js';
import type { Issue } from './settings.js';

/** The lengths of the writes that a policy asked for, before any batching. */
export interface RunLengths {
  readonly writes: number;
  readonly meanPages: number | null;
  readonly maxPages: number;
  /** By powers of two; empty buckets are left out. */
  readonly histogram: readonly { minPages: number; maxPages: number; writes: number; pages: number }[];
}

/** Takes a policy's write-backs, and finds what they cost the array when issued either way. */
export class WriteStream {
  /** While set, writes are passed over. */
  paused = false;
  private readonly serial: ArrayModel;
  private readonly batched: ArrayModel;
  private readonly batcher: WriteBatcher;
  private readonly bucketWrites = new Float64Array(32);
  private readonly bucketPages = new Float64Array(32);
  private maxPages = 0;

  constructor(
    settings: SettingTexts,
    batchPages: number,
    private readonly issue: Issue,
    private readonly log?: IologWriter,
  ) {
    this.serial = new ArrayModel(geometryFrom(settings), diskTimingFrom(settings));
    this.batched = new ArrayModel(geometryFrom(settings), diskTimingFrom(settings));
    this.batcher = new WriteBatcher(batchPages, (firstKeys, lengths, count) => {
      this.batched.writeBatch(firstKeys, lengths, count);
      log?.endBatch();
    });
  }

  write(firstKey: number, pages: number): void {
    if (this.paused) return;
    const bucket = 31 - Math.clz32(pages);
    this.bucketWrites[bucket]++;
    this.bucketPages[bucket] += pages;
    if (pages > this.maxPages) this.maxPages = pages;
    this.log?.add(firstKey, pages);
    if (this.issue === 'serial') this.log?.endBatch();
    this.serial.write(firstKey, pages);
    this.batcher.add(firstKey, pages);
  }

  finish(): { serial: ArrayCost; batched: ArrayCost; runLengths: RunLengths } {
    this.batcher.flush();
    const histogram = [...this.bucketWrites]
      .map((writes, bucket) => ({
        minPages: 2 ** bucket,
        maxPages: 2 ** (bucket + 1) - 1,
        writes,
        pages: this.bucketPages[bucket],
      }))
      .filter((bucket) => bucket.writes > 0);
    const { batches: writes, pagesWritten } = this.serial.cost;
    const meanPages = writes === 0 ? null : pagesWritten / writes;
    return {
      serial: this.serial.cost,
      batched: this.batched.cost,
      runLengths: { writes, meanPages, maxPages: this.maxPages, histogram },
    };
  }
}
