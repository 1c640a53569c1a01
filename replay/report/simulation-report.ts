/** The page of `simulate --report`, which `evaluate` extends. */
import { isBound } from '../simulate/belady.js';
import {
  findAsPaper,
  groupBy,
  isHalved,
  seriesOf,
  shortTraceWarnings,
  sizeNamer,
  traceNamer,
  withoutBound,
} from '../simulate/comparison.js';
import { countOf } from '../simulate/figures.js';
import type { RunPlan } from '../simulate/plan.js';
import { MODEL_NOTE, type RunResult, type SimulationResult } from '../simulate/result.js';
import { simulate, type SimulateOptions } from '../simulate/simulate.js';
import * as tables from '../simulate/tables.js';
import type { TraceStats } from '../stats/result.js';
import { figures } from './figure.js';
import { html, type Content } from './html.js';
import { notes, paragraphs, table, writePage, type Section } from './page.js';
import { RunFigures } from './run-figures.js';
import { timelineFigures } from './timeline-figures.js';
import { planTrafficRuns, trafficFigure } from './traffic-figure.js';
import { judge, type Finding } from './verdict.js';
import { workloadFigures, workloadSummary } from './workload-figures.js';

export interface Study extends SimulationResult {
  readonly stats: readonly TraceStats[];
  /** The runs of figure 4, which is left out without them. */
  readonly trafficRuns?: readonly RunResult[];
}

/** As `simulate`, and gathers what else the page shows in the same passes. */
export async function simulateForReport(
  tracePaths: readonly string[],
  plans: readonly RunPlan[],
  options: SimulateOptions = {},
): Promise<Study> {
  const all = [...plans, ...(await planTrafficRuns(plans))];
  const asked = (index: number): boolean => index % all.length < plans.length;
  const result = await simulate(tracePaths, all, {
    ...options,
    stats: true,
    timeline: true,
    iologOf: (index) =>
      asked(index)
        ? options.iologOf?.(Math.floor(index / all.length) * plans.length + (index % all.length))
        : undefined,
  });
  const { runs } = result;
  return { ...result, runs: runs.filter((_, at) => asked(at)), trafficRuns: runs.filter((_, at) => !asked(at)) };
}

export interface ReportOptions {
  readonly paper?: boolean;
  /** Go before the summary of the simulation. */
  readonly sections?: readonly Section[];
}

export function writeSimulationReport(path: string, study: Study, options: ReportOptions = {}): void {
  const { traces, runs, stats } = study;
  const nameOf = traceNamer(traces);
  const drawn = new RunFigures(withoutBound(runs));
  // Last, so that the others have the same colours in every figure.
  const boundLast = runs.toSorted((a, b) => Number(isBound(a)) - Number(isBound(b)));
  const several = traces.length > 1;
  const list = (items: string[], noun: string): string => {
    const unique = [...new Set(items)];
    return unique.length > 6 ? countOf(unique.length, noun) : new Intl.ListFormat('en-GB').format(unique);
  };
  const sizes = `${list(runs.map(sizeNamer(runs)), 'size')}${runs.every(isHalved) ? ', half DRAM and half NVRAM' : ' of DRAM+NVRAM'}`;
  const traceNotes = traces.flatMap(({ trace, notes }) => notes.map((note) => `${nameOf(trace)}: ${note}`));
  const results = [...groupBy(runs, (run) => run.trace)].map(([trace, own]) => [
    several && html`<h3>${nameOf(trace)}</h3>`,
    table(tables.diskTable(own)),
    table(tables.readTable(own)),
    table(tables.writeTable(own)),
  ]);
  writePage(path, {
    title: `Cache policies on ${several ? countOf(traces.length, 'trace') : nameOf(traces[0].trace)}`,
    subtitle: `A simulation of ${list(
      runs.map((run) => run.policy),
      'policy variant',
    )} at ${sizes}. Figure numbers are the paper's.`,
    sections: [
      ...(options.sections ?? []),
      { title: 'Summary', body: [summary(runs), notes([MODEL_NOTE, ...traceNotes])] },
      ...(options.paper ? [{ title: 'Beside the paper', body: besidePaper(study) }] : []),
      { title: 'Disk time', body: figures(drawn.diskTime()) },
      { title: 'Reads', body: figures(new RunFigures(boundLast).reads()) },
      { title: 'Writes', body: figures(drawn.writes()) },
      {
        title: 'NVRAM',
        body: figures([
          ...timelineFigures(withoutBound(runs)),
          ...drawn.nvram(),
          ...(study.trafficRuns ? [trafficFigure(study.trafficRuns, traces)] : []),
        ]),
      },
      {
        title: several ? 'Workloads' : 'Workload',
        body: stats.map((one, at) => [
          several && html`<h3>${nameOf(traces[at].trace)}</h3>`,
          workloadSummary(one),
          workloadFigures(one),
        ]),
      },
      { title: 'All runs', body: [results, notes([tables.tableLegend(runs).join(' ')])] },
      { title: 'Settings', body: settingsOf(runs) },
    ],
  });
}

function summary(runs: readonly RunResult[]): Content {
  const { subject, overview, wins, losses } = judge(runs);
  const side = (heading: string, findings: Finding[]): Content => {
    const items = findings.map(({ measure, text }) => html`<li><b>${measure}</b> ${text}</li>`);
    const body =
      items.length > 0
        ? html`<ul>
            ${items}
          </ul>`
        : paragraphs(['Nowhere by more than 1%.']);
    return html`<div>
      <h3>${heading}</h3>
      ${body}
    </div>`;
  };
  return [
    shortTraceWarnings(runs).map((warning) => html`<p><b>${warning}</b></p>`),
    paragraphs(overview),
    subject !== undefined &&
      html`<div class="sides">${side(`Where ${subject} wins`, wins)}${side(`Where ${subject} loses`, losses)}</div>`,
  ];
}

function besidePaper(study: Study): Content {
  const { table: rows, comparisons } = findAsPaper(study, study.stats);
  return [
    html`<h3>Table I</h3>`,
    table(tables.paperTraceTable(rows)),
    comparisons.length > 0 && [
      html`<h3>Section V</h3>`,
      table(tables.paperComparisonTable(comparisons)),
      notes([`${tables.PAPER_LEGEND} * Modelled.`]),
    ],
  ];
}

/** What every run shares, then what each series has of its own. */
export function settingsOf(runs: readonly RunResult[]): Content {
  const series = [...groupBy(runs, seriesOf)].map(([name, [run]]) => ({ name, entries: Object.entries(run.settings) }));
  const shared = ([key, value]: [string, string]): boolean => runs.every((run) => run.settings[key] === value);
  const show = (entries: [string, string][]): string => entries.map(([key, value]) => `${key}=${value}`).join(', ');
  const rows = [
    ['every run', show(series[0].entries.filter(shared))],
    ...series.map(({ name, entries }) => [name, show(entries.filter((entry) => !shared(entry)))]),
  ];
  return table([['for', 'settings'], ...rows.filter(([, settings]) => settings !== '')]);
}
