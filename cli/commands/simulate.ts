import { Option, type Command } from 'commander';
import type { Study } from '../../replay/report/simulation-report.js';
import { findAsPaper } from '../../replay/simulate/comparison.js';
import { runsAsCsv } from '../../replay/simulate/csv.js';
import { PAPER_POLICIES } from '../../replay/simulate/paper.js';
import { planRuns } from '../../replay/simulate/plan.js';
import { isPolicyFile } from '../../replay/simulate/policy-loader.js';
import { simulate } from '../../replay/simulate/simulate.js';
import { DEFAULT_FIO_FILE } from '../../replay/trace/fio-log.js';
import { UsageError } from '../../src/base/errors.js';
import { example } from '../options.js';
import { note, plain, print, printJson, withProgress } from '../output.js';
import { addSimulateOptions, checkOutputs, sweepFrom, threadsFrom, type SweepFlags } from '../simulate-options.js';
import { formatSettingKeys, formatSimulation } from '../simulate-view.js';
import { printTraceNotes, traceOptionsFrom } from '../trace-options.js';

const DEFAULT_POLICIES = ['stripe', 'lru', ...PAPER_POLICIES];

interface Flags extends SweepFlags {
  readonly json?: boolean;
  readonly csv?: boolean;
  readonly timeline?: boolean;
  readonly report?: string;
  readonly iolog?: string;
  readonly iologTarget?: string;
  readonly listSettings?: boolean;
}

export function register(program: Command): void {
  const command = program
    .command('simulate')
    .description('compare cache policies and sizes on block traces')
    .argument('[trace...]', 'files, plain or gzipped, or - for standard input')
    .option('--json', 'print every counter and setting as JSON')
    .addOption(new Option('--csv', 'print a row of CSV for each run').conflicts('json'))
    .option('--timeline', "with --json: add each run's desired size, dirty size and OBP over time")
    .option('--report <file.html>', "write a page with the paper's figures and a summary")
    .option('--iolog <file>', "save one run's array writes, final drain included, as a fio log")
    .option('--iolog-target <path>', `the file that fio writes to when it plays the log (default: ${DEFAULT_FIO_FILE})`)
    .option('--list-settings', 'show the keys of --set');
  addSimulateOptions(command, `stripe, lru and the paper's three`)
    .addHelpText(
      'after',
      example(
        'hibachi simulate web.csv --policy stripe,lru --dram 1G --nvram 16G,64G --report web.html',
        'hibachi simulate web.csv --policy hibachi --dram 16M --nvram 16M,128M --set run-threshold=5,10,20',
      ),
    )
    .action(run);
}

async function run(traces: string[], flags: Flags): Promise<void> {
  if (flags.listSettings) return print(formatSettingKeys());
  if (traces.length === 0) throw new UsageError('name a trace, or make one with: hibachi trace generate');
  const plans = await planRuns(sweepFrom({ policy: flags.paper ? PAPER_POLICIES : DEFAULT_POLICIES, ...flags }));
  const { iolog } = flags;
  const runCount = traces.length * plans.length;
  if (iolog !== undefined && runCount > 1) {
    throw new UsageError(`--iolog saves one run, and this makes ${runCount}: give one trace, --policy and --cache`);
  }
  if (iolog === undefined && flags.iologTarget !== undefined) throw new UsageError('--iolog-target needs --iolog FILE');
  checkOutputs({ '--iolog': iolog, '--report': flags.report }, [
    ...traces,
    ...(flags.policy ?? []).filter(isPolicyFile),
  ]);

  // Loaded only when asked for: Plot takes longer to load than most traces take to simulate.
  const reports = flags.report === undefined ? undefined : await import('../../replay/report/simulation-report.js');
  const study = await withProgress<Study>('Simulating', (onProgress) =>
    (reports?.simulateForReport ?? simulate)(traces, plans, {
      traceOptions: traceOptionsFrom(flags),
      threads: threadsFrom(flags),
      timeline: flags.timeline,
      stats: flags.paper,
      iologOf: () => (iolog === undefined ? undefined : { path: iolog, fileName: flags.iologTarget }),
      onProgress,
    }),
  );
  const runs = study.runs.map((run) => (flags.timeline ? run : { ...run, timeline: undefined }));
  const result = { version: study.version, note: study.note, traces: study.traces, runs };
  for (const { trace, notes } of result.traces) printTraceNotes(trace, notes);
  const paper = flags.paper ? findAsPaper(result, study.stats) : undefined;
  if (flags.json) printJson({ ...result, paper });
  else print(flags.csv ? runsAsCsv(result.runs) : formatSimulation(result, paper));
  if (flags.report !== undefined) {
    reports?.writeSimulationReport(flags.report, study, { paper: flags.paper });
    note(plain(`Wrote ${flags.report}.`));
  }
  if (iolog !== undefined) note(plain(`Wrote ${iolog}. fio plays it with --read_iolog, and --replay_redirect=TARGET.`));
}
