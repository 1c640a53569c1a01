/** Says in words what the runs show. Every sentence is computed, and losses get the same room as wins. */
import { formatSize } from '../../src/base/units.js';
import { isBound } from '../simulate/belady.js';
import {
  matchUp,
  seriesOf,
  sizeNamer,
  traceNamer,
  withoutBound,
  type Matchup,
  type Pair,
} from '../simulate/comparison.js';
import { formatFigure, formatShare } from '../simulate/figures.js';
import type { RunResult } from '../simulate/result.js';

/** Figures closer than this are a draw. */
const MARGIN = 1.01;
const MAX_MATCHUPS_TOLD = 4;

interface Measure {
  readonly name: string;
  readonly of: (run: RunResult) => number | null;
  readonly format: (value: number) => string;
  readonly higherIsBetter?: boolean;
}

const seconds = (value: number): string => formatFigure(value, ' s');

const MEASURES: readonly Measure[] = [
  { name: 'Modelled disk time', of: (run) => run.diskSeconds, format: seconds },
  { name: 'Read hits', of: (run) => run.readHitRate, format: formatShare, higherIsBetter: true },
  { name: 'Write hits', of: (run) => run.writeHitRate, format: formatShare, higherIsBetter: true },
  { name: 'Write traffic', of: (run) => run.arrayBytesWritten, format: formatSize },
  { name: 'Write-back alone, serial', of: (run) => run.serial.modelSeconds, format: seconds },
  { name: 'Write-back alone, batched', of: (run) => run.batched.modelSeconds, format: seconds },
  { name: 'Bytes written to NVRAM', of: (run) => run.nvramBytesWritten, format: formatSize },
];

export interface Finding {
  readonly measure: string;
  readonly text: string;
}

export interface Verdict {
  /** Undefined if there is nothing to compare. */
  readonly subject?: string;
  readonly overview: string[];
  readonly wins: Finding[];
  readonly losses: Finding[];
}

export function judge(runs: readonly RunResult[]): Verdict {
  const matchups = matchUp(runs);
  if (matchups.length === 0)
    return { overview: [...describeAlone(withoutBound(runs)), ...describeBound(runs)], wins: [], losses: [] };
  const subjects = new Set(matchups.map((matchup) => matchup.subject));
  const overview = matchups.slice(0, MAX_MATCHUPS_TOLD).map(describeMatchup);
  if (matchups.length > MAX_MATCHUPS_TOLD) overview.push(`The findings below cover all ${matchups.length} pairings.`);
  overview.push(...describeBound(runs));
  const pairs = matchups.flatMap((matchup) => matchup.pairs);
  if (pairs.some(({ ours, theirs }) => ours.cleanRefused > 0 && theirs.settings.obp === 'off' && !ours.variant.obp)) {
    overview.push(
      `The OBP gate kept clean pages of ${pairs[0].ours.policy} out of NVRAM, giving up read hits for fewer writes to it. ` +
        'To compare the policies alone, add --obp off.',
    );
  }
  const findings = (sign: 1 | -1): Finding[] =>
    MEASURES.flatMap((measure) => findExtreme(pairs, measure, sign, subjects.size > 1) ?? []);
  const subject = subjects.size === 1 ? matchups[0].subject : pairs[0].ours.policy;
  return { subject, overview, wins: findings(1), losses: findings(-1) };
}

function mean(values: readonly (number | null)[]): number | null {
  const known = values.filter((value) => value !== null);
  return known.length === 0 ? null : known.reduce((sum, value) => sum + value, 0) / known.length;
}

function describeBound(runs: readonly RunResult[]): string[] {
  const rate = mean(runs.filter(isBound).map((run) => run.readHitRate));
  if (rate === null) return [];
  return [
    `With the future known, read hits would average ${formatShare(rate)} (belady). Only read-ahead can pass that.`,
  ];
}

