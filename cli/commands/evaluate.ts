import type { Command } from 'commander';
import { DEFAULT_DEPTH, DEFAULT_REPEAT, evaluate } from '../../replay/evaluate/evaluate.js';
import type { Evaluation } from '../../replay/evaluate/result.js';
import { describeSetUp, issueTables, LEGEND } from '../../replay/evaluate/tables.js';
import { isPolicyFile } from '../../replay/simulate/policy-loader.js';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { example } from '../options.js';
import { formatTable, note, plain, print, printJson, withProgress } from '../output.js';
import { addSimulateOptions, checkOutputs, sweepFrom, threadsFrom, type SweepFlags } from '../simulate-options.js';
import { refuseSameFile } from '../trace/same-file.js';
import { countFrom, printTraceNotes, traceOptionsFrom } from '../trace-options.js';

interface Flags extends SweepFlags {
  readonly target: string;
  readonly destroyData?: boolean;
  readonly repeat: number;
  readonly depth: number;
  readonly json?: boolean;
  readonly report?: string;
}

export function register(program: Command): void {
  const command = program
    .command('evaluate')
    .description("the paper's experiment: play each simulated cache's array writes through fio, and compare throughput")
    .argument('<trace>', 'a file, plain or gzipped, or - for standard input')
    .requiredOption('--target <path>', 'the array, device or file to write to')
    .option('--destroy-data', 'agree that the target is overwritten')
    .option('--repeat <count>', 'play each stream this many times', countFrom(1, 1000), DEFAULT_REPEAT)
    .option('--depth <count>', 'writes in flight when batched', countFrom(1, 256), DEFAULT_DEPTH)
    .option('--json', 'print every time, count and setting as JSON')
    .option('--report <file>', 'also write an HTML report');
  addSimulateOptions(command)
    .addHelpText(
      'after',
      example('hibachi evaluate web.csv --target /dev/md0 --destroy-data --policy stripe,hibachi --cache 8M,64M'),
    )
    .action(run);
  const issue = command.options.find((option) => option.long === '--issue');
  if (issue) issue.description = 'how write-backs reach the array (default: both ways)';
}

async function run(trace: string, flags: Flags): Promise<void> {
  const { target, repeat, depth, report } = flags;
  if (!flags.destroyData)
    throw new UsageError(`evaluate overwrites ${plain(target)}: add --destroy-data to allow that`);

  checkOutputs({ '--report': report }, [trace, target, ...(flags.policy ?? []).filter(isPolicyFile)]);
  refuseSameFile(trace, target, '--target');

  const stop = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.once(signal, () => stop.abort(new HibachiError(`stopped by ${signal}`)));
  }
  const result = await withProgress('Evaluating', (onProgress) =>
    evaluate(trace, target, {
      ...{ repeat, depth, onProgress, signal: stop.signal },
      ...{ sweep: sweepFrom(flags), traceOptions: traceOptionsFrom(flags), threads: threadsFrom(flags) },
    }),
  );
  printTraceNotes(result.trace.trace, result.trace.notes);
  if (flags.json) {
    for (const text of result.notes) note(plain(text));
    printJson(result);
  } else {
    print(formatEvaluation(result));
  }
  if (report !== undefined) {
    // The plotting library is slow to load.
    const { writeEvaluationReport } = await import('../../replay/evaluate/report.js');
    writeEvaluationReport(report, result);
    note(plain(`Wrote ${report}.`));
  }
}

function formatEvaluation(result: Evaluation): string {
  const tables = issueTables(result).map(({ title, rows }) => `${title}\n${formatTable(rows)}`);
  return [plain(describeSetUp(result)), ...tables, [...LEGEND, ...result.notes].map(plain).join('\n')].join('\n\n');
}
