/** Which sizes to try: a coarse grid up to the trace's footprint, then a closer look around the choice. */
import { PAGE_BYTES } from '../../src/block/page.js';
import { memoryLimitBytes, splitCache, stateBytesOf, type CacheSize } from '../simulate/plan.js';
import type { Goal } from './choice.js';
import { costOf, wattsOf, type Hardware } from './hardware.js';

const LEAST_BYTES = 64 * 1024;
const GRID_SHARES = [1 / 64, 1 / 16, 1 / 4, 1];
/** NVRAM for each byte of DRAM, in the mixes that use up a budget. */
const MIXES = [1 / 8, 1, 8];

export class SizeSearch {
  /** Of either tier. */
  readonly mostBytes: number;

  /** A tier whose sizes are given keeps to them. */
  constructor(
    footprintBytes: number,
    private readonly dram?: readonly number[],
    private readonly nvram?: readonly number[],
  ) {
    let most = 2 ** Math.ceil(Math.log2(Math.max(footprintBytes, LEAST_BYTES)));
    while (stateBytesOf(splitCache(2 * most)) > memoryLimitBytes() / 2) most /= 2;
    this.mostBytes = most;
  }

  grid(goal: Goal, hardware: Hardware): CacheSize[] {
    const steps = GRID_SHARES.map((share) => this.bounded(this.mostBytes * share));
    const grid = pairs(this.dram ?? steps, this.nvram ?? steps);
    if (this.dram || this.nvram || (goal.budget ?? goal.maxWatts) === undefined) return grid;
    const spending = MIXES.map((mix) => {
      const unit = { dramBytes: 1, nvramBytes: mix };
      const units = Math.min(
        (goal.budget ?? Infinity) / costOf(unit, hardware),
        (goal.maxWatts ?? Infinity) / wattsOf(unit, hardware),
      );
      return { dramBytes: this.bounded(units), nvramBytes: this.bounded(units * mix) };
    });
    return [...grid, ...spending];
  }

  around({ dramBytes, nvramBytes }: CacheSize, factor: number): CacheSize[] {
    const near = (bytes: number): number[] => [this.bounded(bytes / factor), bytes, this.bounded(bytes * factor)];
    return pairs(this.dram ? [dramBytes] : near(dramBytes), this.nvram ? [nvramBytes] : near(nvramBytes));
  }

  /** Rounded down to four binary digits, so that it reads well. */
  private bounded(bytes: number): number {
    const within = Math.min(this.mostBytes, Math.max(LEAST_BYTES, bytes));
    const step = Math.max(PAGE_BYTES, 2 ** (Math.floor(Math.log2(within)) - 3));
    return Math.floor(within / step) * step;
  }
}

function pairs(dram: readonly number[], nvram: readonly number[]): CacheSize[] {
  return dram.flatMap((dramBytes) => nvram.map((nvramBytes) => ({ dramBytes, nvramBytes })));
}
