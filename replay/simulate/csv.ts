import { VERSION } from '../../src/base/version.js';
import type { RunResult } from './result.js';

type Cell = string | number | null | undefined;

/** A row for each run. Nested fields get dotted names, such as `serial.modelSeconds`; lists are left out. */
export function runsAsCsv(runs: readonly RunResult[]): string {
  const rows = runs.map(
    (run) => new Map([...flatten({ ...run, variant: undefined, timeline: undefined }, ''), ['version', VERSION]]),
  );
  const columns = [...new Set(rows.flatMap((row) => [...row.keys()]))];
  return formatCsv([columns, ...rows.map((row) => columns.map((column) => row.get(column)))]);
}

export function formatCsv(rows: readonly (readonly Cell[])[]): string {
  return rows.map((row) => row.map(formatCell).join(',')).join('\n');
}

function flatten(record: object, prefix: string): [string, Cell][] {
  return Object.entries(record).flatMap(([name, value]: [string, unknown]): [string, Cell][] => {
    if (value === undefined || Array.isArray(value)) return [];
    if (typeof value === 'object' && value !== null) return flatten(value, `${prefix}${name}.`);
    return [[prefix + name, value as Cell]];
  });
}

function formatCell(cell: Cell): string {
  if (typeof cell !== 'string') return String(cell ?? '');
  // A spreadsheet would run text that starts like a formula; the apostrophe makes it text.
  const text = /^(\s*[=+\-@]|[\t\r\n])/.test(cell) ? `'${cell}` : cell;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
