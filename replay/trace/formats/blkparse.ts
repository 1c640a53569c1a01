/**
 * blkparse's default output: `8,16 3 5 0.000026421 3645 D WS 4938888 + 256 [java]`. A request shows as several events.
 * D, its dispatch, is what the device saw. md and device-mapper devices dispatch nothing, so there Q, its arrival, counts.
 */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { BadLine, quoted, type LineParser, type TraceFormat } from '../parse/format.js';
import { BLANKS, type Row } from '../parse/row.js';
import type { Sample } from '../parse/sample.js';
import type { RequestSink } from '../parse/sink.js';
import { TraceClock } from '../parse/trace-clock.js';
import { FLUSH, READ, TRIM, WRITE, type RequestKind, type TraceOptions } from '../trace.js';
import { WordCache } from '../parse/word-cache.js';

const [DEVICE, TIME, EVENT, FLAGS, SECTOR, PLUS, SECTORS] = [0, 3, 5, 6, 7, 8, 9];
const [D, Q, BRACKET, PARENTHESIS, PLUS_SIGN] = Buffer.from('DQ[(+');

const EVENT_LINE = /^\d+[, ]\d+ \d+ \d+ \d+[.,]\d+ \d+ [A-Za-z]{1,2} [A-Za-z]+ /;
const SUMMARY_LINE =
  /^(CPU\d+|Total|Reads?|Writes?|IO unplugs|PC|Throughput|Events|Skips|Input file|Per process)\b|^\S.* \([\d, .]+\):?$|^(Allocation|Dispatch|Completion) wait/i;
const SEARCHED_LINES = 50;
const SEPARATORS = [BLANKS, ...Buffer.from(';,|')];
const LOWER_CASE_BIT = 0x20;

/** A parsed flags field is a kind, or `NO_DATA`, plus these. */
const NO_DATA = 4;
const FLUSH_BEFORE = 8;
const FLUSH_AFTER = 16;

/** An F before the operation asks for a flush first; one after it is FUA, which a flush afterwards stands in for. */
function parseFlags(row: Row): number {
  const text = row.text(FLAGS);
  const match = /^(F?)(DE|[RWDFN])(F?)[A-Z]*$/.exec(text.toUpperCase());
  if (!match) throw new BadLine(`the flags ${quoted(text)} are not blkparse's`);
  const kind = { R: READ, W: WRITE, D: TRIM, DE: TRIM }[match[2]] ?? NO_DATA;
  return kind + (match[1] || match[2] === 'F' ? FLUSH_BEFORE : 0) + (match[3] ? FLUSH_AFTER : 0);
}

/** A log that went through a spreadsheet has another separator, which may also have split the device in two. */
function straighten(row: Row): void {
  row.dropEmptyFields();
  if (row.count > 1 && /^\d+$/.test(row.text(DEVICE))) row.widen(DEVICE, 1);
}

function eventOf(row: Row): number {
  return row.length(EVENT) === 1 ? row.initial(EVENT) & ~LOWER_CASE_BIT : 0;
}

/** For each device in the sample, whether it dispatches. */
function surveyDevices(sample: Sample, separator: number): Map<string, boolean> {
  const dispatches = new Map<string, boolean>();
  sample.eachRow(separator, (row) => {
    if (separator !== BLANKS) straighten(row);
    const event = eventOf(row);
    if (event === D) dispatches.set(row.text(DEVICE), true);
    else if (event === Q && !dispatches.has(row.text(DEVICE))) dispatches.set(row.text(DEVICE), false);
  });
  return dispatches;
}

class BlkparseParser implements LineParser {
  private readonly clock: TraceClock;
  private readonly flags = new WordCache(FLAGS, FLAGS, parseFlags);
  private readonly devices = new WordCache(DEVICE, DEVICE, (row) => this.deviceOf(row));
  /** By a device's handle: the event that counts. */
  private readonly events: number[] = [];

