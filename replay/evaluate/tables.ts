/** An evaluation in words and rows, for the terminal and the report alike. */
import { formatGeometry } from '../../raid/geometry-text.js';
import { formatSize } from '../../src/base/units.js';
import { groupBy, seriesOf, sizeOf } from '../simulate/comparison.js';
import { countOf, formatCount, formatFigure, inMebibytes } from '../simulate/figures.js';
import { NO_CACHE, type EvaluatedRun, type Evaluation } from './result.js';

export interface IssueTable {
  readonly title: string;
  readonly runs: readonly EvaluatedRun[];
  readonly rows: string[][];
}

export function describeSetUp({ trace, target, fio, repeat }: Evaluation): string {
  const shape = target.geometry ? formatGeometry(target.geometry) : (target.array?.level ?? `a ${target.kind}`);
  const played = `${trace.trace} (${countOf(trace.writes, 'write')}) on ${target.path}`;
  return `${played} (${formatSize(target.sizeBytes)}; ${shape}), played ${countOf(repeat, 'time')} by ${fio}`;
}

export function issueTables({ runs, depth, target }: Evaluation): IssueTable[] {
  const titles = {
    serial: 'Serial, as in the paper (direct=1, ioengine=sync)',
    batched: `Batched (direct=1, ioengine=libaio, iodepth=${depth})`,
  };
  const onMd = target.kind === 'md';
  const heading = ['Policy', 'Cache', 'Writes', 'Array MiB/s', 'Range', 'Host MiB/s', 'Speed-up'];
  if (onMd) heading.push('Member reads', 'Member writes');
  const rate = (bytesPerSecond: number): string => formatFigure(inMebibytes(bytesPerSecond));
  const row = (run: EvaluatedRun): string[] => [
    seriesOf(run),
    run.policy === NO_CACHE ? '-' : sizeOf(run),
    formatCount(run.arrayWrites),
    rate(run.arrayBytesPerSecond),
    run.seconds.length > 1 ? run.arrayBytesPerSecondRange.map(rate).join('–') : '-',
    rate(run.hostBytesPerSecond),
    formatFigure(run.speedup, '×'),
    ...(onMd ? [run.memberReads ?? 0, run.memberWrites ?? 0].map(formatCount) : []),
  ];
  return [...groupBy(runs, ({ issue }) => issue).values()].map((issued) => ({
    title: titles[issued[0].issue],
    runs: issued,
    rows: [heading, ...issued.map(row)],
  }));
}

export const LEGEND = [
  'The caches are simulated; their writes to the array, final drain included, are measured. Figures are medians.',
  "Array MiB/s is the rate of those writes, and Range its slowest and fastest repeat. Host MiB/s is the hosts' bytes",
  'over the same time. Speed-up is against no cache, issued the same way.',
];
