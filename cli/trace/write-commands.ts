/** `trace convert` and `trace generate`. */
import type { Command } from 'commander';
import { GENERATOR_DEFAULTS, generateTrace, WORKLOADS } from '../../replay/generate/generate.js';
import { DEFAULT_FIO_FILE } from '../../replay/trace/fio-log.js';
import { openTrace } from '../../replay/trace/read/open.js';
import type { Trace } from '../../replay/trace/trace.js';
import { OUTPUT_FORMATS, writeTrace, type OutputFormat } from '../../replay/trace/write.js';
import { UsageError } from '../../src/base/errors.js';
import { formatSize, parseSize } from '../../src/base/units.js';
import { example, parsedBy } from '../options.js';
import { formatTable, note, plain, withProgress } from '../output.js';
import {
  addTraceOptions,
  countFrom,
  parseNumber,
  printTraceNotes,
  TRACE_ARGUMENT,
  traceOptionsFrom,
} from '../trace-options.js';
import type { TraceFlags } from '../trace-options.js';
import { refuseSameFile } from './same-file.js';

interface OutputFlags {
  readonly output: string;
  readonly to?: OutputFormat;
  readonly fioFile?: string;
}

interface GenerateFlags extends OutputFlags {
  readonly requests?: number;
  readonly size?: number;
  readonly requestSize?: number;
  readonly reads?: number;
  readonly theta?: number;
  readonly rate?: number;
  readonly seed?: number;
}

export function registerConvert(parent: Command): void {
  const command = parent
    .command('convert')
    .description('Write a trace, or a part of it, in another format')
    .argument('<trace>', TRACE_ARGUMENT)
    .addHelpText('after', example('hibachi trace convert sda.blkparse --until 10m --to fio3 --output sda.iolog'));
  addTraceOptions(addOutputOptions(command)).action(async (path: string, flags: OutputFlags & TraceFlags) => {
    refuseSameFile(path, flags.output, '--output');
    await write(await openTrace(path, traceOptionsFrom(flags)), flags);
  });
}

export function registerGenerate(parent: Command): void {
  const defaults = GENERATOR_DEFAULTS;
  const workloads = formatTable(WORKLOADS.map(({ name, summary }) => [`  ${name}`, `${summary}`]));
  const command = parent
    .command('generate')
    .description('Write a synthetic trace; the same seed gives the same trace')
    .argument('<workload>', 'one of those below')
    .option('--requests <count>', `how many (default: ${defaults.requests})`, countFrom(1))
    .option('--size <size>', `of the volume (default: ${formatSize(defaults.sizeBytes)})`, parsedBy(parseSize))
    .option(
      '--request-size <size>',
      `the usual one (default: ${formatSize(defaults.requestBytes)})`,
      parsedBy(parseSize),
    )
    .option('--reads <percent>', 'share of reads (default: 50; sequential: 0)', parsedBy(parsePercent))
    .option('--theta <number>', `Zipf's exponent (default: ${defaults.theta})`, parsedBy(parseNumber))
    .option('--rate <number>', `mean requests a second (default: ${defaults.requestsPerSecond})`, parsedBy(parseNumber))
    .option('--seed <number>', `(default: ${defaults.seed})`, countFrom(0))
    .addHelpText('after', `\nWorkloads:\n${workloads}`)
    .addHelpText('after', example('hibachi trace generate server --requests 1e6 --size 8G --output server.csv'));
  addOutputOptions(command).action(async (workload: string, flags: GenerateFlags) => {
    const { requests, theta, seed } = flags;
    const named = { sizeBytes: flags.size, requestBytes: flags.requestSize, requestsPerSecond: flags.rate };
    await write(generateTrace({ workload, requests, theta, seed, readShare: flags.reads, ...named }), flags);
  });
}

function addOutputOptions(command: Command): Command {
  return command
    .option('-o, --output <file>', 'where to write; .gz compresses', '-')
    .option(
      '--to <format>',
      `${OUTPUT_FORMATS.join(', ')} (default: msr; fio2 for .iolog)`,
      parsedBy(parseOutputFormat),
    )
    .option('--fio-file <path>', `the file that a fio log names (default: ${DEFAULT_FIO_FILE})`);
}

async function write(trace: Trace, { output, to, fioFile }: OutputFlags): Promise<void> {
  const format = to ?? (/\.iolog(\.gz)?$/i.test(output) ? 'fio2' : 'msr');
  const { written, leftOut } = await withProgress('Writing', (onProgress) =>
    writeTrace(trace, output, { format, fileName: fioFile, onProgress }),
  );
  const { notes, timeProblem } = trace.findings;
  const times = timeProblem && format !== 'fio2' ? [`the times that were written mean little: ${timeProblem}`] : [];
  const lost = leftOut > 0 ? [`trims and flushes left out: ${leftOut} (--to fio3 or csv keeps them)`] : [];
  printTraceNotes(trace.name, [...notes, ...times, ...lost]);
  if (output !== '-') note(`Wrote ${written.toLocaleString('en')} requests to ${plain(output)} as ${format}.`);
}

function parseOutputFormat(text: string): OutputFormat {
  const name = text.toLowerCase();
  const format = OUTPUT_FORMATS.find((known) => known === (name === 'fio' ? 'fio2' : name));
  if (!format) throw new UsageError(`choose from ${OUTPUT_FORMATS.join(', ')}`);
  return format;
}

function parsePercent(text: string): number {
  return parseNumber(text.replace(/%$/, '')) / 100;
}
