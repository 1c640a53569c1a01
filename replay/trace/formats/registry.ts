import { UsageError } from '../../../src/base/errors.js';
import { quoted, UnclearTrace, type TraceFormat } from '../parse/format.js';
import { ALIBABA } from './alibaba.js';
import { BLKPARSE } from './blkparse.js';
import { CLOUDPHYSICS } from './cloudphysics.js';
import { DELIMITED } from './delimited.js';
import { DISKSIM } from './disksim.js';
import { FIO } from './fio.js';
import { FIU } from './fiu.js';
import { MSR } from './msr.js';
import { SPC } from './spc.js';
import { SYSTOR } from './systor.js';
import { TENCENT } from './tencent.js';
import { BLANKS } from '../parse/row.js';
import type { Sample } from '../parse/sample.js';
import type { TraceOptions } from '../trace.js';

/** In tiers: a format is tried only if none of an earlier tier fits, and two of one tier must not both fit. */
const TIERS: readonly (readonly TraceFormat[])[] = [
  [FIO, BLKPARSE],
  [MSR, SYSTOR, CLOUDPHYSICS, FIU, DISKSIM, SPC, ALIBABA, TENCENT],
  [DELIMITED],
];

export const TRACE_FORMATS: readonly string[] = TIERS.flat().map((format) => format.name);

const ALIASES = new Map([
  ['fio2', 'fio'],
  ['fio3', 'fio'],
  ['csv', 'delimited'],
  ['tsv', 'delimited'],
]);

export function findFormat(name: string): TraceFormat {
  const wanted = ALIASES.get(name.toLowerCase()) ?? name.toLowerCase();
  const format = TIERS.flat().find((candidate) => candidate.name === wanted);
  if (format) return format;
  throw new UsageError(`${JSON.stringify(name)} is no trace format: choose from ${TRACE_FORMATS.join(', ')}`);
}

export function chooseFormat(sample: Sample, options: TraceOptions): TraceFormat {
  const named = options.format === undefined ? undefined : findFormat(options.format);
  if (options.columns && named && named !== DELIMITED) {
    throw new UsageError(`the ${named.name} format has its own columns: leave out --format or --columns`);
  }
  if (named || options.columns) return named ?? DELIMITED;
  for (const tier of TIERS) {
    const fitting = tier.filter((format) => format.fits(sample));
    if (fitting.length === 1) return fitting[0];
    const names = fitting.map((format) => format.name).join(' or ');
    if (fitting.length > 1) throw new UnclearTrace(`it could be ${names}: say which with --format`);
  }
  const [first] = sample.lines(BLANKS, 1);
  throw new UnclearTrace(
    `no known format fits it, and no header names an offset and a size (line ${first.number} is ${quoted(first.fields.join(' '))}). ` +
      `Give --format (${TRACE_FORMATS.join(', ')}), ` +
      'or name its columns, as in --columns time,op,offset,size',
  );
}
