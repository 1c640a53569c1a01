/** Formats that are a table with a request in each row, described as data. */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { OPERATION_WORDS, roleOf, simplified } from './column-names.js';
import type { Column, Operations, Role } from './column-names.js';
import { ColumnParser, operationKey, type Layout } from './column-parser.js';
import { UnclearTrace, type LineParser, type TextFormat } from './format.js';
import { approximateValue, looksNumeric } from './numbers.js';
import { holdsForMost, statedUnit, type Table } from './sample.js';
import { quoted } from '../quoting.js';
import type { RequestSink } from './sink.js';
import type { TraceOptions } from '../trace.js';

type Fields = readonly string[];
/** A column's published name, and its role unless it is ignored. */
type NamedColumn = readonly [name: string, role?: Role];

export interface ColumnFormat {
  readonly name: string;
  /** The columns of each variant, the usual one first. */
  readonly variants: readonly (readonly NamedColumn[])[];
  readonly offsetUnitBytes: number;
  readonly sizeUnitBytes: number;
  readonly timeUnitUs: number | ((times: Fields) => number);
  /** By default, words such as `Read` and `W`. */
  readonly operations?: Operations;
  /** Rows may go on past the named columns. */
  readonly openEnded?: boolean;
  /** The name of a column that may have separators in it. */
  readonly freeText?: string;
  /** A further test, where the shape of the rows does not set the format apart. */
  accepts?(rows: readonly Fields[]): boolean;
  /** Whether one row, whatever its operation says, can only be of this format. */
  isTypical?(row: Fields): boolean;
}

export function columnFormat(format: ColumnFormat): TextFormat {
  const operations = format.operations ?? OPERATION_WORDS;
  return {
    name: format.name,
    fits: ({ table }) => matchingColumns(format, table) !== undefined,
    resembles: ({ table }) =>
      table.rows.some(
        (row) =>
          format.isTypical?.(row) &&
          format.variants.some(
            (columns) => columns.length === row.length && hasShape(format, columns.map(withoutOperation), row),
          ),
      ),
    createParser({ table }, options, sink) {
      const sameWidth = format.variants.find((variant) => table.margin + variant.length === table.width);
      const columns = matchingColumns(format, table) ?? withMargin(table, sameWidth ?? format.variants[0]);
      const places = placesOf(columns.map(([, role]) => role));
      const stated = (role: 'time' | 'offset' | 'size'): number | undefined => statedUnit(table, places[role]!, role);
      const times = table.rows.map((row) => row[places.time!] ?? '');
      const freeText = columns.findIndex(([name]) => name === format.freeText);
      const layout: Layout = {
        ...places,
        operations,
        offsetUnitBytes: stated('offset') ?? format.offsetUnitBytes,
        sizeUnitBytes: stated('size') ?? format.sizeUnitBytes,
        timeUnitUs:
          stated('time') ?? (typeof format.timeUnitUs === 'number' ? format.timeUnitUs : format.timeUnitUs(times)),
        maxFields: format.openEnded ? Infinity : Math.max(columns.length, table.header?.length ?? 0),
        freeText: freeText < 0 ? undefined : freeText,
        numbered: places.device.filter((field) => holdsForMost(table.rows, (row) => looksNumeric(row[field] ?? ''))),
      };
      if (!options.format && !options.unitBytes && !stated('offset')) checkUnits(table, layout);
      return createColumnParser(table, layout, options, sink);
    },
  };
}

/** A parser for the layout, as far as the user's options do not overrule it. */
export function createColumnParser(table: Table, layout: Layout, options: TraceOptions, sink: RequestSink): LineParser {
  if (table.titleLines.length > 0) {
    const [first, last] = [table.titleLines[0], table.titleLines.at(-1)];
    sink.notes.push(`${first === last ? `line ${first} was` : `lines ${first} to ${last} were`} taken as a title`);
  }
  const [offsetUnitBytes, sizeUnitBytes] = options.unitBytes ?? [layout.offsetUnitBytes, layout.sizeUnitBytes];
  const given = (options.operations ?? []).map(([word, kind]) => [operationKey(word), kind] as const);
  const operations = new Map([...layout.operations, ...given]);
  const timeUnitUs = options.timeUnitUs ?? layout.timeUnitUs;
  if (layout.time !== undefined) sink.timeProblem ??= unclearThousands(table, layout.time, timeUnitUs);
  return new ColumnParser(table, { ...layout, offsetUnitBytes, sizeUnitBytes, operations, timeUnitUs }, sink);
}

