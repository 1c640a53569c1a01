/** The paper's figure 4: what a little NVRAM saves of a DRAM-only cache's write traffic. It needs runs of its own. */
import { PAGE_BYTES } from '../../src/block/page.js';
import { formatSize } from '../../src/base/units.js';
import { formatShortSize, inMebibytes } from '../simulate/figures.js';
import { planRuns, type RunPlan } from '../simulate/plan.js';
import type { RunResult, TraceSummary } from '../simulate/result.js';
import { measuredIn } from './axes.js';
import { columns } from './charts.js';
import type { Figure, Series } from './figure.js';
import { panelsByTrace } from './run-figures.js';

const SHARES_OF_DRAM = [1 / 64, 1 / 16, 1 / 4, 1];
const WITHOUT: Series = { name: 'dram-only', colour: 'var(--dram)' };
const WITH: Series = { name: 'hybrid-lru', colour: 'var(--nvram)' };

/** At the largest DRAM size of `plans`. */
export async function planTrafficRuns(plans: readonly RunPlan[]): Promise<RunPlan[]> {
  const dramBytes = Math.max(...plans.map((plan) => plan.dramBytes));
  const settings = { counting: [plans[0].settings.counting] };
  const sizes = SHARES_OF_DRAM.map((share) => ({ dramBytes, nvramBytes: Math.max(PAGE_BYTES, dramBytes * share) }));
  return [
    ...(await planRuns({ policies: [WITHOUT.name], sizes: sizes.slice(0, 1), settings })),
    ...(await planRuns({ policies: [WITH.name], sizes, settings })),
  ];
}

export function trafficFigure(runs: readonly RunResult[], traces: readonly TraceSummary[]): Figure {
  const panels = panelsByTrace(runs, (own) => {
    if (own[0].pageWrites === 0) return 'This trace has no writes.';
    if (traces.find(({ trace }) => trace === own[0].trace)?.durationSeconds === null) {
      return 'This trace has no usable times, and a cache without NVRAM flushes by the clock.';
    }
    const points = own.map((run) => ({
      series: run.policy,
      x: run.policy === WITHOUT.name ? 'none' : formatShortSize(run.nvramBytes),
      y: inMebibytes(run.arrayBytesWritten) ?? 0,
    }));
    return columns(points, [WITHOUT, WITH], 'NVRAM added', measuredIn('MiB'), ({ series, y }) => {
      const change = Math.round((y / points[0].y - 1) * 100);
      return series === WITHOUT.name ? '' : `${change > 0 ? '+' : change < 0 ? '−' : ''}${Math.abs(change)}%`;
    });
  });
  const isOneSize = runs.every((run) => run.dramBytes === runs[0].dramBytes);
  const dram = isOneSize ? formatSize(runs[0].dramBytes) : "each trace's largest size";
  const caption = `MiB written to the array by ${dram} of DRAM that flushes by age, and with an LRU write buffer added.`;
  return { title: 'What NVRAM saves', caption, tags: ['figure 4'], panels };
}
