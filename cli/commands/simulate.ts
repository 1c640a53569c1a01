import { Option, type Command } from 'commander';
import type { Study } from '../../replay/report/simulation-report.js';
import { findAsPaper, shortTraceWarnings } from '../../replay/simulate/comparison.js';
import { runsAsCsv } from '../../replay/simulate/csv.js';
import { PAPER_POLICIES } from '../../replay/simulate/paper.js';
import type { Sweep } from '../../replay/simulate/plan.js';
import { isPolicyFile } from '../../replay/simulate/policy-loader.js';
import type { TraceSummary } from '../../replay/simulate/result.js';
import { type Amount, parseWarmUp } from '../../replay/simulate/shares.js';
import { simulate, simulateSweep } from '../../replay/simulate/simulate.js';
import { DEFAULT_FIO_FILE } from '../../replay/trace/fio-log.js';
import { UsageError } from '../../src/base/errors.js';
import { ENGINE_SETTINGS } from '../../src/engine/settings.js';
import { example, parsedBy } from '../options.js';
import { note, plain, print, printJson, withProgress } from '../output.js';
import { addSimulateOptions, checkOutputs, sweepFrom, threadsFrom, type SweepFlags } from '../simulate-options.js';
import { formatSettingKeys, formatSimulation } from '../simulate-view.js';
import { printTraceNotes, traceOptionsFrom } from '../trace-options.js';

const DEFAULT_POLICIES = ['stripe', 'lru', ...PAPER_POLICIES];

interface Flags extends SweepFlags {
  readonly json?: boolean;
  readonly csv?: boolean;
  readonly warmUp?: Amount;
  readonly timing?: 'none' | 'trace';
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
    .option(
      '--warm-up <requests|percent>',
      'fill the cache with the first requests, and count the rest',
      parsedBy(parseWarmUp),
    )
    .addOption(
      new Option(
        '--timing <mode>',
        "with trace, keep the trace's times and clean in its pauses, as the server does (default: none)",
      ).choices(['none', 'trace']),
    )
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

function notePauses(traces: readonly TraceSummary[]): void {
  const { type, default: idleText } = ENGINE_SETTINGS['idle-flush'];
  for (const { trace, writes, longestPauseSeconds = 0 } of traces) {
    if (writes === 0 || longestPauseSeconds * 1000 < type.parse(idleText)!) continue;
    printTraceNotes(trace, [
      'Its pauses were left out. The server cleans in them, and writes more: see --timing trace.',
    ]);
  }
}

async function run(traces: string[], flags: Flags): Promise<void> {
  if (flags.listSettings) return print(formatSettingKeys());
  if (traces.length === 0) throw new UsageError('name a trace, or make one with: hibachi trace generate');
  const asked = sweepFrom({ policy: flags.paper ? PAPER_POLICIES : DEFAULT_POLICIES, ...flags });
  const paced = flags.timing === 'trace' && { 'idle-flush': [ENGINE_SETTINGS['idle-flush'].default] };
  const sweep: Sweep = { ...asked, warmUp: flags.warmUp, settings: { ...paced, ...asked.settings } };
  const { iolog } = flags;
  if (iolog === undefined && flags.iologTarget !== undefined) throw new UsageError('--iolog-target needs --iolog FILE');
  checkOutputs({ '--iolog': iolog, '--report': flags.report }, [
    ...traces,
    ...(flags.policy ?? []).filter(isPolicyFile),
  ]);

  // Loaded only when asked for: Plot takes longer to load than most traces take to simulate.
  const reports = flags.report === undefined ? undefined : await import('../../replay/report/simulation-report.js');
  const runPlans = (...[paths, plans, options]: Parameters<typeof simulate>): Promise<Study> => {
    const runCount = traces.length * plans.length;
    if (iolog !== undefined && runCount > 1) {
      throw new UsageError(`--iolog saves one run, and this makes ${runCount}: give one trace, --policy and --cache`);
    }
    return (reports?.simulateForReport ?? simulate)(paths, plans, options);
  };
  const studies = await withProgress<Study[]>('Simulating', (onProgress) =>
    simulateSweep(
      traces,
      sweep,
      {
        traceOptions: traceOptionsFrom(flags),
        threads: threadsFrom(flags),
        timeline: flags.timeline,
        stats: flags.paper,
        iologOf: () => (iolog === undefined ? undefined : { path: iolog, fileName: flags.iologTarget }),
        onProgress,
      },
      runPlans,
    ),
  );
  const study = studies.reduce((all, one) => ({
    ...all,
    traces: [...all.traces, ...one.traces],
    runs: [...all.runs, ...one.runs],
    stats: [...all.stats, ...one.stats],
    trafficRuns: all.trafficRuns?.concat(one.trafficRuns ?? []),
  }));
  const runs = study.runs.map((run) => (flags.timeline ? run : { ...run, timeline: undefined }));
  const result = { version: study.version, note: study.note, traces: study.traces, runs };
  for (const { trace, notes } of result.traces) printTraceNotes(trace, notes);
  if (!flags.timing && !flags.paper && !sweep.settings?.['idle-flush']) notePauses(result.traces);
  for (const warning of shortTraceWarnings(runs)) note(plain(warning));
  const paper = flags.paper ? findAsPaper(result, study.stats) : undefined;
  if (flags.json) printJson({ ...result, paper });
  else print(flags.csv ? runsAsCsv(result.runs) : formatSimulation(result, paper));
  if (flags.report !== undefined) {
    reports?.writeSimulationReport(flags.report, study, { paper: flags.paper });
    note(plain(`Wrote ${flags.report}.`));
  }
  if (iolog !== undefined) note(plain(`Wrote ${iolog}. fio plays it with --read_iolog, and --replay_redirect=TARGET.`));
}
