/** `simulate`'s results and settings on a terminal. */
import type { PaperFindings } from '../replay/simulate/comparison.js';
import { countOf, formatCount } from '../replay/simulate/figures.js';
import type { SimulationResult } from '../replay/simulate/result.js';
import { SIMULATOR_SETTINGS } from '../replay/simulate/settings.js';
import * as tables from '../replay/simulate/tables.js';
import { POLICIES } from '../src/policy/registry.js';
import { formatTable, plain } from './output.js';

export function formatSimulation({ traces, runs, version }: SimulationResult, paper?: PaperFindings): string {
  const parts = traces.flatMap(({ trace, format, reads, writes }) => {
    const own = runs.filter((run) => run.trace === trace);
    const pages = `${formatCount(own[0].pageReads)} and ${countOf(own[0].pageWrites, 'page')}`;
    return [
      `${plain(trace)} (${format}): ${countOf(reads, 'read')} and ${countOf(writes, 'write')}, of ${pages}`,
      formatTable(tables.diskTable(own)),
      formatTable(tables.readTable(own)),
      formatTable(tables.writeTable(own)),
    ];
  });
  if (paper) parts.push(`Table I\n${formatTable(tables.paperTraceTable(paper.table))}`);
  if (paper && paper.comparisons.length > 0) {
    parts.push(`Section V\n${formatTable(tables.paperComparisonTable(paper.comparisons))}\n${tables.PAPER_LEGEND}`);
  }
  const closing = `hibachi ${version}. --json has every counter and setting; --report FILE.html draws the figures.`;
  return [...parts, [...tables.tableLegend(runs), closing].join('\n')].join('\n\n');
}

/** Every key of `--set`, with the policies that have it. */
export function formatSettingKeys(): string {
  const ofPolicies = POLICIES.flatMap((policy) => Object.entries(policy.settings));
  const rows = [...new Map([...ofPolicies, ...Object.entries(SIMULATOR_SETTINGS)])].map(([key, setting]) => {
    const owners = POLICIES.filter((policy) => key in policy.settings).map((policy) => policy.name);
    const heading = `${key}=${setting.type.placeholder} (default: ${setting.default})`;
    return `${heading}${owners.length > 0 ? `, for ${owners.join(', ')}` : ''}\n    ${setting.help}`;
  });
  return rows.join('\n');
}
