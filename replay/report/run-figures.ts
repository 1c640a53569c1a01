/** Policies against cache sizes, with a panel for each trace: section V of the paper, and NVRAM's side of it. */
import { groupBy, isHalved, seriesOf, sizeNamer, subjectOf, traceNamer } from '../simulate/comparison.js';
import { inMebibytes } from '../simulate/figures.js';
import type { RunResult } from '../simulate/result.js';
import { measuredIn, SHARE, TIMES } from './axes.js';
import { bars, byCategory, columns, type Axis, type Point } from './charts.js';
import { legend, styleSeries, styleSteps, type Drawing, type Figure, type Series } from './figure.js';

const DRAM: Series = { name: 'DRAM', colour: 'var(--dram)' };
const NVRAM: Series = { name: 'NVRAM', colour: 'var(--nvram)' };
const LATENCY_FACTORS = [1, 5, 10];
const NO_READS = 'This trace has no reads.';
const NO_WRITES = 'This trace has no writes.';

/** A panel for each trace, titled if there are several. */
export function panelsByTrace(runs: readonly RunResult[], draw: (runs: RunResult[]) => Drawing): Figure['panels'] {
  const traces = groupBy(runs, (run) => run.trace);
  const nameOf = traceNamer(runs);
  return [...traces].map(([trace, own]) => ({
    title: traces.size > 1 ? nameOf(trace) : undefined,
    drawing: draw(own),
  }));
}

export function subjectRuns(runs: readonly RunResult[]): RunResult[] {
  const policy = subjectOf(runs);
  return runs.filter((run) => run.policy === policy);
}

export class RunFigures {
  private readonly runs: readonly RunResult[];
  private readonly series: Series[];
  private readonly sizeOf: (run: RunResult) => string;
  /** Whether both tiers vary, so that a line should join only runs with the same DRAM. */
  private readonly isGrid: boolean;
  private readonly oneSize: boolean;
  private readonly sizeLabel: string;

  constructor(runs: readonly RunResult[]) {
    this.runs = runs.toSorted((a, b) => a.dramBytes - b.dramBytes || a.nvramBytes - b.nvramBytes);
    this.series = styleSeries([...new Set([...subjectRuns(runs), ...runs].map(seriesOf))]);
    this.sizeOf = sizeNamer(runs);
    this.isGrid = !runs.every(isHalved) && new Set(runs.map((run) => run.nvramBytes)).size > 1;
    this.oneSize = new Set(runs.map(this.sizeOf)).size === 1;
    this.sizeLabel = runs.every(isHalved) ? 'cache size' : 'DRAM + NVRAM';
  }

  diskTime(): Figure[] {
    const seconds = (title: string, caption: string, of: (run: RunResult) => number): Figure =>
      this.compare(
        title,
        `${caption} Lower is better.`,
        ['modelled'],
        of,
        measuredIn('s'),
        'This trace has no requests.',
      );
    return [
      seconds('All disk time', "Seconds that the array's members are busy, summed.", (run) => run.diskSeconds),
      seconds('For reads', 'Misses and read-ahead.', (run) => run.diskReadSeconds),
      seconds('For writes', 'Write-back and the final drain.', (run) => run.diskSeconds - run.diskReadSeconds),
    ];
  }

  reads(): Figure[] {
    const hits = `${this.hitBase('page reads')} Higher is better.`;
    const asrl = 'The mean time of a read in ms (ASRL). Lower is better.';
    return [
      this.compare('Read hit rate', hits, ['figure 6'], (run) => run.readHitRate, SHARE, NO_READS),
      this.compare(
        'System read latency',
        this.oneSize ? asrl : `${asrl} The axis need not start at zero.`,
        ['figure 7', 'modelled'],
        (run) => run.asrlMs,
        { ...measuredIn('ms'), zero: false },
        NO_READS,
      ),
      this.tiers(),
      this.cacheLatency(),
    ];
  }

  writes(): Figure[] {
    const written = (of: (run: RunResult) => number | null) => (run: RunResult) =>
      run.pageWrites > 0 ? of(run) : null;
    const write = (
      title: string,
      caption: string,
      tags: string[],
      axis: Axis,
      of: (run: RunResult) => number | null,
    ): Figure => this.compare(title, caption, tags, written(of), axis, NO_WRITES);
    const rate = measuredIn('MiB/s');
    const tags = ['figure 11', 'modelled'];
    return [
      write(
        'Write hit rate',
        `${this.hitBase('page writes')} Higher is better.`,
        ['figure 10'],
        SHARE,
        (run) => run.writeHitRate,
      ),
      write(
        'Write traffic',
        'MiB written to the array, final drain included. Lower is better.',
        [],
        measuredIn('MiB'),
        (run) => inMebibytes(run.arrayBytesWritten),
      ),
      write('Throughput, serial', 'MiB/s of write-back, one write at a time as in the paper.', tags, rate, (run) =>
        inMebibytes(run.serial.arrayBytesPerSecond),
      ),
      write('Throughput, batched', 'MiB/s of write-back, in sorted batches as in the live cache.', tags, rate, (run) =>
        inMebibytes(run.batched.arrayBytesPerSecond),
      ),
      write(
        "Hosts' throughput, batched",
        "MiB/s of the hosts' writes over the same time. Hits add to it.",
        ['modelled'],
        rate,
        (run) => inMebibytes(run.batched.hostBytesPerSecond),
      ),
      write(
        'Run length',
        'Mean pages in a write-back, before any batching.',
        [],
        measuredIn('pages'),
        (run) => run.runLengths.meanPages,
      ),
    ];
  }

