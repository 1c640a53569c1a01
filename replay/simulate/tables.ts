/** The results as rows of text, headings first, for the terminal and the report alike. A star marks a modelled figure. */
import { formatSize } from '../../src/base/units.js';
import { PAGE_BYTES } from '../../src/block/page.js';
import { isBound } from './belady.js';
import { seriesOf, sizeNamer, withoutBound, type PaperComparison } from './comparison.js';
import { formatCount, formatFigure, formatShare, inMebibytes } from './figures.js';
import { ratio, type PaperTableRow, type RunResult } from './result.js';

export type Columns<T> = Readonly<Record<string, (row: T) => string>>;

export function tabulate<T>(rows: readonly T[], columns: Columns<T>): string[][] {
  return [Object.keys(columns), ...rows.map((row) => Object.values(columns).map((cell) => cell(row)))];
}

export function diskTable(runs: readonly RunResult[]): string[][] {
  const plainOf = (run: RunResult): RunResult | undefined =>
    runs.find(
      (other) =>
        other.policy === 'lru' &&
        other.dramBytes === run.dramBytes &&
        other.nvramBytes === run.nvramBytes &&
        Object.entries(other.variant).every(([key, value]) => run.settings[key] === value),
    );
  const gain = (run: RunResult): string => formatFigure((plainOf(run)?.diskSeconds ?? NaN) / run.diskSeconds, '×');
  return tabulate(withoutBound(runs), {
    cache: sizeNamer(runs),
    policy: seriesOf,
    'disk s*': (run) => formatFigure(run.diskSeconds),
    ...(runs.some(plainOf) ? { 'gain on lru*': gain } : {}),
    'for reads*': (run) => formatFigure(run.diskReadSeconds),
    'array reads': (run) => formatCount(run.arrayReads),
    'read ahead': (run) => formatSize(run.readAheadPages * PAGE_BYTES),
    used: (run) => formatShare(ratio(run.readAheadUsed, run.readAheadPages)),
  });
}

export function readTable(runs: readonly RunResult[]): string[][] {
  return tabulate(runs, {
    cache: sizeNamer(runs),
    policy: seriesOf,
    'read hits': (run) => formatShare(run.readHitRate),
    'in DRAM': (run) => formatShare(run.dramReadHitRate),
    'in NVRAM': (run) => formatShare(run.nvramReadHitRate),
    'ASRL ms*': (run) => formatFigure(run.asrlMs),
    'ARCL ns*': (run) => formatFigure(run.arclNs),
    OBP: (run) => formatShare(run.obp),
    'to NVRAM': (run) => formatSize(run.nvramBytesWritten),
    'its read µs*': (run) => formatFigure(run.nvramReadMicros),
    'its busy s*': (run) => formatFigure(run.nvramSeconds),
  });
}

export function writeTable(runs: readonly RunResult[]): string[][] {
  return tabulate(withoutBound(runs), {
    cache: sizeNamer(runs),
    policy: seriesOf,
    'write hits': (run) => formatShare(run.writeHitRate),
    'to array': (run) => formatSize(run.arrayBytesWritten),
    'mean run': (run) => formatFigure(run.runLengths.meanPages),
    'serial s*': (run) => formatFigure(run.serial.modelSeconds),
    'batched s*': (run) => formatFigure(run.batched.modelSeconds),
    'array MiB/s*': (run) => formatFigure(inMebibytes(run.arrayBytesPerSecond)),
    'host MiB/s*': (run) => formatFigure(inMebibytes(run.hostBytesPerSecond)),
    'all I/O s*': (run) => formatFigure(run.serviceSeconds),
  });
}

/** What the three tables above need said. */
export function tableLegend(runs: readonly RunResult[]): string[] {
  const shared = (key: string): string | undefined =>
    runs.every((run) => run.settings[key] === runs[0].settings[key]) ? runs[0].settings[key].toLowerCase() : undefined;
  const base = { paper: 'all page accesses, as in the paper', overlap: 'page reads, or page writes' };
  const counting = shared('counting') as keyof typeof base | undefined;
  return [
    ...(counting ? [`Hit rates are shares of ${base[counting]}.`] : []),
    ...(runs.some(isBound)
      ? ['belady knows the future, and bounds the read hits of a cache that does not read ahead.']
      : []),
    'A cache is half DRAM and half NVRAM, unless shown as DRAM+NVRAM. Runs are in 4 KiB pages.',
    "* Modelled, not measured. Disk seconds are the disks' busy time, summed; serial and batched, for write-back alone.",
    `  MiB/s and all I/O (misses, write-back and memory, end to end) are for ${shared('issue') ?? "each row's"} issue.`,
  ];
}

export function paperTraceTable(rows: readonly PaperTableRow[]): string[][] {
  return tabulate(rows, {
    'Trace Name': (row) => row.trace,
    'Total Requests': (row) => formatCount(row.totalRequests),
    'Unique Pages': (row) => formatCount(row.uniquePages),
    'R/W Ratio': (row) => row.readWriteRatio,
  });
}

export function paperComparisonTable(rows: readonly PaperComparison[]): string[][] {
  const points = (gain: number | null): string => (gain === null ? '-' : (gain * 100).toFixed(1));
  return tabulate(rows, {
    policy: (row) => row.policy,
    against: (row) => row.baseline,
    cache: sizeNamer(rows),
    'read hits': (row) => formatFigure(row.readHitRatio, '×'),
    '(paper)': (row) => (row.reportedReadHitRatio === null ? '-' : `${row.reportedReadHitRatio.toFixed(1)}×`),
    'write hit points': (row) => points(row.writeHitRateGain),
    '(paper, %)': (row) => points(row.reportedWriteHitRateGain),
    'serial MiB/s*': (row) => formatFigure(row.serialThroughputRatio, '×'),
    'batched MiB/s*': (row) => formatFigure(row.batchedThroughputRatio, '×'),
  });
}

export const PAPER_LEGEND =
  "Means over these traces. The paper's are over rsrch_0, wdev_0, stg_0 and ts_0; it reports up to 10× the throughput.";
