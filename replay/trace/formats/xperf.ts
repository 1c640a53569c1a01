/**
 * Event Tracing for Windows as `xperf -a dumper` prints it, which is how SNIA has Microsoft's server traces. Each line
 * starts with its event's name, and a header names the columns of every event, since they differ between versions.
 * `DiskRead`, `DiskWrite` and `DiskFlush` are completions, with times in microseconds and ranges in bytes.
 */
import { simplified } from '../parse/column-names.js';
import { BadLine, UnclearTrace, type LineParser, type TextFormat } from '../parse/format.js';
import { WordCache, type Row } from '../parse/row.js';
import type { Sample } from '../parse/sample.js';
import type { RequestSink } from '../parse/sink.js';
import { TraceClock } from '../parse/trace-clock.js';
import { quoted } from '../quoting.js';
import { FLUSH, READ, WRITE, type RequestKind } from '../trace.js';

const [EVENT, TIME, PROCESS] = [0, 1, 2];
const CLOSING_PARENTHESIS = 0x29;
const OTHER_EVENT = -1;
const KINDS = new Map<string, RequestKind>([
  ['diskread', READ],
  ['diskwrite', WRITE],
  ['diskflush', FLUSH],
]);

const HEADER_LINE = /^(beginheader$|disk(read|write) timestamp )/i;
const COLUMNS_LINE = /^disk(read|write) timestamp /i;
const REQUEST_LINE = /^disk(read|write) \d+ .+\( ?-?\d+\) \d+ .*0x[\da-f]+ 0x[\da-f]+ /i;
/** Not blanks: names have spaces in them. */
const SEPARATORS = [...Buffer.from(',;|\t')];
const FIRST_LINES = 20;
/** The header has a line for each kind of event that the system knows. */
const SEARCHED_LINES = 2000;

interface Columns {
  readonly offset: number;
  readonly size: number;
  readonly disk: number;
}

interface Header {
  readonly separator: number;
  readonly firstLine: number;
  /** By a request's kind. */
  readonly columns: readonly (Columns | undefined)[];
  readonly events: ReadonlySet<string>;
}

function readHeader(sample: Sample): Header {
  const separator = sample.separatorOf(COLUMNS_LINE, SEARCHED_LINES, SEPARATORS);
  if (separator === undefined) {
    throw new UnclearTrace(
      "it is xperf's output with no header line for DiskRead or DiskWrite: record disk I/O, and keep the file's start",
    );
  }
  const columns: Columns[] = [];
  const events = new Set<string>();
  for (const { fields } of sample.lines(separator, SEARCHED_LINES)) {
    const names = fields.slice(fields.findIndex(Boolean)).map(simplified);
    if (names[TIME] !== 'timestamp') continue;
    events.add(names[EVENT]);
    const kind = KINDS.get(names[EVENT]);
    if (kind === undefined) continue;
    const [offset, size, disk] = ['ByteOffset', 'IOSize', 'DiskNum'].map((name) => {
      const field = names.indexOf(simplified(name));
      if (field >= 0 || (kind === FLUSH && name !== 'DiskNum')) return field;
      throw new UnclearTrace(`its header has no column ${name} for ${quoted(fields.find(Boolean)!)}`);
    });
    columns[kind] = { offset, size, disk };
  }
  return { separator, firstLine: sample.lineMatching(separator, HEADER_LINE, SEARCHED_LINES)!.number, columns, events };
}

class XperfParser implements LineParser {
  readonly separator: number;
  readonly firstLine: number;
  private readonly clock: TraceClock;
  private readonly kinds = new WordCache(EVENT, EVENT, (row) => this.kindOf(row));
  /** Handles, by a disk's number. */
  private readonly disks = new Map<number, number>();

  constructor(
    private readonly header: Header,
    private readonly sink: RequestSink,
  ) {
    ({ separator: this.separator, firstLine: this.firstLine } = header);
    this.clock = new TraceClock(1, sink);
  }

  parse(row: Row): void {
    while (row.length(EVENT) === 0) row.remove(EVENT, 1);
    const kind = this.kinds.lookUp(row);
    if (kind === OTHER_EVENT) return this.passOver(row);
    if (!row.startsWithDigit(TIME) && simplified(row.text(TIME)) === 'timestamp') return;
    const columns = this.header.columns[kind];
    if (!columns) throw new BadLine(`the header does not name the columns of ${quoted(row.text(EVENT))}`);
    this.joinProcess(row);
    const disk = row.wholeNumber(columns.disk, 'disk');
    const offsetBytes = kind === FLUSH ? 0 : row.wholeNumber(columns.offset, 'offset');
    const lengthBytes = kind === FLUSH ? 0 : row.wholeNumber(columns.size, 'size');
    if (row.unterminated && row.count === columns.disk + 1) this.sink.acceptUnterminated('disk', this.disks.has(disk));
    const timeUs = this.clock.timeUs(row, TIME);
    if (!this.disks.has(disk)) this.disks.set(disk, this.sink.device(String(disk)));
    this.sink.add(kind, this.disks.get(disk)!, offsetBytes, lengthBytes, timeUs);
  }

  /** A process is `NAME (PID)`, and xperf does not quote a name that has a comma. */
  private joinProcess(row: Row): void {
    let last = PROCESS;
    while (last < row.count && row.final(last) !== CLOSING_PARENTHESIS) last++;
    if (last >= row.count) throw new BadLine('it has no process, written as NAME (PID)');
    if (last > PROCESS) row.widen(PROCESS, last - PROCESS);
  }

  private kindOf(row: Row): RequestKind | typeof OTHER_EVENT {
    const name = simplified(row.text(EVENT));
    const kind = KINDS.get(name);
    if (kind !== undefined) return kind;
    // Any other event is passed over, but a request with a damaged name must not be.
    const known = this.header.events.has(name) || /^disk(read|write|flush)init$/.test(name);
    if (known || !(name === '' || name.startsWith('disk'))) return OTHER_EVENT;
    throw new BadLine(`the event ${quoted(row.text(EVENT))} is not in the header`);
  }

  private passOver(row: Row): void {
    if (row.unterminated && row.filled <= PROCESS) throw new BadLine('the event is incomplete');
    // The line after the header describes the capture, and has no time.
    if (!row.startsWithDigit(TIME) && /(events|buffers) lost: *[1-9]/i.test(row.texts().join())) {
      this.sink.noteLostEvents();
    }
  }
}

export const XPERF: TextFormat = {
  name: 'xperf',
  fits: (sample) =>
    [HEADER_LINE, REQUEST_LINE].some((line) => sample.separatorOf(line, FIRST_LINES, SEPARATORS) !== undefined),
  createParser: (sample, _options, sink) => new XperfParser(readHeader(sample), sink),
};
