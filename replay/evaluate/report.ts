/** An evaluation as a page. */
import * as Plot from '@observablehq/plot';
import { COUNT, measuredIn } from '../report/axes.js';
import { byCategory, type Axis } from '../report/charts.js';
import { figures, legend, styleSeries, type Drawing, type Figure, type Series } from '../report/figure.js';
import { notes, paragraphs, table, writePage } from '../report/page.js';
import { seriesOf, sizeOf } from '../simulate/comparison.js';
import { formatFigure } from '../simulate/figures.js';
import { NO_CACHE, type EvaluatedRun, type Evaluation, type Spread } from './result.js';
import { describeSetUp, issueTables, LEGEND, type IssueTable } from './tables.js';

const MIB = 2 ** 20;
const ROW_PIXELS = 34;

const isCached = (run: EvaluatedRun): boolean => run.policy !== NO_CACHE;
const labelOf = (run: EvaluatedRun): string => (isCached(run) ? `${seriesOf(run)} at ${sizeOf(run)}` : NO_CACHE);

export function writeEvaluationReport(path: string, evaluation: Evaluation): void {
  const tables = issueTables(evaluation);
  writePage(path, {
    title: 'Write throughput, measured with fio',
    subtitle: describeSetUp(evaluation),
    sections: [
      {
        title: 'Findings',
        body: [paragraphs(tables.map(verdictOn)), notes([...evaluation.notes, ...evaluation.trace.notes])],
      },
      { title: 'Figures', body: figures(figuresOf(evaluation, tables)) },
      ...tables.map(({ title, rows }) => ({ title, body: table(rows) })),
      { title: 'Method', body: paragraphs([LEGEND.join(' ')]) },
    ],
  });
}

function verdictOn({ title, runs }: IssueTable): string {
  const [best] = runs.filter(isCached).toSorted((a, b) => b.speedup - a.speedup);
  const overlaps = Math.max(...best.seconds) >= Math.min(...runs[0].seconds) && best.speedup > 1;
  const doubt = overlaps ? ' Their ranges overlap, so the gain is not certain.' : '';
  return `${title}: the fastest cache is ${labelOf(best)}, at ${formatFigure(best.speedup, '×')} the speed of no cache.${doubt}`;
}

function figuresOf({ runs, target }: Evaluation, tables: readonly IssueTable[]): Figure[] {
  const cached = runs.filter(isCached);
  const series = [...styleSeries([...new Set(cached.map(seriesOf))]), { name: NO_CACHE, colour: '#888', dash: '1 3' }];
  const sizes = [...new Set(cached.map(sizeOf))];
  const panels = (draw: (issued: readonly EvaluatedRun[]) => Drawing): Figure['panels'] =>
    tables.map((issued) => ({ title: issued.title, drawing: draw(issued.runs) }));
  const bySize = (value: (run: EvaluatedRun) => number, axis: Axis): Pick<Figure, 'panels' | 'legend'> => ({
    legend: sizes.length > 1 && legend(series),
    panels: panels((issued) => {
      const points = issued.flatMap((run) =>
        (isCached(run) ? [sizeOf(run)] : sizes).map((x) => ({ series: seriesOf(run), x, y: value(run) })),
      );
      return byCategory(points, series, { label: 'Cache size', categories: sizes }, axis);
    }),
  });
  const memberRequests: Figure = {
    title: 'Member requests',
    caption: "Reads and writes that the array's members got. Lower is better.",
    ...bySize((run) => (run.memberReads ?? 0) + (run.memberWrites ?? 0), COUNT),
  };
  return [
    {
      title: 'Array write throughput',
      caption: 'MiB/s of the write-back stream, at the median time. Higher is better.',
      tags: ['figure 11'],
      ...bySize((run) => run.arrayBytesPerSecond / MIB, measuredIn('MiB/s')),
    },
    ...(target.kind === 'md' ? [memberRequests] : []),
    {
      title: 'Host write throughput, with its spread',
      caption: "The hosts' MiB/s over the same time. A line spans the slowest and fastest repeat. Higher is better.",
      panels: panels((issued) => hostRates(issued, series)),
    },
  ];
}

function hostRates(runs: readonly EvaluatedRun[], series: readonly Series[]): Drawing {
  const bars = runs.map((run) => {
    const [min, max] = run.hostBytesPerSecondRange;
    const colour = series.find(({ name }) => name === seriesOf(run))?.colour;
    return { min, max, median: run.hostBytesPerSecond, colour, label: labelOf(run) };
  });
  return barsWithRange(bars, (rate) => formatFigure(rate / MIB, ' MiB/s'));
}

export function barsWithRange(
  bars: readonly (Spread & { label: string; colour?: string })[],
  format: (value: number) => string,
): Drawing {
  const rows = bars.map((bar, row) => ({ ...bar, row, label: `${bar.label}: ${format(bar.median)}` }));
  const title = ({ min, max }: Spread): string => (min < max ? `${format(min)} to ${format(max)}` : format(min));
  const ranged = rows.filter(({ min, max }) => min < max);
  return (width) => ({
    width,
    height: rows.length * ROW_PIXELS + 4,
    margin: 2,
    x: { axis: null, domain: [0, Math.max(...rows.map(({ max }) => max)) || 1] },
    y: { axis: null, type: 'band', padding: 0 },
    color: { type: 'identity' },
    marks: [
      Plot.barX(rows, { x: 'median', y: 'row', fill: 'colour', insetTop: 17, insetBottom: 5, title }),
      Plot.ruleY(ranged, { x1: 'min', x2: 'max', y: 'row', dy: 6, stroke: 'var(--ink)', marker: 'tick' }),
      Plot.text(rows, { x: 0, y: 'row', text: 'label', textAnchor: 'start', dy: -8 }),
    ],
  });
}