  constructor(
    readonly separator: number,
    readonly firstLine: number,
    private readonly dispatches: ReadonlyMap<string, boolean>,
    private readonly options: TraceOptions,
    private readonly sink: RequestSink,
  ) {
    this.clock = new TraceClock(1e6, sink);
  }

  parse(row: Row): void {
    if (this.separator !== BLANKS) straighten(row);
    const initial = row.initial(DEVICE);
    if (initial < 0x30 || initial > 0x39) {
      if (SUMMARY_LINE.test(row.texts().join(' '))) return;
      throw new BadLine(`${quoted(row.texts().join(' '))} is neither an event nor part of blkparse's summary`);
    }
    if (row.count <= SECTOR) throw new BadLine(`it has ${row.count} fields, too few for an event`);
    const event = eventOf(row);
    if (event !== D && event !== Q) return;
    const device = this.devices.lookUp(row);
    if (event === (this.events[device] ??= this.chooseEvent(row.text(DEVICE), event))) this.addRequest(row, device);
  }

  private addRequest(row: Row, device: number): void {
    const flags = this.flags.lookUp(row);
    const kind = flags % FLUSH_BEFORE;
    const ranged = row.length(PLUS) === 1 && row.initial(PLUS) === PLUS_SIGN;
    // The command's name ends every event, so a line without it was cut short.
    let name = ranged ? SECTORS + 1 : SECTOR;
    while (name < row.count && row.initial(name) !== BRACKET) name++;
    if (name >= row.count) throw new BadLine("the event ends before its command's name");
    if (!ranged && name > PLUS && row.initial(PLUS) !== PARENTHESIS && row.initial(SECTOR) !== PARENTHESIS) {
      throw new BadLine('its range is not written as SECTOR + COUNT');
    }
    const offsetBytes = ranged ? row.wholeNumber(SECTOR, 'sector') * SECTOR_BYTES : 0;
    const lengthBytes = ranged ? row.wholeNumber(SECTORS, 'size') * SECTOR_BYTES : 0;
    const timeUs = this.clock.timeUs(row, TIME);
    if (flags & FLUSH_BEFORE) this.sink.add(FLUSH, device, 0, 0, timeUs);
    if (lengthBytes === 0 || kind === NO_DATA) return;
    this.sink.add(kind as RequestKind, device, offsetBytes, lengthBytes, timeUs);
    if (flags & FLUSH_AFTER) this.sink.add(FLUSH, device, 0, 0, timeUs);
  }

  private deviceOf(row: Row): number {
    const name = row.text(DEVICE);
    if (!/^\d+,\d+$/.test(name)) throw new BadLine(`the device ${quoted(name)} is not written as MAJOR,MINOR`);
    return this.sink.device(name);
  }

  /** A device that first shows after the sample goes by its driver's other devices, or else by its own first event. */
  private chooseEvent(name: string, first: number): number {
    if (this.options.event) return this.options.event === 'D' ? D : Q;
    const driver = name.slice(0, name.indexOf(',') + 1);
    const sibling = [...this.dispatches].find(([other]) => other.startsWith(driver));
    return (this.dispatches.get(name) ?? sibling?.[1] ?? first === D) ? D : Q;
  }
}

function findEvents(sample: Sample): { separator: number; firstLine: number } | undefined {
  for (const separator of SEPARATORS) {
    const lines = sample.lines(separator, SEARCHED_LINES);
    const texts = lines.map(({ fields }) => fields.filter(Boolean).join(' '));
    if (!texts.some((text) => EVENT_LINE.test(text))) continue;
    return { separator, firstLine: lines[texts.findIndex((text) => /^\d+[, ]\d+ /.test(text))].number };
  }
  return undefined;
}

export const BLKPARSE: TraceFormat = {
  name: 'blkparse',
  fits: (sample) => findEvents(sample) !== undefined,
  createParser(sample, options, sink) {
    const { separator, firstLine } = findEvents(sample) ?? { separator: BLANKS, firstLine: 1 };
    return new BlkparseParser(separator, firstLine, surveyDevices(sample, separator), options, sink);
  },
};
