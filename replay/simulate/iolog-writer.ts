import { PAGE_BYTES, pageOf, volumeIndexOf } from '../../src/block/page.js';
import { FioLogWriter } from '../trace/fio-log.js';
import { WRITE } from '../trace/trace.js';

/** fio holds its longest write in memory. The live cache's batch has the same limit. */
const MAX_WRITE_PAGES = 16_384;

export interface IologTarget {
  readonly path: string;
  /** The file that fio writes to when it plays the log. */
  readonly fileName?: string;
}

/** Saves a run's array writes for fio: each batch sorted, with neighbours merged. Every write-back is in the log. */
export class IologWriter {
  private readonly log: FioLogWriter;
  private batch: { firstKey: number; pages: number }[] = [];

  constructor(target: IologTarget) {
    this.log = new FioLogWriter(target.path, { fileName: target.fileName });
  }

  add(firstKey: number, pages: number): void {
    this.batch.push({ firstKey, pages });
  }

  endBatch(): void {
    const writes = this.batch.sort((a, b) => a.firstKey - b.firstKey);
    this.batch = [];
    for (let next = 0; next < writes.length;) {
      const { firstKey } = writes[next];
      let pages = 0;
      while (writes[next]?.firstKey === firstKey + pages) pages += writes[next++].pages;
      for (let done = 0; done < pages; done += MAX_WRITE_PAGES) {
        const key = firstKey + done;
        const lengthBytes = Math.min(MAX_WRITE_PAGES, pages - done) * PAGE_BYTES;
        this.log.add(WRITE, volumeIndexOf(key), pageOf(key) * PAGE_BYTES, lengthBytes);
      }
    }
  }

  close(): void {
    this.log.close();
  }

  discard(): void {
    this.log.discard();
  }
}