function describeMatchup({ subject, baseline, pairs }: Matchup): string {
  const hits = (what: string, of: Measure['of']): string[] => {
    const [ours, theirs] = [mean(pairs.map((pair) => of(pair.ours))), mean(pairs.map((pair) => of(pair.theirs)))];
    return ours === null ? [] : [`${formatShare(ours)} for ${what} (against ${formatShare(theirs)})`];
  };
  const logs = pairs.map(({ ours, theirs }) => Math.log(theirs.diskSeconds / ours.diskSeconds)).filter(Number.isFinite);
  const log = mean(logs) ?? 0;
  const factor = Math.exp(Math.abs(log));
  const time = factor < MARGIN ? 'the same' : `${formatFigure(factor, '×')} ${log > 0 ? 'less' : 'more'}`;
  const losses = pairs.filter(({ ours, theirs }) => ours.diskSeconds > theirs.diskSeconds * MARGIN).length;
  const rates = [...hits('reads', (run) => run.readHitRate), ...hits('writes', (run) => run.writeHitRate)];
  const several = pairs.length > 1;
  const lead = `Compared with ${baseline}, ${subject}`;
  if (rates.length === 0) return `${lead} had no reads or writes to serve.`;
  const spread = several ? ` by geometric mean, and more in ${losses || 'none'} of ${pairs.length} comparisons` : '';
  const hitRates = `It has ${several ? 'a mean' : 'a'} hit rate of ${rates.join(' and ')}.`;
  return `${lead} needs ${time} modelled disk time${spread}. ${hitRates}`;
}

/** How often the subject is ahead (1) or behind (-1), and where by most. */
function findExtreme(pairs: readonly Pair[], measure: Measure, sign: 1 | -1, nameOurs: boolean): Finding | undefined {
  const known = pairs.flatMap(({ ours, theirs }) => {
    const [our, their] = [measure.of(ours), measure.of(theirs)];
    if (our === null || their === null) return [];
    const [more, less] = (sign === 1) === Boolean(measure.higherIsBetter) ? [our, their] : [their, our];
    // Among hit rates, a large factor between two tiny ones is not the news.
    return [
      {
        ours,
        theirs,
        our,
        their,
        counts: more > less * MARGIN,
        lead: measure.higherIsBetter ? more - less : more / less,
      },
    ];
  });
  const cases = known.filter((one) => one.counts && measure.format(one.our) !== measure.format(one.their));
  if (cases.length === 0) return undefined;
  const { ours, theirs, our, their } = cases.reduce((most, one) => (one.lead > most.lead ? one : most));
  const figures = `${measure.format(our)}${nameOurs ? ` for ${seriesOf(ours)}` : ''} against ${measure.format(their)} for ${seriesOf(theirs)}`;
  if (known.length === 1) return { measure: measure.name, text: `${figures}.` };
  const runs = pairs.map((pair) => pair.ours);
  const sizeOf = sizeNamer(runs);
  const place = [
    runs.some((run) => run.trace !== ours.trace) && `on ${traceNamer(runs)(ours.trace)}`,
    runs.some((run) => sizeOf(run) !== sizeOf(ours)) && `at ${sizeOf(ours)}`,
  ].filter(Boolean);
  const where = [...(cases.length > 1 ? ['most'] : []), ...place].join(' ');
  const count = `in ${cases.length} of ${known.length} comparisons`;
  return { measure: measure.name, text: `${count}${where === '' ? '' : `, ${where}`}: ${figures}.` };
}

function describeAlone(runs: readonly RunResult[]): string[] {
  const spans = MEASURES.flatMap(({ name, of, format }) => {
    const values = runs.map(of).filter((value) => value !== null);
    if (values.length === 0) return [];
    const ends = new Set([format(Math.min(...values)), format(Math.max(...values))]);
    return [`${name}: ${[...ends].join(' to ')}.`];
  });
  const other = runs[0].policy === 'lru' ? 'stripe' : 'lru';
  return [
    spans.join(' '),
    `Only ${seriesOf(runs[0])} ran. To see where it wins and loses, add another: --policy ${runs[0].policy},${other}.`,
  ];
}
