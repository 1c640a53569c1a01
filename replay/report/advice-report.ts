/** The page of `advise --report`. */
import { basename } from 'node:path';
import { formatSize } from '../../src/base/units.js';
import type { Advice } from '../advise/advise.js';
import type { Candidate } from '../advise/choice.js';
import { adviceLegend, explainAdvice, formatLife, formatPower, frontierTable } from '../advise/wording.js';
import { seriesOf, tiersOf } from '../simulate/comparison.js';
import { countOf, formatFigure } from '../simulate/figures.js';
import { TIMES } from './axes.js';
import { compact, curves, ring, type Axis, type Point } from './charts.js';
import { figures, legend, styleSeries, type Figure, type Series } from './figure.js';
import { html } from './html.js';
import { notes, paragraphs, table, tiles, writePage } from './page.js';

const FRONTIER: Series = { name: 'frontier', colour: 'var(--ink)', dash: 'none' };
const RECOMMENDED: Series = { name: 'recommended', colour: 'var(--ink)' };

export function writeAdviceReport(path: string, advice: Advice): void {
  const { recommendation: chosen, costFrontier, powerFrontier } = advice;
  const [answer, ...reasons] = explainAdvice(advice);
  const headline =
    chosen !== null &&
    tiles({
      DRAM: formatSize(chosen.dramBytes),
      NVRAM: formatSize(chosen.nvramBytes),
      Cost: formatFigure(chosen.cost),
      Power: formatPower(chosen.watts),
      'Modelled speedup': formatFigure(chosen.speedup, '×'),
      'NVRAM life': formatLife(chosen),
    });
  const cost: Axis = { format: (value) => `cost ${formatFigure(value)}`, tick: compact, label: 'cost', log: 10 };
  const power: Axis = { format: formatPower, tick: compact, label: 'watts', log: 10 };
  const settings = Object.entries(advice.settings).map(([key, value]) => `${key}=${value}`);
  writePage(path, {
    title: `What to buy for ${basename(advice.trace)}`,
    subtitle: `${countOf(advice.requests, 'request')} that touch ${formatSize(advice.footprintBytes)}. ${advice.note}`,
    sections: [
      {
        title: 'Advice',
        body: [html`<p><b>${answer}</b></p>`, headline, paragraphs([reasons.join(' ')]), notes(advice.notes)],
      },
      {
        title: 'Frontiers',
        body: [
          figures([
            frontierFigure('Speed against cost', advice, 'cost', costFrontier, cost),
            frontierFigure('Speed against power', advice, 'watts', powerFrontier, power),
          ]),
          html`<h3>The best for each cost</h3>`,
          table(frontierTable(costFrontier, chosen, 'cost')),
          powerFrontier.some((one) => !costFrontier.includes(one)) && [
            html`<h3>The best for each power</h3>`,
            table(frontierTable(powerFrontier, chosen, 'watts')),
          ],
        ],
      },
      { title: 'Assumptions', body: notes([...adviceLegend(advice), settings.join(', ')]) },
    ],
  });
}

function frontierFigure(
  title: string,
  advice: Advice,
  by: 'cost' | 'watts',
  frontier: readonly Candidate[],
  x: Axis,
): Figure {
  const { candidates, recommendation: chosen, goal } = advice;
  const dots = styleSeries([...new Set(candidates.map(seriesOf))]).map((one) => ({ ...one, dash: undefined }));
  const at = (candidate: Candidate, series: string): Point<number> => ({
    series,
    x: candidate[by],
    y: candidate.speedup,
    detail: tiersOf(candidate),
  });
  const points = [...candidates.map((one) => at(one, seriesOf(one))), ...frontier.map((one) => at(one, FRONTIER.name))];
  const scale = goal.target?.measure === 'requestsPerSecond' ? advice.uncachedRequestsPerSecond : 1;
  const wanted = goal.target && goal.target.measure !== 'readHitRate' ? [goal.target.atLeast / scale] : [];
  const levels = wanted.map((speedup) => ({ y: speedup, label: 'target' }));
  const extra = chosen ? [ring(chosen[by], chosen.speedup)] : [];
  return {
    title,
    tags: ['modelled'],
    caption: 'Speedup over the bare array. Each mark is a policy at one size; up and to the left is better.',
    legend: [legend([...dots, FRONTIER]), chosen !== null && legend([RECOMMENDED], 'ring')],
    panels: [
      {
        drawing: curves(points, [...dots, FRONTIER], x, { ...TIMES, zero: false }, { extra, levels, height: 300 }),
      },
    ],
  };
}
