import type { Command } from 'commander';
import { DEFAULT_DEPTH, DEFAULT_REPEAT, evaluate } from '../../replay/evaluate/evaluate.js';
import type { Evaluation } from '../../replay/evaluate/result.js';
import { describeSetUp, issueTables, LEGEND } from '../../replay/evaluate/tables.js';
import { evaluateLive } from '../../replay/live/evaluate.js';
import type { LiveEvaluation } from '../../replay/live/result.js';
import * as live from '../../replay/live/tables.js';
import { EMULATED } from '../../replay/live/target.js';
import { isPolicyFile } from '../../replay/simulate/policy-loader.js';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { formatTime } from '../../src/base/units.js';
import { STOP_SIGNALS } from '../../src/server/signals.js';
import { example } from '../options.js';
import { formatTable, note, plain, print, printJson, withProgress } from '../output.js';
import { addSimulateOptions, checkOutputs, sweepFrom, threadsFrom, type SweepFlags } from '../simulate-options.js';
import { refuseSameFile } from '../trace/same-file.js';
import { countFrom, printTraceNotes, TRACE_ARGUMENT, traceOptionsFrom } from '../trace-options.js';

const LONG_SECONDS = 120;

interface Flags extends SweepFlags {
  readonly target: string;
  readonly live?: boolean;
  readonly destroyData?: boolean;
  readonly scratch?: string;
  readonly repeat: number;
  readonly depth?: number;
  readonly json?: boolean;
  readonly report?: string;
}

export function register(program: Command): void {
  const command = program
    .command('evaluate')
    .description(
      "Measure the gain on an array: through the real server, or by playing simulated caches' writes with fio",
    )
    .argument('<trace>', TRACE_ARGUMENT)
    .requiredOption('--target <path>', `the array, device or file to write to, or "${EMULATED}" for a modelled array`)
    .option('--live', `replay reads and writes through the real server; "--target ${EMULATED}" implies it`)
    .option('--destroy-data', 'agree that the target is overwritten')
    .option('--scratch <folder>', 'where a live run makes its caches (default: TMPDIR)')
    .option('--repeat <count>', 'play everything this many times', countFrom(1, 1000), DEFAULT_REPEAT)
    .option('--depth <count>', `requests in flight (default: 1 live, ${DEFAULT_DEPTH} batched)`, countFrom(1, 256))
    .option('--json', 'print every time, count and setting as JSON')
    .option('--report <file>', 'also write an HTML report');
  addSimulateOptions(command, "live, stripe, hibachi, hybrid-lru; else the paper's three")
    .addHelpText('after', example('hibachi evaluate web.csv --live --target emulated --limit 5000 --report web.html'))
    .action(run);
  const option = (long: string): { description: string } => command.options.find((each) => each.long === long)!;
  option('--issue').description = 'how fio issues write-backs (default: both ways)';
  option('--cache').description = 'each half DRAM and half NVRAM (default: live, to suit the trace; else 8M to 256M)';
}

async function run(trace: string, flags: Flags): Promise<void> {
  const { target, report } = flags;
  const isEmulated = target === EMULATED;
  const isLive = flags.live ?? isEmulated;
  if (!isEmulated && !flags.destroyData) {
    throw new UsageError(`evaluate overwrites ${plain(target)}: add --destroy-data to allow that`);
  }
  if (!isLive && flags.scratch !== undefined) throw new UsageError('--scratch is for the caches of --live: add that');
  const inputs = [trace, ...(isEmulated ? [] : [target]), ...(flags.policy ?? []).filter(isPolicyFile)];
  checkOutputs({ '--report': report }, inputs);
  if (!isEmulated) refuseSameFile(trace, target, '--target');

  const stop = new AbortController();
  // Not `once`: under npm one Ctrl-C arrives twice, and the second would cut the clean-up short.
  for (const signal of STOP_SIGNALS) process.on(signal, () => stop.abort(new HibachiError(`stopped by ${signal}`)));
  await (isLive ? runLive : runFio)(trace, flags, stop.signal);
  if (report !== undefined) note(plain(`Wrote ${report}.`));
}

async function runLive(trace: string, flags: Flags, signal: AbortSignal): Promise<void> {
  const { target, repeat, depth = 1, scratch, report } = flags;
  const onEstimate = (seconds: number): void => {
    if (seconds < LONG_SECONDS) return;
    note(`On disks this may take up to ${formatTime(seconds * 1000)}: --limit and --repeat shorten it.`);
  };
  const result = await withProgress('Evaluating', (onProgress) =>
    evaluateLive(trace, target, {
      ...{ repeat, depth, scratch, signal, onEstimate, onProgress },
      ...{ sweep: sweepFrom(flags), traceOptions: traceOptionsFrom(flags) },
    }),
  );
  show(result, flags, () => [
    plain(live.describeSetUp(result)),
    ...live.liveTables(result).map(titled),
    live.findings(result).map(plain).join('\n'),
    [...live.LEGEND, ...result.notes].map(plain).join('\n'),
  ]);
  // The plotting library is slow to load.
  if (report !== undefined) (await import('../../replay/live/report.js')).writeLiveReport(report, result);
}

async function runFio(trace: string, flags: Flags, signal: AbortSignal): Promise<void> {
  const { target, repeat, depth, report } = flags;
  const result = await withProgress('Evaluating', (onProgress) =>
    evaluate(trace, target, {
      ...{ repeat, depth, onProgress, signal },
      ...{ sweep: sweepFrom(flags), traceOptions: traceOptionsFrom(flags), threads: threadsFrom(flags) },
    }),
  );
  show(result, flags, () => [
    plain(describeSetUp(result)),
    ...issueTables(result).map(titled),
    [...LEGEND, ...result.notes].map(plain).join('\n'),
  ]);
  if (report !== undefined) (await import('../../replay/evaluate/report.js')).writeEvaluationReport(report, result);
}

function titled({ title, rows }: live.LiveTable): string {
  return `${title}\n${formatTable(rows)}`;
}

function show(result: Evaluation | LiveEvaluation, { json }: Flags, paragraphs: () => string[]): void {
  printTraceNotes(result.trace.trace, result.trace.notes);
  if (!json) return print(paragraphs().join('\n\n'));
  for (const text of result.notes) note(plain(text));
  printJson(result);
}
