import { basename } from 'node:path';
import { formatSize } from '../../src/base/units.js';
import { countOf, formatCount, formatShare } from '../simulate/figures.js';
import { ratio } from '../simulate/result.js';
import { tabulate } from '../simulate/tables.js';
import type { TraceStats } from '../stats/result.js';
import { notes, table, writePage } from './page.js';
import { workloadFigures, workloadSummary } from './workload-figures.js';

const MAX_DEVICES = 32;

/** The page of `trace stats --report`. */
export function writeStatsReport(path: string, stats: TraceStats): void {
  const kinds = tabulate(['reads', 'writes'] as const, {
    kind: String,
    requests: (kind) => formatCount(stats[kind]),
    bytes: (kind) => formatSize(kind === 'reads' ? stats.readBytes : stats.writeBytes),
    'page accesses': (kind) => formatCount(kind === 'reads' ? stats.pageReads : stats.pageWrites),
    'unique pages': (kind) => formatCount(kind === 'reads' ? stats.uniquePagesRead : stats.uniquePagesWritten),
    'page-aligned': (kind) => formatShare(ratio(stats.pageAligned[kind], stats[kind])),
    'sector-aligned': (kind) => formatShare(ratio(stats.sectorAligned[kind], stats[kind])),
    sequential: (kind) => formatShare(ratio(stats.sequential[kind], stats[kind])),
  });
  const busiest = stats.devices.toSorted((a, b) => b.reads + b.writes - a.reads - a.writes).slice(0, MAX_DEVICES);
  const devices = tabulate(busiest, {
    device: (device) => device.name,
    reads: (device) => formatCount(device.reads),
    writes: (device) => formatCount(device.writes),
    span: (device) => formatSize(device.spanBytes),
  });
  const remarks = [
    `Trims: ${formatCount(stats.trims)}. Flushes: ${formatCount(stats.flushes)}. A page is 4 KiB.`,
    ...(stats.devices.length > MAX_DEVICES ? [`Only the ${MAX_DEVICES} busiest devices are listed.`] : []),
  ];
  writePage(path, {
    title: `Workload of ${basename(stats.trace)}`,
    subtitle: `A trace in ${stats.format} format, of ${countOf(stats.devices.length, 'device')}. Figure numbers are the paper's.`,
    sections: [
      { title: 'Summary', body: [workloadSummary(stats), notes(stats.notes)] },
      { title: 'Locality', body: workloadFigures(stats) },
      { title: 'Counts', body: [table(kinds), busiest.length > 1 && table(devices), notes(remarks)] },
    ],
  });
}
