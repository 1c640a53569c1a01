/** What the names of columns, and the words in an operation column, mean. */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { FLUSH, READ, TRIM, WRITE, type RequestKind } from '../trace.js';

export type Role = 'time' | 'device' | 'op' | 'offset' | 'size';
export type Operations = ReadonlyMap<string, RequestKind>;

export interface Column {
  readonly role: Role;
  /** Bytes, or for a time microseconds, where the name tells. */
  readonly unit?: number;
  readonly operations?: Operations;
}

export const TIME_UNITS_US: ReadonlyMap<string, number> = new Map([
  ['ns', 0.001],
  ['ticks', 0.1],
  ['us', 1],
  ['ms', 1000],
  ['s', 1e6],
]);

const UNIT_WORDS: readonly (readonly [RegExp, readonly Role[], number])[] = [
  [/^(ns|nsecs?|nanos(econds)?)$/, ['time'], 0.001],
  [/^(ticks|100ns|filetime)$/, ['time'], 0.1],
  [/^([uµμ]s|usecs?|micros(econds)?)$/, ['time'], 1],
  [/^(ms|msecs?|millis(econds)?)$/, ['time'], 1000],
  [/^(s|secs?|seconds)$/, ['time'], 1e6],
  [/^(b|bytes?)$/, ['offset', 'size'], 1],
  [/^sectors?$/, ['offset', 'size'], SECTOR_BYTES],
  [/^(kb|kib)$/, ['offset', 'size'], 1024],
  [/^(mb|mib)$/, ['offset', 'size'], 1024 ** 2],
];

/** Words for each kind, in the order read, write, trim, flush. */
export function operationsOf(...wordsByKind: readonly string[]): Operations {
  const kinds = [READ, WRITE, TRIM, FLUSH] as const;
  return new Map(wordsByKind.flatMap((words, index) => words.split(' ').map((word) => [word, kinds[index]] as const)));
}

export const OPERATION_WORDS = operationsOf(
  'r rd read reads rs ra rm rsm ram diskread',
  'w wr write writes ws wm wsm diskwrite',
  't d ds trim discard unmap',
  'f flush sync fsync datasync fdatasync',
);

/** SCSI opcodes in hexadecimal: READ, WRITE and WRITE AND VERIFY in each length, UNMAP, SYNCHRONIZE CACHE. */
export const SCSI_OPERATIONS = operationsOf('8 28 a8 88', 'a 2a aa 8a 2e ae 8e', '42', '35 91');

const NAMES: readonly (readonly [string, Column])[] = [
  ['time|timestamp|ts|t|date|datetime|(arrival|start|issue|request|io)(time)?', { role: 'time' }],
  ['(dev|device|disk|drive|lun|vol|volume)(id|no|num|number|name)?|host(name)?|asu|major|minor', { role: 'device' }],
  [
    '(io|req|request|op|operation|access)?type|(io)?op|opcode|operation|rw|rwbs|readwrite|cmd|command|dir(ection)?',
    { role: 'op' },
  ],
  ['(is)?write', { role: 'op', operations: operationsOf('0 false no', '1 true yes') }],
  ['(is)?read', { role: 'op', operations: operationsOf('1 true yes', '0 false no') }],
  ['(io|start|disk)?(offset|address|addr)|off|pos|position|block(no|number)?|blkno', { role: 'offset' }],
  ['byte(offset|address)', { role: 'offset', unit: 1 }],
  ['s?lba|lbn|start(ing)?(lba|sector)|sector(no|number|offset)?', { role: 'offset', unit: SECTOR_BYTES }],
  ['(io|req|request|transfer|block)?(size|length|len)|blocks|bcount', { role: 'size' }],
  ['(n|num)?bytes|bytecount', { role: 'size', unit: 1 }],
  ['(n|nr|num)?sectors|sectorcount', { role: 'size', unit: SECTOR_BYTES }],
];
const PATTERNS = NAMES.map(([names, column]) => [new RegExp(`^(${names})$`), column] as const);

function wordsOf(name: string): string[] {
  const spaced = name.replace(/(\p{Ll})(?<![KM]i)(\p{Lu})/gu, '$1 $2').toLowerCase();
  // A byte that is not UTF-8 counts as a letter, or Latin-1's `µs` would read as `s`.
  return spaced.split(/[^\p{L}\d\ufffd]+/u).filter(Boolean);
}

/** A name without its letter case, spaces and punctuation. */
export function simplified(name: string): string {
  return wordsOf(name).join('');
}

/** Knows `Offset`, `io_size`, `Size (bytes)`, `timeMs` and their like. */
export function roleOf(name: string): Column | undefined {
  const named = (words: readonly string[]): Column | undefined =>
    PATTERNS.find(([pattern]) => pattern.test(words.join('')))?.[1];
  const words = wordsOf(name);
  const whole = named(words);
  if (whole) return whole;
  const column = named(words.slice(0, words.at(-2) === 'in' ? -2 : -1));
  const unit = column && unitWord(words.at(-1)!, column.role);
  return column && unit ? { ...column, unit } : undefined;
}

/** The unit in a column's name, whether the rest of the name is known or not. */
export function unitOf(name: string, role: Role): number | undefined {
  const column = roleOf(name);
  return column?.role === role ? column.unit : unitWord(wordsOf(name).at(-1) ?? '', role);
}

function unitWord(word: string, role: Role): number | undefined {
  return UNIT_WORDS.find(([pattern, roles]) => roles.includes(role) && pattern.test(word))?.[2];
}