/** `0`, `1.000`, `5.000` may be thousands or fractions. A time such as `0.250` or `1.5` would settle it. */
function unclearThousands(table: Table, field: number, timeUnitUs: number): string | undefined {
  const times = table.rows.map((row) => row[field] ?? '');
  // In microseconds and below, a comma is always read as marking thousands.
  const eitherWay = timeUnitUs > 1 ? /^[1-9]\d{0,2}[.,]\d{3}$/ : /^[1-9]\d{0,2}\.\d{3}$/;
  const unclear = times.find((time) => eitherWay.test(time));
  if (unclear === undefined || times.some((time) => /^\d*[.,]\d+$/.test(time) && !eitherWay.test(time)))
    return undefined;
  // A program that prints three decimals prints them on every line, and not with the file's own separator.
  const printed =
    times.every((time) => eitherWay.test(time)) && !unclear.includes(String.fromCharCode(table.separator));
  return printed
    ? undefined
    : `a time such as ${quoted(unclear)} may or may not mean thousands (save it without separators)`;
}

export function placesOf(
  roles: readonly (Role | undefined)[],
): Pick<Layout, 'time' | 'device' | 'op' | 'offset' | 'size'> {
  return {
    time: roles.includes('time') ? roles.indexOf('time') : undefined,
    device: roles.flatMap((role, field) => (role === 'device' ? [field] : [])),
    op: roles.indexOf('op'),
    offset: roles.indexOf('offset'),
    size: roles.indexOf('size'),
  };
}

/** The sample's values in a column, less zeroes and whatever is no number. */
export function valuesIn(table: Table, field: number): number[] {
  return table.rows.map((row) => approximateValue(row[field] ?? '')).filter((value) => value > 0);
}

export function allWholeSectors(values: readonly number[]): boolean {
  return values.every((value) => value % SECTOR_BYTES === 0);
}

/** Tools write the same columns in bytes and in sectors. Where the values speak against the unit, the user decides. */
export function checkUnits(table: Table, layout: Layout): void {
  const [offsets, sizes] = [valuesIn(table, layout.offset), valuesIn(table, layout.size)];
  const advice = 'say which with --unit bytes or --unit sectors (or one for each, as in --unit sectors,bytes)';
  if (layout.offsetUnitBytes === SECTOR_BYTES && sizes.length > 0 && allWholeSectors([...offsets, ...sizes])) {
    throw new UnclearTrace(
      `its offsets and sizes are all multiples of 512, so they may be bytes, not sectors: ${advice}`,
    );
  }
  if (layout.sizeUnitBytes === 1 && holdsForMost(sizes, (size) => size < SECTOR_BYTES)) {
    throw new UnclearTrace(`most of its sizes are below 512, so they may be sectors, not bytes: ${advice}`);
  }
}

function withoutOperation(column: NamedColumn): NamedColumn {
  return column[1] === 'op' ? [column[0]] : column;
}

function withMargin(table: Table, columns: readonly NamedColumn[]): readonly NamedColumn[] {
  return [...new Array<NamedColumn>(table.margin).fill(['']), ...columns];
}

/** The table's columns, if it has the format's own header in any order, or else the format's shape. */
function matchingColumns(format: ColumnFormat, table: Table): readonly NamedColumn[] | undefined {
  const names = table.header?.map(simplified) ?? [];
  const [usual] = format.variants;
  if (usual.every(([name]) => names.includes(simplified(name)))) {
    const columns = names.map((wanted) => usual.find(([name]) => simplified(name) === wanted) ?? ([wanted] as const));
    const opAlone = columns.map((column) => (column[1] === 'op' ? column : ([column[0]] as const)));
    if (table.rows.length === 0 || holdsForMost(table.rows, (row) => hasShape(format, opAlone, row))) return columns;
  }
  if (format.accepts?.(table.rows.map((row) => row.slice(table.margin))) === false) return undefined;
  return format.variants
    .map((variant) => withMargin(table, variant))
    .find(
      (columns) =>
        table.width > columns.findLastIndex(([, role]) => role) &&
        (table.width <= columns.length || format.openEnded) &&
        (!table.header || agrees(format, columns, table.header.map(roleOf))) &&
        holdsForMost(table.rows, (row) => hasShape(format, columns, row)),
    );
}

/** A header that someone added must not speak against the format. */
function agrees(
  format: ColumnFormat,
  columns: readonly NamedColumn[],
  named: readonly (Column | undefined)[],
): boolean {
  const units: Partial<Record<Role, number>> = { offset: format.offsetUnitBytes, size: format.sizeUnitBytes };
  return columns.every(([, role], field) => {
    const column = named[field];
    if (role === 'op') return !column || (column.role === role && !column.operations);
    return column?.role === role && (!role || !column?.unit || column.unit === (units[role] ?? column.unit));
  });
}

function hasShape(format: ColumnFormat, columns: readonly NamedColumn[], row: Fields): boolean {
  // What comes before a device's number, such as its host, may be any word.
  const deviceNumber = columns.findLastIndex(([, role]) => role === 'device');
  return columns.every(([, role], field) => {
    const text = row[field] ?? '';
    if (role === 'op') return (format.operations ?? OPERATION_WORDS).has(operationKey(text));
    return role === undefined || (role === 'device' && field !== deviceNumber ? text !== '' : looksNumeric(text));
  });
}
