/** A live evaluation in words and rows, for the terminal and the report alike. */
import { formatGeometry } from '../../raid/geometry-text.js';
import { formatSize } from '../../src/base/units.js';
import { NO_CACHE, spreadOf, type Spread } from '../evaluate/result.js';
import { seriesOf, sizeOf } from '../simulate/comparison.js';
import { countOf, formatCount, formatFigure, inMebibytes } from '../simulate/figures.js';
import type { LiveEvaluation, LiveRun, Repeat } from './result.js';

export interface LiveTable {
  readonly title: string;
  readonly rows: string[][];
}

type Column = readonly [heading: string, cell: (run: LiveRun) => string];
type Measure = (repeat: Repeat) => number | undefined;

export function labelOf(run: Pick<LiveRun, 'policy' | 'variant' | 'dramBytes' | 'nvramBytes'>): string {
  return run.policy === NO_CACHE ? NO_CACHE : `${seriesOf(run)} at ${sizeOf(run)}`;
}

/** Undefined where the repeats have no such figure. */
export function spreadIn(run: LiveRun, measure: Measure): Spread | undefined {
  const values = run.repeats.flatMap((repeat) => measure(repeat) ?? []);
  return values.length > 0 ? spreadOf(values) : undefined;
}

export const latencyMs =
  (kind: 'read' | 'write', rank: 'p50Us' | 'p99Us' | 'p999Us'): Measure =>
  ({ latency }) =>
    latency[kind] ? latency[kind][rank] / 1000 : undefined;

export function describeSetUp({ trace, target, repeat, depth }: LiveEvaluation): string {
  const shape = target.geometry ? formatGeometry(target.geometry) : (target.array?.level ?? `a ${target.kind}`);
  const place =
    target.kind === 'emulated'
      ? `an emulated array (${shape})`
      : `${target.path} (${formatSize(target.sizeBytes)}; ${shape})`;
  const requests = `${countOf(trace.reads, 'read')}, ${countOf(trace.writes, 'write')}`;
  return `${trace.trace} (${requests}) on ${place}, played ${countOf(repeat, 'time')} at depth ${depth}`;
}

/** A sentence for each cache, and one on the data. */
export function findings({ runs, target }: LiveEvaluation): string[] {
  const [bare, ...cached] = runs;
  const array = target.kind === 'emulated' ? 'the bare emulated array' : 'the bare target';
  const verdicts = cached.map((run) => {
    const pace = run.speedup >= 1 ? `${times(run.speedup)} as fast as` : `${times(1 / run.speedup)} slower than`;
    const overlaps = run.seconds.min <= bare.seconds.max && bare.seconds.min <= run.seconds.max;
    return `${labelOf(run)} is ${pace} ${array}, drain included.${overlaps ? ' Their ranges overlap.' : ''}`;
  });
  const verifiedBytes = runs.flatMap((run) => run.repeats).reduce((sum, repeat) => sum + repeat.verifiedBytes, 0);
  return [...verdicts, `All data was right: ${formatSize(verifiedBytes)} checked, in reads and on the drained target.`];
}

export function liveTables({ runs, target, repeat }: LiveEvaluation): LiveTable[] {
  const median = (heading: string, measure: Measure, format: (value: number) => string = formatFigure): Column => [
    heading,
    (run) => cell(spreadIn(run, measure), (spread) => format(spread.median)),
  ];
  const ranged = (heading: string, measure: Measure, format: (value: number) => string = formatFigure): Column[] => {
    const range = (run: LiveRun): string => cell(spreadIn(run, measure), (at) => `${format(at.min)}–${format(at.max)}`);
    return [median(heading, measure, format), ...(repeat > 1 ? [['Range', range] as const] : [])];
  };
  const table = (title: string, columns: readonly Column[]): LiveTable => ({
    title,
    rows: [
      ['Cache', ...columns.map(([heading]) => heading)],
      ...runs.map((run) => [labelOf(run), ...columns.map(([, text]) => text(run))]),
    ],
  });
  const rate = (spread: Spread): string => formatFigure(inMebibytes(spread.median));
  const isEmulated = target.kind === 'emulated';
  const label = isEmulated ? ' (emulated array)' : '';
  const members: Measure = (one) => (one.memberReads === undefined ? undefined : one.memberReads + one.memberWrites!);
  const predicted: Column = ['Simulated s', (run) => formatFigure(run.predicted.diskSeconds)];
  const busy: Column[] = [...ranged('Busy s', (one) => one.busySeconds), predicted, ['Difference', difference]];
  return [
    table(`Throughput, drain included${label}`, [
      ...ranged('Seconds', (one) => one.seconds),
      median(
        'Drain s',
        (one) => one.drainSeconds,
        (seconds) => seconds.toFixed(2),
      ),
      ['Read MiB/s', (run) => rate(run.readBytesPerSecond)],
      ['Write MiB/s', (run) => rate(run.writeBytesPerSecond)],
      ['Speed-up', (run) => times(run.speedup)],
    ]),
    table(
      `Latency in ms${label}`,
      (['read', 'write'] as const).flatMap((kind) => [
        median(kind === 'read' ? 'Read p50' : 'Write p50', latencyMs(kind, 'p50Us')),
        ...ranged('p99', latencyMs(kind, 'p99Us')),
        median('p99.9', latencyMs(kind, 'p999Us')),
      ]),
    ),
    table(`Array requests${label}`, [
      ...ranged('Reads', (one) => one.arrayReads, formatCount),
      ['Simulated', (run) => formatCount(run.predicted.arrayReads)],
      ...ranged('Writes', (one) => one.arrayWrites, formatCount),
      ...(spreadIn(runs[0], members) ? [median('To members', members, formatCount)] : []),
    ]),
    isEmulated
      ? table(`Disk time of all members${label}`, busy)
      : table('Disk time of all members, by the model alone', [predicted]),
  ];
}

export const LEGEND = [
  'Each cache is the real server on a new cache file, and its size is DRAM+device. Figures are medians of the repeats,',
  'and a range is their least and greatest. Simulated figures are modelled, for the same requests.',
];

const times = (factor: number): string => formatFigure(factor, '×');
const cell = (spread: Spread | undefined, text: (spread: Spread) => string): string => (spread ? text(spread) : '-');

function difference({ busySeconds, predicted }: LiveRun): string {
  if (!busySeconds || predicted.diskSeconds === 0) return '-';
  const percent = Math.round(100 * (busySeconds.median / predicted.diskSeconds - 1));
  return percent === 0 ? '0%' : `${Math.abs(percent)}% ${percent > 0 ? 'more' : 'less'}`;
}
