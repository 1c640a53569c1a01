import { MAX_VOLUME_INDEXES, PAGE_BYTES, pageAfter, pageAt, pageKey } from '../../src/block/page.js';
import { VERSION } from '../../src/base/version.js';
import { SECTOR_BYTES } from '../../src/block/sectors.js';
import { FLUSH, READ, TRIM, WRITE, type RequestBatch, type Trace } from '../trace/trace.js';
import { Locality } from './locality.js';
import type { ByKind, SizeBin, TraceStats } from './result.js';

/** From one sector to the longest request. */
const SIZE_BINS = 24;

/** The pair of counts at `2 × index + kind`. */
function byKind(counts: Float64Array, index = 0): ByKind {
  return { reads: counts[2 * index + READ], writes: counts[2 * index + WRITE] };
}

/** Takes a trace batch by batch, so that it can share a pass with other work. It needs about 60 bytes a unique page. */
export class StatsCollector {
  private readonly locality = new Locality();
  private readonly requests = new Float64Array(4);
  private readonly bytes = new Float64Array(4);
  private readonly pageAligned = new Float64Array(2);
  private readonly sectorAligned = new Float64Array(2);
  private readonly sequential = new Float64Array(2);
  private readonly sizes = new Float64Array(2 * SIZE_BINS);
  private readonly deviceRequests = new Float64Array(2 * MAX_VOLUME_INDEXES);
  private readonly previousEnds = new Float64Array(2 * MAX_VOLUME_INDEXES).fill(-1);
  private readonly spansBytes = new Float64Array(MAX_VOLUME_INDEXES);
  private lastTimeUs = 0;

  add(batch: RequestBatch): void {
    for (let index = 0; index < batch.count; index++) {
      const kind = batch.kinds[index];
      this.requests[kind]++;
      this.bytes[kind] += batch.lengthsBytes[index];
      this.lastTimeUs = Math.max(this.lastTimeUs, batch.timesUs[index]);
      if (kind <= WRITE)
        this.addTransfer(kind, batch.devices[index], batch.offsetsBytes[index], batch.lengthsBytes[index]);
    }
  }

  /** Call it when the pass has ended. */
  result(trace: Trace): TraceStats {
    const { requests, bytes } = this;
    const { devices, skippedLines, notes, timeProblem } = trace.findings;
    const { distances, frequency, missRatios, ...pages } = this.locality.result();
    return {
      trace: trace.name,
      format: trace.format,
      requests: requests[READ] + requests[WRITE],
      ...byKind(requests),
      trims: requests[TRIM],
      flushes: requests[FLUSH],
      readBytes: bytes[READ],
      writeBytes: bytes[WRITE],
      trimBytes: bytes[TRIM],
      ...pages,
      durationSeconds: timeProblem ? null : this.lastTimeUs / 1e6,
      devices: devices.map((name, index) => ({
        name,
        ...byKind(this.deviceRequests, index),
        spanBytes: this.spansBytes[index],
      })),
      sizes: this.sizeBins(),
      pageAligned: byKind(this.pageAligned),
      sectorAligned: byKind(this.sectorAligned),
      sequential: byKind(this.sequential),
      distances,
      frequency,
      missRatios,
      skippedLines,
      notes: [...notes],
      version: VERSION,
    };
  }

  private addTransfer(kind: number, device: number, offsetBytes: number, lengthBytes: number): void {
    const endBytes = offsetBytes + lengthBytes;
    const alignedTo = (unitBytes: number): number =>
      Number(Number.isInteger(offsetBytes / unitBytes) && Number.isInteger(endBytes / unitBytes));
    this.pageAligned[kind] += alignedTo(PAGE_BYTES);
    this.sectorAligned[kind] += alignedTo(SECTOR_BYTES);
    this.sizes[2 * (32 - Math.clz32(Math.ceil(lengthBytes / SECTOR_BYTES) - 1)) + kind]++;
    this.deviceRequests[2 * device + kind]++;
    if (this.previousEnds[2 * device + kind] === offsetBytes) this.sequential[kind]++;
    this.previousEnds[2 * device + kind] = endBytes;
    this.spansBytes[device] = Math.max(this.spansBytes[device], endBytes);
    const endKey = pageKey(device, pageAfter(endBytes));
    for (let key = pageKey(device, pageAt(offsetBytes)); key < endKey; key++) this.locality.access(key, kind);
  }

  private sizeBins(): SizeBin[] {
    const bins = Array.from({ length: SIZE_BINS }, (_, bin) => ({
      upToBytes: SECTOR_BYTES * 2 ** bin,
      ...byKind(this.sizes, bin),
    }));
    return bins.slice(0, bins.findLastIndex(({ reads, writes }) => reads + writes > 0) + 1);
  }
}

export async function analyseTrace(trace: Trace, onProgress?: (fraction: number) => void): Promise<TraceStats> {
  const collector = new StatsCollector();
  for await (const batch of trace.batches()) {
    collector.add(batch);
    onProgress?.(trace.findings.progress);
  }
  return collector.result(trace);
}
