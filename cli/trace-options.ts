/** The flags of every command that reads a trace. */
import type { Command } from 'commander';
import { SECTOR_BYTES } from '../src/block/sectors.js';
import { TIME_UNITS_US } from '../replay/trace/parse/column-names.js';
import { findFormat, TRACE_FORMATS } from '../replay/trace/formats/registry.js';
import { KIND_NAMES, type RequestKind, type TraceOptions } from '../replay/trace/trace.js';
import { UsageError } from '../src/base/errors.js';
import { parseSize, parseTime } from '../src/base/units.js';
import { listOf, parsedBy } from './options.js';
import { note, plain } from './output.js';

export const TRACE_ARGUMENT = 'a file, or - for standard input; it may be compressed or in a tar archive';

export interface TraceFlags {
  readonly member?: string;
  readonly format?: string;
  readonly columns?: string[];
  readonly unit?: [number, number];
  readonly timeUnit?: number;
  readonly ops?: [string, RequestKind][];
  readonly event?: TraceOptions['event'];
  readonly device?: string;
  readonly from?: number;
  readonly until?: number;
  readonly skip?: number;
  readonly limit?: number;
  readonly skipBadLines?: boolean;
}

export function addTraceOptions(command: Command): Command {
  const group = command.optionsGroup() || 'Options:';
  return command
    .optionsGroup('Reading the trace:')
    .option(
      '--format <name>',
      `${TRACE_FORMATS.join(', ')} (default: detected)`,
      parsedBy((name) => findFormat(name).name),
    )
    .option('--member <name>', 'which trace of a tar archive')
    .option('--columns <list>', 'columns of a table: time,-,op,offset,size or op=2,offset=LBA,size=4', listOf(String))
    .option('--unit <unit>', 'of offsets and sizes: bytes, sectors or a size; or one for each', parsedBy(parseUnits))
    .option('--time-unit <unit>', `of times: ${[...TIME_UNITS_US.keys()].join(', ')}`, parsedBy(parseTimeUnit))
    .option('--ops <list>', 'what the operation column says, such as 0=read,1=write', listOf(parseOperation))
    .option('--event <letter>', "the block layer's event that is a request: D, Q or C", parsedBy(parseEvent))
    .option('--device <name>', 'keep this device alone')
    .option('--from <time>', 'start this long into the trace', parsedBy(parseTime))
    .option('--until <time>', 'stop this long into the trace', parsedBy(parseTime))
    .option('--skip <count>', 'pass over this many reads and writes', countFrom(0))
    .option('--limit <count>', 'stop after this many reads and writes', countFrom(1))
    .option('--skip-bad-lines', 'count lines that cannot be read, and go on')
    .optionsGroup(group);
}

export function traceOptionsFrom(flags: TraceFlags): TraceOptions {
  const { member, format, columns, event, device, skip, limit, skipBadLines, from, until } = flags;
  if (until !== undefined && until <= (from ?? 0)) throw new UsageError('--until must be later than --from');
  return {
    ...{ member, format, columns, event, device, skip, limit, skipBadLines },
    unitBytes: flags.unit,
    timeUnitUs: flags.timeUnit,
    operations: flags.ops,
    fromUs: from === undefined ? undefined : from * 1000,
    untilUs: until === undefined ? undefined : until * 1000,
  };
}

/** Tells the user what the reader assumed or left out. */
export function printTraceNotes(name: string, notes: readonly string[]): void {
  for (const text of notes) note(plain(`${name}: ${text}`));
}

/** A parser for a flag that takes a whole number. */
export function countFrom(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return parsedBy((text) => {
    const count = /^\d+(e\d+)?$/i.test(text.trim()) ? Number(text) : NaN;
    if (count >= min && count <= max) return count;
    throw new UsageError(`give a whole number from ${min}${max < Number.MAX_SAFE_INTEGER ? ` to ${max}` : ' up'}`);
  });
}

function parseUnits(text: string): [number, number] {
  const units = text.split(',').map((part) => {
    const word = part.trim().toLowerCase();
    if (/^bytes?$/.test(word)) return 1;
    if (/^sectors?$/.test(word)) return SECTOR_BYTES;
    return /^\d/.test(word) ? parseSize(word) : 0;
  });
  if (units.length > 2 || units.includes(0))
    throw new UsageError('give bytes, sectors, 4K, or two such as sectors,bytes');
  return [units[0], units[1] ?? units[0]];
}

function parseTimeUnit(text: string): number {
  const unitUs = TIME_UNITS_US.get(text.trim().toLowerCase());
  if (unitUs === undefined) throw new UsageError(`choose from ${[...TIME_UNITS_US.keys()].join(', ')}`);
  return unitUs;
}

function parseOperation(text: string): [string, RequestKind] {
  const [word, name] = text.split('=').map((part) => part.trim().toLowerCase());
  const kind = KIND_NAMES.findIndex((known) => known === name);
  if (word === '' || kind < 0) throw new UsageError(`write WORD=KIND, where KIND is ${KIND_NAMES.join(', ')}`);
  return [word, kind as RequestKind];
}

function parseEvent(text: string): TraceOptions['event'] {
  const letter = text.trim().toUpperCase();
  if (letter !== 'D' && letter !== 'Q' && letter !== 'C') throw new UsageError('choose D, Q or C');
  return letter;
}

export function parseNumber(text: string): number {
  const value = /^(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text.trim()) ? Number(text) : NaN;
  if (!Number.isFinite(value)) throw new UsageError('give a number such as 2 or 0.5');
  return value;
}
