/** The start of a trace, from which its format, separator, header and units are worked out. */
import { roleOf, unitOf, type Role } from './column-names.js';
import { looksNumeric } from './numbers.js';
import { BLANKS, Row } from './row.js';

export const SAMPLE_BYTES = 512 * 1024;

const TABLE_ROWS = 1000;
/** The separator is chosen on fewer. */
const TRIAL_ROWS = 60;
/** The earlier wins a tie. */
const SEPARATORS = [...Buffer.from(';,|\t'), BLANKS];
const LOG_SEPARATORS = [BLANKS, ...Buffer.from(';,|')];
/** Text from a web page has no-break ones. */
const SPACES = /[ \u00a0]/;

export interface SampleLine {
  readonly number: number;
  readonly fields: readonly string[];
}

/** The sample seen as columns. */
export interface Table {
  readonly separator: number;
  /** The names of the columns, if a line above the data names an offset and a size. */
  readonly header: readonly string[] | undefined;
  /** A line between the header and the data, which may give the columns' units. */
  readonly subheading: readonly string[] | undefined;
  /** Any other lines above the data. */
  readonly titleLines: readonly number[];
  readonly firstLine: number;
  readonly rows: readonly (readonly string[])[];
  /** Empty columns to the left of the data. */
  readonly margin: number;
  /** Columns of a usual row, up to its last value. */
  readonly width: number;
}

export class Sample {
  private cachedTable: Table | undefined;

  /** `text` is whole lines. */
  constructor(private readonly text: Buffer) {}

  get lineCount(): number {
    return this.eachRow(BLANKS, () => true);
  }

  /** Calls `visit` for each line that is not empty, until it returns false. Returns the number of lines passed. */
  eachRow(separator: number, visit: (row: Row, number: number) => boolean | void, multiline = false): number {
    const row = new Row(separator, multiline);
    row.use(this.text);
    let number = 0;
    for (let at = 0; at < this.text.length; number += row.innerLineEnds) {
      at = row.split(at);
      number++;
      if (row.filled > 0 && visit(row, number) === false) break;
    }
    return number;
  }

  /** The first lines that are not empty. Of comments, only one that names columns is kept. */
  lines(separator: number, limit: number): SampleLine[] {
    const lines: SampleLine[] = [];
    this.eachRow(
      separator,
      (row, number) => {
        const fields = row.texts();
        if (row.isComment) fields[0] = fields[0].replace(/^#+\s*/, '');
        if (row.isComment && separator === BLANKS && fields[0] === '') fields.shift();
        if (!row.isComment || isHeader(fields)) lines.push({ number, fields });
        return lines.length < limit;
      },
      true,
    );
    return lines;
  }

  /** For a tool's log. The pattern sees a line's fields with one space between them. */
  lineMatching(separator: number, pattern: RegExp, limit: number): SampleLine | undefined {
    const wordsOf = (fields: readonly string[]): string[] => fields.join(' ').split(SPACES).filter(Boolean);
    return this.lines(separator, limit).find(({ fields }) => pattern.test(wordsOf(fields).join(' ')));
  }

  /** A log that went through a spreadsheet has another separator. This finds the one with which a line matches. */
  separatorOf(pattern: RegExp, limit: number, separators = LOG_SEPARATORS): number | undefined {
    return separators.find((separator) => this.lineMatching(separator, pattern, limit));
  }

  get table(): Table {
    return (this.cachedTable ??= this.tabulate());
  }

  private tabulate(): Table {
    const scores = SEPARATORS.map((separator) => {
      const rows = this.lines(separator, TRIAL_ROWS).map(({ fields }) => fields);
      // Tabs that only line columns up leave empty fields, more in one row than in the next.
      const ragged = separator === 0x09 && new Set(rows.slice(-10).map((row) => row.length)).size > 2;
      return ragged ? 0 : rows.reduce((sum, row) => sum + numbersIn(row), Number(isHeader(rows[0] ?? [])));
    });
    const separator = SEPARATORS[scores.indexOf(Math.max(...scores))];
    const lines = this.lines(separator, TABLE_ROWS);
    const numeric = lines.slice(0, TRIAL_ROWS).filter(({ fields }) => numbersIn(fields) >= 2);
    const usualNumbers = mostCommon(numeric.map(({ fields }) => numbersIn(fields)));
    const width = mostCommon(numeric.map(({ fields }) => fields.findLastIndex(Boolean) + 1));
    // A damaged first request must not pass as a title, so whatever has the look of the data is data.
    const found = lines.findIndex(({ fields }) => {
      const numbers = numbersIn(fields);
      const fullWidth = separator !== BLANKS && fields.findLastIndex(Boolean) + 1 === width;
      return (numbers >= 2 && numbers * 2 > usualNumbers) || (numbers > 0 && fullWidth && !isHeader(fields));
    });
    const above = found < 0 ? lines : lines.slice(0, found);
    const header = above.findLast(({ fields }) => isHeader(fields));
    return {
      separator,
      header: header?.fields,
      subheading: above.length > 1 && above.at(-1) !== header ? above.at(-1)!.fields : undefined,
      titleLines: above.filter((line) => line !== header).map(({ number }) => number),
      firstLine: lines[found]?.number ?? (lines.at(-1)?.number ?? 0) + 1,
      rows: lines.slice(above.length).map(({ fields }) => fields),
      margin: mostCommon(numeric.map(({ fields }) => fields.findIndex(Boolean))),
      width,
    };
  }
}

function isHeader(fields: readonly string[]): boolean {
  const roles = fields.map((field) => roleOf(field)?.role);
  return roles.includes('offset') && roles.includes('size');
}

function numbersIn(fields: readonly string[]): number {
  return fields.filter(looksNumeric).length;
}

/** The larger wins a tie; 0 for no values. */
function mostCommon(values: readonly number[]): number {
  const counts = new Map<number, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  return [...counts].sort(([a, aCount], [b, bCount]) => bCount - aCount || b - a)[0]?.[0] ?? 0;
}

/** The unit that the file itself gives a column, in its name or under it. */
export function statedUnit(table: Table, field: number, role: Role): number | undefined {
  return unitOf(table.subheading?.[field] ?? '', role) ?? unitOf(table.header?.[field] ?? '', role);
}

export function holdsForMost<T>(items: readonly T[], test: (item: T) => boolean): boolean {
  return items.length > 0 && items.filter(test).length * 2 >= items.length;
}