  nvram(): Figure[] {
    return [
      this.compare(
        'Writes to NVRAM',
        'MiB of dirty and clean pages. They wear the device. Lower is better.',
        [],
        (run) => inMebibytes(run.nvramBytesWritten),
        measuredIn('MiB'),
        '',
      ),
      this.compare(
        'NVRAM read latency',
        'Mean µs of a read hit, slowed by the writes beside it. Lower is better.',
        ['modelled'],
        (run) => run.nvramReadMicros,
        measuredIn('µs'),
        'No read hit NVRAM.',
      ),
      this.compare(
        'Time for all I/O',
        'Seconds of misses, write-back and memory, end to end. Lower is better.',
        ['modelled'],
        (run) => run.serviceSeconds,
        measuredIn('s'),
        '',
      ),
    ];
  }

  private hitBase(own: string): string {
    const asPaper = this.runs.every((run) => run.settings.counting.toLowerCase() === 'paper');
    return `The share of ${asPaper ? 'all page accesses' : own}.`;
  }

  private compare(
    title: string,
    caption: string,
    tags: string[],
    of: (run: RunResult) => number | null,
    axis: Axis,
    none: string,
  ): Figure {
    const panels = panelsByTrace(this.runs, (runs) => {
      const points = this.series
        .flatMap(({ name }) => runs.filter((run) => seriesOf(run) === name))
        .map((run) => ({ series: seriesOf(run), x: this.sizeOf(run), y: of(run) }));
      return this.plot(points, this.series, axis, none);
    });
    return { title, caption, tags, panels, legend: !this.oneSize && legend(this.series) };
  }

  private plot(
    points: readonly { series: string; x: string; y: number | null }[],
    series: Series[],
    axis: Axis,
    none: string,
  ): Drawing {
    const known = points
      .filter((point): point is Point<string> => point.y !== null)
      .map((point) => ({ ...point, stretch: this.isGrid ? point.x.split('+')[0] : '' }));
    const sizes = [...new Set(this.runs.map(this.sizeOf))];
    return known.length === 0 ? none : byCategory(known, series, { label: this.sizeLabel, categories: sizes }, axis);
  }

  private firstSeries(): RunResult[] {
    return this.runs.filter((run) => seriesOf(run) === this.series[0].name);
  }

  private tiers(): Figure {
    const parts = (run: RunResult): { series: string; colour: string; value: number }[] => [
      { series: DRAM.name, colour: DRAM.colour, value: run.dramReadHitRate ?? 0 },
      { series: NVRAM.name, colour: NVRAM.colour, value: run.nvramReadHitRate ?? 0 },
    ];
    const panels = panelsByTrace(this.oneSize ? this.runs : this.firstSeries(), (runs) => {
      if (runs[0].pageReads === 0) return NO_READS;
      if (this.oneSize)
        return bars(
          runs.map((run) => ({ label: seriesOf(run), parts: parts(run) })),
          SHARE.format,
        );
      const points = runs.flatMap((run) =>
        parts(run).map(({ series, value }) => ({ series, x: this.sizeOf(run), y: value })),
      );
      return columns(points, [DRAM, NVRAM], this.sizeLabel, SHARE);
    });
    const caption = `The read hit rate${this.oneSize ? '' : ` of ${this.series[0].name}`}, by the tier that served it.`;
    return { title: 'Read hits by tier', caption, tags: ['figure 8'], legend: legend([DRAM, NVRAM], 'box'), panels };
  }

  private cacheLatency(): Figure {
    const series = styleSteps(
      LATENCY_FACTORS.map((factor) => (factor === 1 ? 'NVRAM as fast as DRAM' : `${factor}× slower`)),
    ).map((one): Series => ({ ...one, symbol: 'circle' }));
    const panels = panelsByTrace(this.firstSeries(), (runs) => {
      const points = LATENCY_FACTORS.flatMap((factor, index) =>
        runs.map((run) => ({
          series: series[index].name,
          x: this.sizeOf(run),
          y: run.readHits === 0 ? null : (run.dramReadHits + factor * run.nvramReadHits) / run.readHits,
        })),
      );
      return this.plot(
        points,
        series,
        { ...TIMES, zero: false },
        runs[0].pageReads === 0 ? NO_READS : 'No read hit the cache.',
      );
    });
    const caption = `How slow NVRAM delays the hits of ${this.series[0].name} (normalized ARCL).`;
    return {
      title: 'Cache read latency',
      caption,
      tags: ['figure 9', 'modelled'],
      legend: !this.oneSize && legend(series),
      panels,
    };
  }
}
