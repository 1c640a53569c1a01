import { pageAfter, pageAt, pageKey } from '../../src/block/page.js';
import { WRITE, type Trace } from '../trace/trace.js';
import { PageSetBuilder } from './page-set.js';

/** What a first pass learns. It also proves that every line can be read before anything is written. */
export interface Survey {
  /** By kind. */
  readonly counts: readonly number[];
  /** By device: the end of its furthest request. */
  readonly spansBytes: readonly number[];
  /** The keys of all pages read or written, if they were asked for. */
  readonly pageKeys: Float64Array | undefined;
}

export async function surveyTrace(trace: Trace, withPages: boolean, report: (done: number) => void): Promise<Survey> {
  const counts = [0, 0, 0, 0];
  const spansBytes: number[] = [];
  const pages = withPages ? new PageSetBuilder() : undefined;
  for await (const { count, kinds, devices, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      const device = devices[index];
      const endBytes = offsetsBytes[index] + lengthsBytes[index];
      counts[kinds[index]]++;
      spansBytes[device] = Math.max(spansBytes[device] ?? 0, endBytes);
      if (kinds[index] > WRITE) continue;
      pages?.addRange(pageKey(device, pageAt(offsetsBytes[index])), pageKey(device, pageAfter(endBytes)));
    }
    report(trace.findings.progress);
  }
  return { counts, spansBytes, pageKeys: pages?.build() };
}
