import { UsageError } from '../../../src/base/errors.js';
import { isBinaryFormat, UnclearTrace, type BinaryFormat, type TextFormat, type TraceFormat } from '../parse/format.js';
import { quoted } from '../quoting.js';
import { ALIBABA } from './alibaba.js';
import { BIOSNOOP } from './biosnoop.js';
import { BLKPARSE } from './blkparse.js';
import { BLKTRACE } from './blktrace.js';
import { CLOUDPHYSICS } from './cloudphysics.js';
import { DELIMITED } from './delimited.js';
import { DISKSIM } from './disksim.js';
import { FIO } from './fio.js';
import { FIU } from './fiu.js';
import { MSR } from './msr.js';
import { PERF } from './perf.js';
import { SPC } from './spc.js';
import { SYSTOR } from './systor.js';
import { TENCENT } from './tencent.js';
import { VSCSI } from './vscsi.js';
import { XPERF } from './xperf.js';
import { BLANKS } from '../parse/row.js';
import type { Sample } from '../parse/sample.js';
import type { TraceOptions } from '../trace.js';

/** In tiers: a format is tried only if none of an earlier tier fits, and two of one tier must not both fit. */
const TIERS: readonly (readonly TraceFormat[])[] = [
  [BLKTRACE, VSCSI],
  [FIO, BLKPARSE, PERF, BIOSNOOP, XPERF],
  [MSR, SYSTOR, CLOUDPHYSICS, FIU, DISKSIM, SPC, ALIBABA, TENCENT],
  [DELIMITED],
];

const BINARY_FORMATS = TIERS.flat().filter(isBinaryFormat);
const TEXT_TIERS = TIERS.map((tier) => tier.filter((format): format is TextFormat => !isBinaryFormat(format)));

export const TRACE_FORMATS: readonly string[] = TIERS.flat().map((format) => format.name);

const ALIASES = new Map([
  ['fio2', 'fio'],
  ['fio3', 'fio'],
  ['ftrace', 'perf'],
  ['etw', 'xperf'],
  ['csv', 'delimited'],
  ['tsv', 'delimited'],
]);

export function findFormat(name: string): TraceFormat {
  const wanted = ALIASES.get(name.toLowerCase()) ?? name.toLowerCase();
  const format = TIERS.flat().find((candidate) => candidate.name === wanted);
  if (format) return format;
  throw new UsageError(`${JSON.stringify(name)} is no trace format: choose from ${TRACE_FORMATS.join(', ')}`);
}

/** Whether a file's first bytes, or the text that they hold, fit any format. */
export function hasKnownFormat(start: Buffer | Sample): boolean {
  if (Buffer.isBuffer(start)) return BINARY_FORMATS.some((format) => format.fitsBytes(start));
  return TEXT_TIERS.flat().some((format) => format.fits(start) || format.resembles?.(start));
}

/** Undefined if the file is to be read as text. */
export function chooseBinaryFormat(start: Buffer, options: TraceOptions): BinaryFormat | undefined {
  const named = namedFormat(options);
  const fitting = BINARY_FORMATS.find((format) => format.fitsBytes(start));
  if (fitting && named && named !== fitting) {
    throw new UnclearTrace(`it is in the binary format ${fitting.name}: leave out --format and --columns`);
  }
  return named && isBinaryFormat(named) ? named : fitting;
}

function namedFormat(options: TraceOptions): TraceFormat | undefined {
  const named = options.format === undefined ? undefined : findFormat(options.format);
  if (options.columns && named && named !== DELIMITED) {
    throw new UsageError(`the ${named.name} format has its own columns: leave out --format or --columns`);
  }
  return options.columns ? DELIMITED : named;
}

export function chooseTextFormat(sample: Sample, options: TraceOptions): TextFormat {
  const named = namedFormat(options);
  if (named && !isBinaryFormat(named)) return named;
  for (const tier of TEXT_TIERS) {
    const fitting = tier.filter((format) => format.fits(sample));
    if (fitting.length === 1) return fitting[0];
    const names = fitting.map((format) => format.name).join(' or ');
    if (fitting.length > 1) throw new UnclearTrace(`it could be ${names}: say which with --format`);
  }
  const damaged = TEXT_TIERS.flat().find((format) => format.resembles?.(sample));
  if (damaged) return damaged;
  const [first] = sample.lines(BLANKS, 1);
  throw new UnclearTrace(
    `no known format fits it, and no header names an offset and a size (line ${first.number} is ${quoted(first.fields.join(' '))}). ` +
      `Give --format (${TRACE_FORMATS.join(', ')}), ` +
      'or name its columns, as in --columns time,op,offset,size',
  );
}
