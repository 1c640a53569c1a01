/** The advice as sentences and rows, for the terminal and the report alike. */
import { formatSize, formatTime } from '../../src/base/units.js';
import { seriesOf } from '../simulate/comparison.js';
import { formatCount, formatFigure, formatShare } from '../simulate/figures.js';
import { tabulate } from '../simulate/tables.js';
import type { Advice } from './advise.js';
import { GOOD_ENOUGH, withinLimits, type Candidate, type Goal, type Target } from './choice.js';

const DAY_SECONDS = 86_400;

function describeCandidate(candidate: Candidate): string {
  return `${formatSize(candidate.dramBytes)} of DRAM and ${formatSize(candidate.nvramBytes)} of NVRAM with ${seriesOf(candidate)}`;
}

export function formatPower(watts: number): string {
  return watts < 1 ? formatFigure(watts * 1000, ' mW') : formatFigure(watts, ' W');
}

export function formatLife({ dwpd, lifeYears }: Candidate): string {
  if (lifeYears === null) return dwpd === null ? 'unknown' : 'no wear';
  if (lifeYears >= 100) return '100+ years';
  return lifeYears >= 1 ? formatFigure(lifeYears, ' years') : formatFigure(lifeYears * 365.25, ' days');
}

/** The first sentence is the answer. */
export function explainAdvice(advice: Advice): string[] {
  const { recommendation: chosen, goal } = advice;
  if (chosen === null) return explainNone(advice);
  const limits = describeLimits(goal);
  const reason = goal.target
    ? `It is the cheapest tried that reaches ${describeTarget(goal.target.measure, goal.target.atLeast)}${limits}.`
    : (goal.budget ?? goal.maxWatts) === undefined
      ? `It is the cheapest tried with ${GOOD_ENOUGH * 100}% of the best speed${limits}; --budget or --target asks for another.`
      : `Nothing tried${limits} is more than 1% faster.`;
  const rates = [chosen.requestsPerSecond, advice.uncachedRequestsPerSecond].map((rate) => formatFigure(rate));
  return [
    `Recommended: ${describeCandidate(chosen)}.`,
    `${reason} It costs ${formatFigure(chosen.cost)} and draws ${formatPower(chosen.watts)}.`,
    `In the model it serves ${rates[0]} requests a second, ${formatFigure(chosen.speedup, '×')} the bare array's ${rates[1]}.`,
    `Its disks are busy for ${formatFigure(chosen.diskSeconds, ' s')}, against ${formatFigure(advice.uncachedDiskSeconds, ' s')} with no cache.`,
    explainWear(advice, chosen),
    ...(advice.durationSeconds !== null && advice.durationSeconds < DAY_SECONDS
      ? [
          `The trace lasts only ${formatTime(advice.durationSeconds * 1000)}. A whole day may touch more data, and at another pace.`,
        ]
      : []),
  ];
}

/** The frontier, with the recommendation in its place. */
export function frontierTable(
  frontier: readonly Candidate[],
  chosen: Candidate | null,
  by: 'cost' | 'watts',
): string[][] {
  const rows = [...new Set([...frontier, ...(chosen ? [chosen] : [])])].sort((a, b) => a[by] - b[by]);
  return tabulate(rows, {
    policy: seriesOf,
    DRAM: (row) => formatSize(row.dramBytes),
    NVRAM: (row) => formatSize(row.nvramBytes),
    cost: (row) => formatFigure(row.cost),
    power: (row) => formatPower(row.watts),
    'speedup*': (row) => formatFigure(row.speedup, '×'),
    'disk s*': (row) => formatFigure(row.diskSeconds),
    'read hits': (row) => formatShare(row.readHitRate),
    'write hits': (row) => formatShare(row.writeHitRate),
    'NVRAM life': formatLife,
    '': (row) => (row === chosen ? '← recommended' : ''),
  });
}

export function adviceLegend({ hardware, candidates }: Advice): string[] {
  const [dram, nvram] = [hardware.dramPrice, hardware.nvramPrice].map((price) => Number(price.toPrecision(6)));
  return [
    `${formatCount(candidates.length)} configurations were simulated. A GiB of DRAM costs ${dram} and draws ${hardware.dramMilliwatts} mW; of NVRAM, ${nvram} and ${hardware.nvramMilliwatts} mW.`,
    '* Modelled, not measured: against the bare array serving one request at a time.',
    "NVRAM sizes are the policy's share. Format the cache a tenth larger, for its reserve and its headers.",
  ];
}

function explainWear({ hardware }: Advice, chosen: Candidate): string {
  if (chosen.dwpd === null) return "The trace has no usable times, so the NVRAM's life is unknown.";
  if (chosen.lifeYears === null) return 'It writes nothing to NVRAM, so the device does not wear.';
  const device = formatSize(Math.max(chosen.nvramBytes, hardware.deviceBytes ?? 0));
  const pace = `A ${device} device takes ${formatFigure(chosen.dwpd)} drive writes a day`;
  const life = `rated for ${hardware.ratedDwpd} over ${hardware.ratedYears} years, its expected life is ${formatLife(chosen)}`;
  const warning = chosen.lifeYears < hardware.ratedYears ? ' That is short: see --device-size and --min-life.' : '';
  return `${pace}; ${life}.${warning}`;
}

function explainNone({ candidates, goal }: Advice): string[] {
  const allowed = withinLimits(candidates, goal);
  const { target } = goal;
  if (target && allowed.length > 0) {
    const of = (candidate: Candidate): number => candidate[target.measure] ?? 0;
    const best = allowed.toSorted((a, b) => of(b) - of(a) || a.cost - b.cost)[0];
    return [
      `Nothing tried reaches ${describeTarget(target.measure, target.atLeast)}${describeLimits(goal)}.`,
      `The nearest is ${describeTarget(target.measure, of(best))}, from ${describeCandidate(best)}. Lower the target.`,
    ];
  }
  const least = (key: 'cost' | 'watts'): number => Math.min(...candidates.map((candidate) => candidate[key]));
  const longest = candidates.toSorted((a, b) => (b.lifeYears ?? 0) - (a.lifeYears ?? 0))[0];
  return [
    `Nothing tried works${describeLimits(goal)}.`,
    `The least cost is ${formatFigure(least('cost'))}, the least power ${formatPower(least('watts'))} and the longest life ${formatLife(longest)}. Ease a limit.`,
  ];
}

function describeTarget(measure: Target['measure'], value: number): string {
  if (measure === 'speedup') return `a speedup of ${formatFigure(value, '×')}`;
  return measure === 'readHitRate'
    ? `a read hit rate of ${formatShare(value)}`
    : `${formatFigure(value)} requests a second`;
}

function describeLimits({ budget, maxWatts, minLifeYears }: Goal): string {
  const limits = [
    budget !== undefined && `within a cost of ${budget}`,
    maxWatts !== undefined && `within ${maxWatts} W`,
    minLifeYears !== undefined && `with a life of ${minLifeYears} years`,
  ].filter(Boolean);
  return limits.length === 0 ? '' : ` ${limits.join(' and ')}`;
}
