/** Picks among simulated configurations. */
import { UsageError } from '../../src/base/errors.js';
import type { SettingTexts } from '../../src/base/setting.js';
import type { CacheSize } from '../simulate/plan.js';
import type { Wear } from './hardware.js';

/** With neither budget nor target, the choice is the cheapest with this share of the best speed. */
export const GOOD_ENOUGH = 0.9;
/** A dearer configuration has to be faster by more than this to be worth naming. */
const WORTHWHILE = 1.01;

export interface Candidate extends CacheSize, Wear {
  readonly policy: string;
  readonly variant: SettingTexts;
  readonly cost: number;
  readonly watts: number;
  /** Modelled: the array's time with no cache, over the time for all I/O with this one. */
  readonly speedup: number;
  /** Modelled, one request at a time. */
  readonly requestsPerSecond: number;
  /** Modelled: the busy time of the array's members, summed. */
  readonly diskSeconds: number;
  readonly readHitRate: number | null;
  readonly writeHitRate: number | null;
  readonly nvramBytesWritten: number;
}

export interface Target {
  readonly measure: 'speedup' | 'requestsPerSecond' | 'readHitRate';
  readonly atLeast: number;
}

export interface Goal {
  readonly budget?: number;
  readonly maxWatts?: number;
  readonly minLifeYears?: number;
  readonly target?: Target;
}

/** `3x`, `60%`, `5000iops` or `2ms`. */
export function parseTarget(text: string): Target {
  const match = /^(\d+\.?\d*|\.\d+)\s*(x|×|%|iops|ms)$/i.exec(text.trim());
  const value = Number(match?.[1]);
  const unit = match?.[2].toLowerCase();
  if (!(value > 0) || (unit === '%' && value > 100)) {
    throw new UsageError('write a speedup (3x), a read hit rate (60%), a rate (5000iops) or a mean time (2ms)');
  }
  if (unit === '%') return { measure: 'readHitRate', atLeast: value / 100 };
  if (unit === 'iops' || unit === 'ms')
    return { measure: 'requestsPerSecond', atLeast: unit === 'ms' ? 1000 / value : value };
  return { measure: 'speedup', atLeast: value };
}

/** Those that nothing cheaper, or more frugal, matches for speed. In ascending order. */
export function frontierOf(candidates: readonly Candidate[], by: 'cost' | 'watts'): Candidate[] {
  const frontier: Candidate[] = [];
  for (const candidate of candidates.toSorted((a, b) => a[by] - b[by] || b.speedup - a.speedup)) {
    if (candidate.speedup > (frontier.at(-1)?.speedup ?? 0) * WORTHWHILE) frontier.push(candidate);
  }
  return frontier;
}

export function withinLimits(candidates: readonly Candidate[], goal: Goal): Candidate[] {
  return candidates.filter(
    ({ cost, watts, lifeYears }) =>
      cost <= (goal.budget ?? Infinity) &&
      watts <= (goal.maxWatts ?? Infinity) &&
      (lifeYears ?? Infinity) >= (goal.minLifeYears ?? 0),
  );
}

/** For a target, the cheapest that meets it. For a budget, the fastest within it. */
export function choose(candidates: readonly Candidate[], goal: Goal): Candidate | undefined {
  const allowed = withinLimits(candidates, goal).sort((a, b) => a.cost - b.cost || b.speedup - a.speedup);
  const { target } = goal;
  if (target) return allowed.find((candidate) => (candidate[target.measure] ?? 0) >= target.atLeast);
  const best = allowed.reduce((most, candidate) => Math.max(most, candidate.speedup), 0);
  const limited = goal.budget !== undefined || goal.maxWatts !== undefined;
  return allowed.find((candidate) => candidate.speedup >= (limited ? best / WORTHWHILE : best * GOOD_ENOUGH));
}
