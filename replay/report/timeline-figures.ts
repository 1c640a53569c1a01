/** How a policy adapts as the trace goes by. */
import { groupBy, seriesOf, sizeNamer } from '../simulate/comparison.js';
import type { RunResult } from '../simulate/result.js';
import type { TimelinePoint } from '../simulate/timeline.js';
import { COUNT, SHARE } from './axes.js';
import { curves, type Axis, type Point } from './charts.js';
import { legend, styleSteps, type Figure } from './figure.js';
import { panelsByTrace, subjectRuns } from './run-figures.js';

const MAX_LINES = 6;
/** A logarithmic axis has no zero; a lower OBP is drawn here. */
const LEAST_OBP = 0.001;

export function timelineFigures(all: readonly RunResult[]): Figure[] {
  const runs = subjectRuns(all);
  const { policy } = runs[0];
  const sizeOf = sizeNamer(runs);
  const nameOf = (run: RunResult): string => sizeOf(run) + seriesOf(run).slice(policy.length);
  const names = [...groupBy(runs, nameOf).keys()];
  const count = Math.min(MAX_LINES, names.length);
  const spread = Array.from(
    { length: count },
    (_, at) => names[Math.round((at * (names.length - 1)) / (count - 1 || 1))],
  );
  const series = styleSteps(spread);
  const some = count < names.length ? ` ${count} of its ${names.length} runs are shown.` : '';

  const pointsOf = (own: RunResult[], of: (point: TimelinePoint, run: RunResult) => number | null): Point<number>[] =>
    own
      .filter((run) => spread.includes(nameOf(run)))
      .flatMap((run) =>
        (run.timeline ?? []).map((point) => ({ series: nameOf(run), x: point.pageAccesses, y: of(point, run) })),
      )
      .filter((point): point is Point<number> => point.y !== null);
  const along = ([run]: RunResult[]): Axis => ({
    ...COUNT,
    label: 'page accesses',
    domain: [0, run.pageReads + run.pageWrites || 1],
  });

  const targets = [...new Set(runs.map((run) => parseFloat(run.settings.obp) / 100))].filter((target) => target > 0);
  const gate = targets.length > 0 ? 'Above the target, clean pages stay out of NVRAM.' : 'No target was set.';
  return [
    {
      title: 'Desired clean size over time',
      caption: `Ĉ of ${policy}, as a share of the cache. It rises when reads earn room in NVRAM.${some}`,
      legend: legend(series),
      panels: panelsByTrace(runs, (own) => {
        const points = pointsOf(own, ({ desiredCleanBytes }, run) =>
          desiredCleanBytes === null ? null : desiredCleanBytes / (run.dramBytes + run.nvramBytes),
        );
        return points.length === 0
          ? `${policy} has no desired size.`
          : curves(points, series, along(own), { ...SHARE, domain: [0, 1] });
      }),
    },
    {
      title: 'OBP over time',
      caption: `NVRAM's inserts and removals over its lookups, on a log scale. ${gate}${some}`,
      legend: legend(series),
      panels: panelsByTrace(runs, (own) => {
        const points = pointsOf(own, ({ obp }) => (obp === null ? null : Math.max(LEAST_OBP, obp)));
        if (points.length === 0) return 'No read looked in NVRAM.';
        const levels = targets.map((target) => ({ y: target, label: `target ${SHARE.tick?.(target)}` }));
        return curves(points, series, along(own), { ...SHARE, log: 10 }, { levels });
      }),
    },
  ];
}
