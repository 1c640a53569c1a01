import type { Command } from 'commander';
import { analyseTrace } from '../../replay/stats/stats.js';
import { openTrace } from '../../replay/trace/open.js';
import { example } from '../options.js';
import { print, printJson, withProgress } from '../output.js';
import { addTraceOptions, printTraceNotes, traceOptionsFrom, type TraceFlags } from '../trace-options.js';
import { formatStats } from './stats-text.js';

interface StatsFlags extends TraceFlags {
  readonly json?: boolean;
}

export function registerStats(parent: Command): void {
  const command = parent
    .command('stats')
    .description("Count a trace's requests, and measure its recency, frequency and miss ratios")
    .argument('<trace>', 'a file, or - for standard input; plain or gzipped')
    .option('--json', 'print everything as JSON')
    .addHelpText('after', example('hibachi trace stats web_0.csv.gz --report web_0.html'));
  addTraceOptions(command).action(async (path: string, flags: StatsFlags) => {
    const trace = await openTrace(path, traceOptionsFrom(flags));
    const stats = await withProgress('Reading', (report) => analyseTrace(trace, report));
    printTraceNotes(trace.name, stats.notes);
    if (flags.json) printJson(stats);
    else print(formatStats(stats));
  });
}
