/** Sets runs side by side: one policy against each other, on the same trace at the same size. */
import { basename } from 'node:path';
import type { TraceStats } from '../stats/result.js';
import { isBound } from './belady.js';
import { formatShortSize } from './figures.js';
import { PAPER_CACHE_BYTES, PAPER_REPORTED } from './paper.js';
import type { CacheSize, RunPlan } from './plan.js';
import { ratio, type PaperTableRow, type RunResult, type SimulationResult } from './result.js';

/** A policy with the swept settings that it ran with. */
export function seriesOf(run: Pick<RunPlan, 'policy' | 'variant'>): string {
  return [run.policy, ...Object.entries(run.variant).map(([key, value]) => `${key}=${value}`)].join(' ');
}

/** As users type sizes: `8M` for equal halves, else DRAM and NVRAM as `4M+32M`. */
export function sizeOf(size: CacheSize): string {
  return isHalved(size) ? formatShortSize(size.dramBytes * 2) : tiersOf(size);
}

export function isHalved(size: CacheSize): boolean {
  return size.dramBytes === size.nvramBytes;
}

export function tiersOf(size: CacheSize): string {
  return `${formatShortSize(size.dramBytes)}+${formatShortSize(size.nvramBytes)}`;
}

/** Names sizes all in one way: by their tiers, unless all have equal halves. */
export function sizeNamer(sizes: readonly CacheSize[]): (size: CacheSize) => string {
  return sizes.every(isHalved) ? sizeOf : tiersOf;
}

/** Names a trace by its file, unless two files share a name. */
export function traceNamer(runs: readonly { trace: string }[]): (trace: string) => string {
  const traces = [...new Set(runs.map((run) => run.trace))];
  return new Set(traces.map((trace) => basename(trace))).size === traces.length ? (trace) => basename(trace) : String;
}

export function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

/** The policy that the others are held against: the default or, by the paper's method, the paper's. Else the first. */
export function subjectOf(runs: readonly RunResult[]): string {
  const favourites = runs[0].settings.counting === 'paper' ? ['hibachi'] : ['stripe', 'hibachi'];
  return favourites.find((name) => runs.some((run) => run.policy === name)) ?? withoutBound(runs)[0].policy;
}

/** `belady` bounds read hits and no other figure, so other comparisons leave it out, unless it ran alone. */
export function withoutBound(runs: readonly RunResult[]): readonly RunResult[] {
  return runs.every(isBound) ? runs : runs.filter((run) => !isBound(run));
}

/** A warning for each trace that touches fewer pages than one of its caches holds. */
export function shortTraceWarnings(runs: readonly RunResult[]): string[] {
  const nameOf = traceNamer(runs);
  return [...groupBy(runs, (run) => run.trace)].flatMap(([trace, own]) => {
    const unfilled = [...new Set(own.filter((run) => run.tooShort).map(sizeNamer(own)))];
    if (unfilled.length === 0) return [];
    const sizes = new Intl.ListFormat('en-GB', { type: 'disjunction' }).format(unfilled);
    const advice = 'Use a longer trace, or a size such as --cache 25%.';
    return [
      `${nameOf(trace)} is too short to fill a cache of ${sizes}, so those runs say little about eviction. ${advice}`,
    ];
  });
}

export interface Pair {
  readonly ours: RunResult;
  readonly theirs: RunResult;
}

export interface Matchup {
  readonly subject: string;
  readonly baseline: string;
  readonly pairs: readonly Pair[];
}

/**
 * The subject meets every other policy that ran with the same swept settings.
 * With no other policy, its first variant meets the rest.
 */
