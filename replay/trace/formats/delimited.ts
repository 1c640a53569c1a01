/** Any table, by the names in its header or by `--columns`. */
import { allWholeSectors, checkUnits, createColumnParser, placesOf, valuesIn } from '../parse/column-format.js';
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { OPERATION_WORDS, roleOf, simplified, type Column } from '../parse/column-names.js';
import { operationKey, type Layout } from '../parse/column-parser.js';
import { UnclearTrace, type TextFormat } from '../parse/format.js';
import { quoted } from '../quoting.js';
import { approximateValue, isLooseDate, parseDate } from '../parse/numbers.js';
import { holdsForMost, statedUnit, type Sample, type Table } from '../parse/sample.js';
import type { RequestSink } from '../parse/sink.js';
import type { TraceOptions } from '../trace.js';

type Columns = readonly (Column | undefined)[];

const COLUMNS_ADVICE = 'name the columns, as in --columns time,op,offset,size or --columns op=2,offset=5,size=6';
const MAX_COLUMN = 256;

/** Ranges of timestamps from this century, each with its unit: Windows ticks, then ns, us, ms and s since 1970. */
const EPOCHS = [
  [1.26e17, 1.4e17, 0.1],
  [1e18, 3e18, 0.001],
  [1e15, 3e15, 1],
  [1e12, 3e12, 1000],
  [1e9, 3e9, 1e6],
];

export const DELIMITED: TextFormat = {
  name: 'delimited',
  fits: ({ table }) => table.header !== undefined,
  createParser(sample, options, sink) {
    const names = namesIn(sample, options.columns ?? []);
    const table = options.columns ? { ...sample.table, header: names, titleLines: [] } : sample.table;
    const chosen = options.columns ? chosenColumns(options.columns, names) : (table.header ?? []).map(roleOf);
    const columns = chosen.map((column, field) => column && withHeader(column, table, field, options));
    for (const role of ['op', 'offset', 'size']) {
      const count = columns.filter((column) => column?.role === role).length;
      if (count !== 1) throw new UnclearTrace(`${count || 'no'} columns are named as the ${role}: ${COLUMNS_ADVICE}`);
    }
    const places = placesOf(columns.map((column) => column?.role));
    const operations = columns[places.op]?.operations ?? OPERATION_WORDS;
    const numbered = (row: readonly string[]): boolean => /^\d+$/.test(operationKey(row[places.op] ?? ''));
    if (!options.operations && operations === OPERATION_WORDS && holdsForMost(table.rows, numbered)) {
      throw new UnclearTrace('its operations are numbers: say what they mean, as in --ops 0=read,1=write');
    }
    const [offsetUnit, sizeUnit] = [columns[places.offset]?.unit, columns[places.size]?.unit];
    const sizesInSectors = offsetUnit === SECTOR_BYTES && !allWholeSectors(valuesIn(table, places.size));
    const time = usableTime(table, places.time, sink);
    const layout: Layout = {
      ...places,
      time,
      operations,
      offsetUnitBytes: offsetUnit ?? 1,
      sizeUnitBytes: sizeUnit ?? (sizesInSectors ? SECTOR_BYTES : 1),
      timeUnitUs: time === undefined ? 1 : timeUnitOf(table, columns, time, options.timeUnitUs, sink),
      maxFields: Math.max(table.width, columns.length, table.header?.length ?? 0),
    };
    if (!options.unitBytes && !offsetUnit) checkOffsetUnit(table, layout);
    if (!options.unitBytes && !sizeUnit && sizesInSectors) {
      sink.notes.push('sizes were taken as sectors of 512 bytes, like the offsets (--unit changes that)');
    }
    return createColumnParser(table, layout, options, sink);
  },
};

/** `--columns` says which column is which. What the header says of a column's unit or its words still holds. */
function withHeader(column: Column, table: Table, field: number, options: TraceOptions): Column {
  const name = table.header?.[field] ?? '';
  const unit = statedUnit(table, field, column.role);
  const [flag, given] = column.role === 'time' ? ['--time-unit', options.timeUnitUs] : ['--unit', options.unitBytes];
  if (options.columns && unit && column.unit && unit !== column.unit && given === undefined) {
    throw new UnclearTrace(`--columns gives ${quoted(name)} another unit than the file does: say which with ${flag}`);
  }
  return { ...column, unit: unit ?? column.unit, operations: column.operations ?? roleOf(name)?.operations };
}

function checkOffsetUnit(table: Table, layout: Layout): void {
  checkUnits(table, layout);
  const unaligned = holdsForMost(valuesIn(table, layout.offset), (offset) => offset % SECTOR_BYTES !== 0);
  if (layout.sizeUnitBytes === SECTOR_BYTES || (unaligned && allWholeSectors(valuesIn(table, layout.size)))) {
    throw new UnclearTrace(
      "its sizes are whole sectors, but the offsets' unit is unclear: give both, as in --unit sectors,bytes or --unit bytes",
    );
  }
}

/** The header, whatever it calls the columns: the last line above the data with a name that was asked for, if any has. */
function namesIn(sample: Sample, choices: readonly string[]): readonly string[] | undefined {
  const { header, separator, titleLines } = sample.table;
  if (header) return header;
  const wanted = choices.flatMap((choice) => choice.split('=').slice(1)).map(simplified);
  const above = sample.lines(separator, titleLines.length).map(({ fields }) => fields);
  return above.findLast((fields) => fields.some((name) => wanted.includes(simplified(name)))) ?? above.at(-1);
}

function chosenColumns(choices: readonly string[], names: readonly string[] | undefined): Columns {
  if (!choices.some((choice) => choice.includes('='))) return choices.map(roleOf);
  const columns: (Column | undefined)[] = [];
  for (const choice of choices) {
    const [role, place = ''] = choice.split('=').map((part) => part.trim());
    const column = roleOf(role);
    if (!column) throw new UnclearTrace(`${quoted(role)} in --columns is none of time, device, op, offset and size`);
    const named = names?.findIndex((name) => simplified(name) === simplified(place)) ?? -1;
    const field = /^\d+$/.test(place) ? Number(place) - 1 : named;
    if (field < 0 || field >= MAX_COLUMN) {
      throw new UnclearTrace(`it has no column ${quoted(place)}: give a name from its header, or a number from 1`);
    }
    columns[field] = column;
  }
  return Array.from(columns);
}

/** Most uses of a trace need no times, so dates that would take a guess stop only those that do. */
function usableTime(table: Table, field: number | undefined, sink: RequestSink): number | undefined {
  if (field === undefined) {
    sink.timeProblem = 'it has no time column';
    return undefined;
  }
  const times = table.rows.map((row) => row[field] ?? '');
  if (!holdsForMost(times, isLooseDate)) return field;
  sink.timeProblem = `its times, such as ${quoted(times.find(isLooseDate)!)}, are not written as 2024-03-14 10:00:01`;
  return undefined;
}

function timeUnitOf(
  table: Table,
  columns: Columns,
  field: number,
  givenUs: number | undefined,
  sink: RequestSink,
): number {
  const times = table.rows.map((row) => row[field] ?? '');
  if (holdsForMost(times, (time) => parseDate(time) !== undefined)) return 1e6;
  const values = times.map((time) => approximateValue(time, false));
  const epoch = EPOCHS.find(([from, to]) => holdsForMost(values, (value) => value >= from && value < to));
  const unitUs = givenUs ?? columns[field]?.unit ?? epoch?.[2];
  if (unitUs === undefined) sink.timeProblem = 'the unit of its times is unknown (--time-unit gives it)';
  return unitUs ?? 1;
}
