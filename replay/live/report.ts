/** A live evaluation as a page. */
import { NO_CACHE, spreadOf, type Spread } from '../evaluate/result.js';
import { barsWithRange } from '../evaluate/report.js';
import { figures, styleSeries, type Drawing, type Figure } from '../report/figure.js';
import { notes, paragraphs, table, writePage } from '../report/page.js';
import { seriesOf } from '../simulate/comparison.js';
import { formatCount, formatFigure } from '../simulate/figures.js';
import type { LiveEvaluation, LiveRun } from './result.js';
import { describeSetUp, findings, labelOf, latencyMs, LEGEND, liveTables, spreadIn } from './tables.js';

const MIB = 2 ** 20;

export function writeLiveReport(path: string, evaluation: LiveEvaluation): void {
  const isEmulated = evaluation.target.kind === 'emulated';
  const tables = liveTables(evaluation);
  writePage(path, {
    title: `The real server against ${isEmulated ? 'an emulated array' : 'the bare target'}`,
    subtitle: describeSetUp(evaluation),
    sections: [
      {
        title: 'Findings',
        body: [paragraphs(findings(evaluation)), notes([...evaluation.notes, ...evaluation.trace.notes])],
      },
      { title: 'Figures', body: figures(figuresOf(evaluation, isEmulated ? ['emulated'] : [])) },
      { title: 'Tables', body: tables.map(({ title, rows }) => [paragraphs([title]), table(rows)]) },
      { title: 'Method', body: paragraphs([LEGEND.join(' ')]) },
    ],
  });
}

function figuresOf({ runs, trace }: LiveEvaluation, tags: readonly string[]): Figure[] {
  const series = styleSeries([...new Set(runs.filter((run) => run.policy !== NO_CACHE).map(seriesOf))]);
  const bars = (spread: (run: LiveRun) => Spread | undefined, format: (value: number) => string): Drawing =>
    barsWithRange(
      runs.map((run) => ({
        label: labelOf(run),
        colour: series.find(({ name }) => name === seriesOf(run))?.colour ?? '#888',
        ...spread(run)!,
      })),
      format,
    );
  const kinds = (['read', 'write'] as const).filter((kind) => trace[`${kind}s`] > 0);
  const named = { read: 'Reads', write: 'Writes' };
  const seconds = (value: number): string => formatFigure(value, ' s');
  const simulated = {
    title: 'Simulated',
    drawing: bars((run) => spreadOf([run.predicted.diskSeconds]), seconds),
  };
  const measured = runs[0].busySeconds ? [{ title: 'Live', drawing: bars((run) => run.busySeconds, seconds) }] : [];
  return [
    {
      title: 'Throughput',
      caption: "The hosts' bytes over the time to the end of the drain. A line spans the repeats. Higher is better.",
      tags,
      panels: kinds.map((kind) => ({
        title: named[kind],
        drawing: bars(
          (run) => run[`${kind}BytesPerSecond`],
          (rate) => formatFigure(rate / MIB, ' MiB/s'),
        ),
      })),
    },
    {
      title: 'Latency',
      caption: 'Half of the requests, and 99 in 100, took at most this long. Lower is better.',
      tags,
      panels: (['p50', 'p99'] as const).flatMap((rank) =>
        kinds.map((kind) => ({
          title: `${named[kind]}, ${rank}`,
          drawing: bars(
            (run) => spreadIn(run, latencyMs(kind, `${rank}Us`)),
            (ms) => formatFigure(ms, ' ms'),
          ),
        })),
      ),
    },
    {
      title: 'Array requests',
      caption: 'What reached the target, drain included. Lower is better.',
      tags,
      panels: [
        { title: 'Reads', drawing: bars((run) => spreadIn(run, (one) => one.arrayReads), formatCount) },
        { title: 'Writes', drawing: bars((run) => spreadIn(run, (one) => one.arrayWrites), formatCount) },
      ],
    },
    {
      title: 'Disk time',
      caption: "The members' busy time, summed, by the disk model. Lower is better.",
      tags: [...tags, 'modelled'],
      panels: [...measured, simulated],
    },
  ];
}
