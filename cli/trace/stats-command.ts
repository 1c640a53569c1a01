import type { Command } from 'commander';
import { analyseTrace } from '../../replay/stats/stats.js';
import { filesOf } from '../../replay/trace/input/source.js';
import { openTrace } from '../../replay/trace/read/open.js';
import { example } from '../options.js';
import { note, plain, print, printJson, withProgress } from '../output.js';
import { checkOutputs } from '../simulate-options.js';
import {
  addTraceOptions,
  printTraceNotes,
  TRACE_ARGUMENT,
  traceOptionsFrom,
  type TraceFlags,
} from '../trace-options.js';
import { formatStats } from './stats-text.js';

interface StatsFlags extends TraceFlags {
  readonly json?: boolean;
  readonly report?: string;
}

export function registerStats(parent: Command): void {
  const command = parent
    .command('stats')
    .description("Count a trace's requests, and measure its recency, frequency and miss ratios")
    .argument('<trace>', TRACE_ARGUMENT)
    .option('--json', 'print everything as JSON')
    .option('--report <file>', 'also write the plots, as one HTML file')
    .addHelpText('after', example('hibachi trace stats web_0.csv.gz --report web_0.html'));
  addTraceOptions(command).action(async (path: string, flags: StatsFlags) => {
    checkOutputs({ '--report': flags.report }, filesOf(path));
    const trace = await openTrace(path, traceOptionsFrom(flags));
    const stats = await withProgress('Reading', (report) => analyseTrace(trace, report));
    printTraceNotes(trace.name, stats.notes);
    if (flags.report !== undefined) {
      // The plotting library takes long to load.
      const { writeStatsReport } = await import('../../replay/report/stats-report.js');
      writeStatsReport(flags.report, stats);
      note(`Wrote ${plain(flags.report)}.`);
    }
    if (flags.json) printJson(stats);
    else print(formatStats(stats));
  });
}
