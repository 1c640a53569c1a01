import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import type { Operations } from './column-names.js';
import { BadLine, type LineParser } from './format.js';
import { quoted } from '../quoting.js';
import { approximateValue } from './numbers.js';
import { WordCache, type Row } from './row.js';
import type { Table } from './sample.js';
import type { RequestSink } from './sink.js';
import { TraceClock } from './trace-clock.js';
import { FLUSH, type RequestKind } from '../trace.js';

/** Which field holds what, and in which unit. */
export interface Layout {
  readonly time: number | undefined;
  /** Together they name the device. */
  readonly device: readonly number[];
  readonly op: number;
  readonly offset: number;
  readonly size: number;
  readonly timeUnitUs: number;
  readonly offsetUnitBytes: number;
  readonly sizeUnitBytes: number;
  readonly operations: Operations;
  /** More values than this mean that fields have shifted, as when a number has a comma in it. */
  readonly maxFields: number;
  /** A field that may have separators in it. */
  readonly freeText?: number;
  /** Fields of the device that are numbers, so that anything else is damage and not another device. */
  readonly numbered?: readonly number[];
}

/** Reads any trace that has a request in each row. */
export class ColumnParser implements LineParser {
  readonly separator: number;
  readonly firstLine: number;
  readonly tabular = true;
  private readonly minFields: number;
  private readonly clock: TraceClock;
  private readonly kinds: WordCache<RequestKind>;
  private readonly devices: WordCache<number> | undefined;
  private readonly onlyDevice: number;
  /** Of the previous row's last value. */
  private previousDigits = 0;

  constructor(
    private readonly table: Table,
    private readonly layout: Layout,
    private readonly sink: RequestSink,
  ) {
    const { time, device, op, offset, size } = layout;
    this.separator = table.separator;
    this.firstLine = table.firstLine;
    const needed = Math.max(time ?? 0, ...device, op, offset, size) + 1;
    // One field beyond those shows that the last of them is whole.
    this.minFields = Math.max(needed, Math.min(table.width, needed + 1));
    this.clock = new TraceClock(layout.timeUnitUs, sink);
    this.kinds = new WordCache(op, op, (row) => this.kindOf(row));
    if (device.length > 0) {
      const resolve = (row: Row): number => sink.device(this.deviceOf(row));
      this.devices = new WordCache(Math.min(...device), Math.max(...device), resolve);
    }
    this.onlyDevice = device.length > 0 ? -1 : sink.device('0');
  }

  parse(row: Row): void {
    try {
      this.parseRequest(row);
    } catch (error) {
      // Files that were joined repeat their header.
      const isHeader = this.table.header?.every((name, field) => name === row.text(field));
      if (!(error instanceof BadLine && isHeader)) throw error;
    }
  }

  private parseRequest(row: Row): void {
    const { layout } = this;
    if (row.count < this.minFields) {
      throw new BadLine(`it has ${row.count} of ${Math.max(this.table.width, this.minFields)} fields`);
    }
    if (row.filled > layout.maxFields) {
      if (layout.freeText !== undefined) row.widen(layout.freeText, row.filled - layout.maxFields);
      else throw new BadLine(`it has ${row.filled} fields, where the trace has ${layout.maxFields}`);
    }
    if (row.innerLineEnds > 0) this.checkQuotedLines(row);
    const kind = this.kinds.lookUp(row);
    const offsetBytes = kind === FLUSH ? 0 : row.wholeNumber(layout.offset, 'offset') * layout.offsetUnitBytes;
    const lengthBytes = kind === FLUSH ? 0 : row.wholeNumber(layout.size, 'size') * layout.sizeUnitBytes;
    const timeUs = layout.time === undefined ? 0 : this.clock.timeUs(row, layout.time);
    if (row.unterminated) this.checkLastField(row, lengthBytes);
    this.previousDigits = row.length(row.count - 1);
    this.sink.add(kind, this.devices ? this.devices.lookUp(row) : this.onlyDevice, offsetBytes, lengthBytes, timeUs);
  }

  /** Two stray quotes would make one field of all the requests between them. */
  private checkQuotedLines(row: Row): void {
    const { operations, op } = this.layout;
    row.texts().forEach((text, field) => {
      for (const line of text.split(/[\r\n]+/).slice(1)) {
        const fields = line.split(String.fromCharCode(this.separator));
        if (fields.length < this.minFields || !operations.has(operationKey(fields[op].trim()))) continue;
        throw new BadLine(`a quoted field runs on over ${quoted(line)}, which looks like a request`, field);
      }
    });
  }

  private checkLastField(row: Row, lengthBytes: number): void {
    const { layout, sink } = this;
    const last = row.count - 1;
    const asLong = row.length(last) >= this.previousDigits;
    if (last === layout.size) sink.acceptUnterminated('size', lengthBytes % SECTOR_BYTES === 0);
    else if (last === layout.offset) sink.acceptUnterminated('offset', asLong);
    else if (last === layout.time) sink.acceptUnterminated('time', asLong || /\D/.test(row.text(last)));
    else if (layout.device.includes(last)) {
      sink.acceptUnterminated('device', asLong || sink.knowsDevice(this.deviceOf(row)));
    }
  }

  private kindOf(row: Row): RequestKind {
    const word = row.text(this.layout.op);
    const kind = this.layout.operations.get(operationKey(word));
    if (kind !== undefined) return kind;
    if (word === '') throw new BadLine('the operation is missing', this.layout.op);
    throw new BadLine(
      `the operation ${quoted(word)} is unknown (--ops WORD=read,WORD=write names others)`,
      this.layout.op,
    );
  }

  private deviceOf(row: Row): string {
    const parts = this.layout.device.map((field) => {
      if (this.layout.numbered?.includes(field)) return String(row.wholeNumber(field, 'device'));
      const text = row.text(field).normalize('NFKC').toLowerCase();
      if (text === '') throw new BadLine('the device is missing', field);
      const value = approximateValue(text);
      return Number.isSafeInteger(value) ? String(value) : text;
    });
    return parts.join('_');
  }
}

/** `Write` and `WRITE` are one operation; so are `0x2A` and `2a`, and `1` and `1.0`. */
export function operationKey(word: string): string {
  return word
    .toLowerCase()
    .replace(/^'|^0x/, '')
    .replace(/^0(?=.)(?![.,])|[.,]0+$/g, '');
}
