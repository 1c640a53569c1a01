/** What a trace is like before any cache sees it: section II of the paper. */
import { PAGE_BYTES } from '../../src/block/page.js';
import { formatSize, formatTime } from '../../src/base/units.js';
import { formatCount, formatShare, formatShortSize } from '../simulate/figures.js';
import type { DistanceBin, FrequencyPoint, TraceStats } from '../stats/result.js';
import { BYTES, COUNT, SHARE } from './axes.js';
import { columns, curves, type Point } from './charts.js';
import { figures, legend, type Drawing, type Figure, type Series } from './figure.js';
import { html, type Html } from './html.js';
import { paragraphs, tiles } from './page.js';

const READS: Series = { name: 'reads', colour: 'var(--read)', dash: 'none' };
const WRITES: Series = { name: 'writes', colour: 'var(--write)', dash: '6 3' };
const ACCESSES: Series = { name: 'accesses', colour: 'var(--dram)', dash: 'none' };
const PAGES: Series = { name: 'pages', colour: 'var(--nvram)', dash: '6 3' };
const WHOLE = { ...SHARE, domain: [0, 1] } as const;

export function workloadSummary(stats: TraceStats): Html {
  const accesses = stats.pageReads + stats.pageWrites;
  const headline = tiles({
    Requests: formatCount(stats.requests),
    Read: formatSize(stats.readBytes),
    Written: formatSize(stats.writeBytes),
    Touched: formatSize(stats.uniquePages * PAGE_BYTES),
    Sequential: formatShare((stats.sequential.reads + stats.sequential.writes) / (stats.requests || 1)),
    Lasts: stats.durationSeconds === null ? 'unknown' : formatTime(stats.durationSeconds * 1000),
  });
  if (accesses === 0) return html`${headline}${paragraphs(['The trace has no reads or writes.'])}`;
  const reuse = (bins: readonly DistanceBin[], what: string, none: string): string => {
    const median = medianOf(bins);
    return median
      ? `Half of the ${what} come within ${formatSize((median.toPages + 1) * PAGE_BYTES)} of other pages.`
      : none;
  };
  const hot = stats.frequency.all.find((point) => point.pageShare <= 0.2 && point.pageShare > 0);
  const sentences = [
    `Writes are ${formatShare(stats.pageWrites / accesses)} of its ${formatCount(accesses)} page accesses.`,
    `${formatShare(stats.uniquePages / accesses)} of the accesses are a page's first, which no cache can hit.`,
    reuse(stats.distances.readAfterRead, 'repeated reads', 'No page is read twice in a row.'),
    reuse(stats.distances.writeAfterWrite, 'repeated writes', 'No page is written twice in a row.'),
    hot &&
      `The busiest ${formatShare(hot.pageShare)} of the pages get ${formatShare(hot.accessShare)} of the accesses.`,
  ];
  return html`${headline}${paragraphs([sentences.filter(Boolean).join(' ')])}`;
}

export function workloadFigures(stats: TraceStats): Html {
  const { distances, frequency } = stats;
  return figures([
    {
      title: 'Temporal distance',
      tags: ['figure 2'],
      caption:
        'Accesses, by how many other pages were used since the last access to their page. Short distances favour LRU.',
      panels: [
        { title: 'Read after read', drawing: distanceHistogram(distances.readAfterRead, READS) },
        { title: 'Write after write', drawing: distanceHistogram(distances.writeAfterWrite, WRITES) },
        { title: 'Read after write', drawing: distanceHistogram(distances.readAfterWrite, READS) },
        { title: 'Write after read', drawing: distanceHistogram(distances.writeAfterRead, WRITES) },
      ],
    },
    {
      title: 'Frequency',
      tags: ['figure 3'],
      caption:
        'The share of pages used at least so many times, and of the accesses that go to them. A wide gap favours LFU.',
      legend: legend([ACCESSES, PAGES]),
      panels: [
        { title: 'Reads and writes', drawing: frequencyCurves(frequency.all) },
        { title: 'Reads', drawing: frequencyCurves(frequency.reads) },
        { title: 'Writes', drawing: frequencyCurves(frequency.writes) },
      ],
    },
    missRatioFigure(stats),
    sizeFigure(stats),
  ]);
}

function medianOf(bins: readonly DistanceBin[]): DistanceBin | undefined {
  let left = bins.reduce((sum, bin) => sum + bin.accesses, 0) / 2;
  return left === 0 ? undefined : bins.find((bin) => (left -= bin.accesses) <= 0);
}

function distanceHistogram(bins: readonly DistanceBin[], series: Series): Drawing {
  if (bins.every((bin) => bin.accesses === 0)) return 'There are none in this trace.';
  const label = (pages: number): string => (pages < 1024 ? String(pages) : formatShortSize(pages));
  const points = bins.map((bin) => ({ series: series.name, x: label(bin.fromPages), y: bin.accesses }));
  return columns(points, [series], 'pages between, at least', COUNT);
}

function frequencyCurves(curve: readonly FrequencyPoint[]): Drawing {
  if (curve.length === 0) return 'There are none in this trace.';
  const points = curve.flatMap(({ atLeast: x, accessShare, pageShare }) => [
    { series: ACCESSES.name, x, y: accessShare },
    { series: PAGES.name, x, y: pageShare },
  ]);
  return curves(points, [ACCESSES, PAGES], { ...COUNT, log: 10, label: 'times used, at least' }, WHOLE);
}

function missRatioFigure({ missRatios }: TraceStats): Figure {
  const points = missRatios
    .flatMap(({ cacheBytes: x, reads, writes }) => [
      { series: READS.name, x, y: reads },
      { series: WRITES.name, x, y: writes },
    ])
    .filter((point): point is Point<number> => point.y !== null && point.x > 0);
  const drawing = curves(points, [READS, WRITES], { ...BYTES, label: 'cache size' }, WHOLE);
  return {
    title: 'Miss ratio',
    caption: 'Of one LRU cache for all pages. Where a curve flattens, more memory buys little.',
    legend: legend([READS, WRITES]),
    panels: [{ drawing: points.length === 0 ? 'There are no accesses.' : drawing }],
  };
}

function sizeFigure({ sizes, requests }: TraceStats): Figure {
  const points = sizes.flatMap(({ upToBytes, reads, writes }) => {
    const x = formatShortSize(upToBytes);
    return [
      { series: READS.name, x, y: reads },
      { series: WRITES.name, x, y: writes },
    ];
  });
  return {
    title: 'Request sizes',
    caption: 'Requests, with the writes stacked on the reads.',
    legend: legend([READS, WRITES], 'box'),
    panels: [
      { drawing: requests === 0 ? 'There are no requests.' : columns(points, [READS, WRITES], 'size, at most', COUNT) },
    ],
  };
}