export function matchUp(all: readonly RunResult[]): Matchup[] {
  const runs = withoutBound(all);
  const series = [...groupBy(runs, seriesOf).values()];
  const policy = subjectOf(runs);
  const subjects = series.filter(([run]) => run.policy === policy);
  const others = series.filter(([run]) => run.policy !== policy);
  const agree = (a: RunResult, b: RunResult): boolean =>
    Object.entries(a.variant).every(([key, value]) => (b.variant[key] ?? value) === value);
  const meetings =
    others.length > 0
      ? subjects.flatMap((ours) => others.filter(([run]) => agree(ours[0], run)).map((theirs) => [ours, theirs]))
      : subjects.slice(1).map((theirs) => [subjects[0], theirs]);
  // A sweep gives every series the same traces and sizes, in the same order.
  return meetings.map(([ours, theirs]) => ({
    subject: seriesOf(ours[0]),
    baseline: seriesOf(theirs[0]),
    pairs: ours.map((run, index) => ({ ours: run, theirs: theirs[index] })),
  }));
}

/** Section V's comparison at one size: means over the traces that have the figure. */
export interface PaperComparison extends CacheSize {
  readonly policy: string;
  readonly baseline: string;
  readonly readHitRatio: number | null;
  /** The difference of the write hit rates: 0.02 is two points. */
  readonly writeHitRateGain: number | null;
  readonly serialThroughputRatio: number | null;
  readonly batchedThroughputRatio: number | null;
  /** What the paper reports for its own four traces. */
  readonly reportedReadHitRatio: number | null;
  readonly reportedWriteHitRateGain: number | null;
}

function compareAsPaper(runs: readonly RunResult[]): PaperComparison[] {
  return matchUp(runs).flatMap(({ subject, baseline, pairs }) =>
    [...groupBy(pairs, ({ ours }) => `${ours.dramBytes} ${ours.nvramBytes}`).values()].map((atSize) => {
      const { dramBytes, nvramBytes } = atSize[0].ours;
      const meanOf = (figure: (pair: Pair) => number | null): number | null => {
        const values = atSize.map(figure).filter((value) => value !== null);
        return ratio(
          values.reduce((sum, value) => sum + value, 0),
          values.length,
        );
      };
      const throughput = (issue: 'serial' | 'batched'): number | null =>
        meanOf(({ ours, theirs }) =>
          ratio(ours[issue].arrayBytesPerSecond ?? 0, theirs[issue].arrayBytesPerSecond ?? 0),
        );
      const reported = subject === 'hibachi' && dramBytes === nvramBytes ? PAPER_REPORTED.get(baseline) : undefined;
      const column = PAPER_CACHE_BYTES.indexOf(dramBytes + nvramBytes);
      return {
        policy: subject,
        baseline,
        dramBytes,
        nvramBytes,
        readHitRatio: meanOf(({ ours, theirs }) => ratio(ours.readHits, theirs.readHits)),
        writeHitRateGain: meanOf(({ ours, theirs }) =>
          ours.writeHitRate === null ? null : ours.writeHitRate - (theirs.writeHitRate ?? 0),
        ),
        serialThroughputRatio: throughput('serial'),
        batchedThroughputRatio: throughput('batched'),
        reportedReadHitRatio: reported?.readHitRatio[column] ?? null,
        reportedWriteHitRateGain: reported?.writeHitRateGain[column] ?? null,
      };
    }),
  );
}

function paperTableRow(trace: string, { pageReads, pageWrites, uniquePages }: TraceStats): PaperTableRow {
  const readWriteRatio = pageReads === 0 ? '0:1' : `1:${(pageWrites / pageReads).toFixed(2)}`;
  return { trace, totalRequests: pageReads + pageWrites, uniquePages, readWriteRatio };
}

export interface PaperFindings {
  readonly table: readonly PaperTableRow[];
  readonly comparisons: readonly PaperComparison[];
}

/** Table I and the comparisons of section V. `stats` are the traces', in their order. */
export function findAsPaper(result: SimulationResult, stats: readonly TraceStats[]): PaperFindings {
  const nameOf = traceNamer(result.traces);
  const table = result.traces.map(({ trace }, index) => paperTableRow(nameOf(trace), stats[index]));
  return { table, comparisons: compareAsPaper(result.runs) };
}
