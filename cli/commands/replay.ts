import { Option, type Command } from 'commander';
import { MAX_DEPTH, replayTrace } from '../../replay/play/replay.js';
import type { ReplaySettings } from '../../replay/play/result.js';
import { drainOf, openTarget } from '../../replay/play/target.js';
import { openTrace } from '../../replay/trace/read/open.js';
import { withRereadableTrace } from '../../replay/trace/read/spool.js';
import { UsageError } from '../../src/base/errors.js';
import { parseTime } from '../../src/base/units.js';
import { example, parsedBy } from '../options.js';
import { plain, print, printJson, withProgress } from '../output.js';
import {
  addTraceOptions,
  countFrom,
  parseNumber,
  printTraceNotes,
  TRACE_ARGUMENT,
  traceOptionsFrom,
} from '../trace-options.js';
import type { TraceFlags } from '../trace-options.js';
import { formatReplay, replayNotes } from '../trace/replay-text.js';
import { refuseSameFile } from '../trace/same-file.js';

interface ReplayFlags extends TraceFlags {
  readonly target: string;
  readonly destroyData?: boolean;
  readonly verify?: boolean;
  readonly prefill?: boolean;
  readonly prefillOnly?: boolean;
  readonly prefilled?: boolean;
  readonly depth?: number;
  readonly timing?: 'none' | 'trace';
  readonly speed?: number;
  readonly maxPause?: number;
  readonly fold?: boolean;
  readonly drain?: string;
  readonly seed?: number;
  readonly json?: boolean;
}

export function register(program: Command): void {
  const command = program
    .command('replay')
    .description('Play a trace on a file, a device or an NBD export, overwriting it')
    .argument('<trace>', TRACE_ARGUMENT)
    .requiredOption('--target <target>', 'a file, a block device or an NBD URI')
    .option('--destroy-data', "agree to lose the target's data")
    .option('--verify', 'check every read, and read all writes back at the end')
    .option('--prefill', 'first write the pages that the trace reads, so that they can be checked')
    .addOption(
      new Option('--prefill-only', 'do that and no more, as on a backing before it is served').conflicts('prefilled'),
    )
    .addOption(new Option('--prefilled', 'verify, and fail unless the target was prefilled').conflicts('prefill'))
    .option('--depth <count>', 'requests in flight (default: 1)', countFrom(1, MAX_DEPTH))
    .addOption(
      new Option('--timing <timing>', "keep the trace's times, or not (default: none)").choices(['none', 'trace']),
    )
    .option('--speed <factor>', "keep the trace's times, this many times faster", parsedBy(parseNumber))
    .option('--max-pause <time>', "keep the trace's times, but cut pauses to this", parsedBy(parseTime))
    .option('--fold', 'fit the trace onto a smaller target, keeping its locality')
    .option('--drain <cache>', "then drain this cache, and report the time with the drain's")
    .option('--seed <number>', 'of the data that is written', countFrom(0, 2 ** 32 - 1))
    .option('--json', 'print the result as JSON')
    .addHelpText(
      'after',
      example('hibachi replay hm_0.csv --target nbd://127.0.0.1:10809 --verify --prefill --destroy-data'),
    );
  addTraceOptions(command).action(replay);
}

async function replay(tracePath: string, flags: ReplayFlags): Promise<void> {
  const settings = replaySettingsFrom(flags);
  refuseSameFile(tracePath, flags.target, '--target');
  const drain = flags.drain === undefined ? undefined : await drainOf(flags.drain);
  const result = await withRereadableTrace(tracePath, traceOptionsFrom(flags), async (path, options) => {
    const trace = await openTrace(path, options);
    const target = await openTarget(flags.target);
    try {
      return await withProgress('Replay', (report) =>
        replayTrace(trace, target, { ...settings, drain, onProgress: (phase, fraction) => report(fraction, phase) }),
      );
    } finally {
      await target.close();
    }
  });
  printTraceNotes(result.trace, [...result.notes, ...replayNotes(result)]);
  if (flags.json) printJson({ target: flags.target, ...result });
  else print(formatReplay(result));
}

function replaySettingsFrom(flags: ReplayFlags): Partial<ReplaySettings> {
  const { depth, speed, fold, seed, maxPause } = flags;
  if (!flags.destroyData) {
    throw new UsageError(`a replay overwrites ${plain(flags.target)}: add --destroy-data if its data may be lost`);
  }
  const paced = speed !== undefined || maxPause !== undefined;
  if (paced && flags.timing === 'none') throw new UsageError('--speed and --max-pause need --timing trace');
  const prefill = flags.prefillOnly ? 'only' : flags.prefill ? 'first' : flags.prefilled ? 'earlier' : 'none';
  const verify = flags.verify ?? flags.prefilled;
  return { depth, speed, fold, seed, prefill, verify, maxPauseMs: maxPause, timing: paced ? 'trace' : flags.timing };
}
