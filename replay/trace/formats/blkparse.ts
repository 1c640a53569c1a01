/** blkparse's default output, a line for each event: `8,16 3 5 0.000026421 3645 D WS 4938888 + 256 [java]`. */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { addOperation, BlockEvents, COMPLETE, DISPATCH, EventSurvey, QUEUE, REQUEUE } from '../parse/block-events.js';
import { joinDevice, parseOperation } from '../parse/block-events.js';
import { BadLine, type LineParser, type TextFormat } from '../parse/format.js';
import { quoted } from '../quoting.js';
import { BLANKS, WordCache, type Row } from '../parse/row.js';
import type { RequestSink } from '../parse/sink.js';
import { TraceClock } from '../parse/trace-clock.js';

const [DEVICE, TIME, EVENT, FLAGS, SECTOR, PLUS, SECTORS] = [0, 3, 5, 6, 7, 8, 9];
const [BRACKET, PARENTHESIS, PLUS_SIGN] = Buffer.from('[(+');

const EVENT_LINE = /^\d+[, ]\d+ \d+ \d+ \d+[.,]\d+ \d+ [A-Za-z]{1,2} [A-Za-z]+ /;
const SUMMARY_LINE =
  /^(CPU\d+|Total|Reads?|Writes?|IO unplugs|PC|Throughput|Events|Skips|Input file|Per process)\b|^\S.* \([\d, .]+\):?$|^(Allocation|Dispatch|Completion) wait/i;
/** Either end of an event, so that a damaged first one does not pass as a title. */
const PART_OF_EVENT = /^\d+[, ]\d+ | \d+ \+ \d+ \[/;
const SEARCHED_LINES = 50;
const LOWER_CASE_BIT = 0x20;

function straighten(row: Row, separator: number): void {
  if (separator === BLANKS) return;
  row.dropEmptyFields();
  joinDevice(row, DEVICE);
}

function eventOf(row: Row): number {
  return row.length(EVENT) === 1 ? row.initial(EVENT) & ~LOWER_CASE_BIT : 0;
}

class BlkparseParser implements LineParser {
  private readonly clock: TraceClock;
  private readonly operations = new WordCache(FLAGS, FLAGS, (row) => parseOperation(row.text(FLAGS)));
  private readonly devices = new WordCache(DEVICE, DEVICE, (row) => this.requests.device(row.text(DEVICE)));

  constructor(
    readonly separator: number,
    readonly firstLine: number,
    private readonly requests: BlockEvents,
    private readonly sink: RequestSink,
  ) {
    this.clock = new TraceClock(1e6, sink);
  }

  parse(row: Row): void {
    straighten(row, this.separator);
    if (!row.startsWithDigit(DEVICE)) {
      if (SUMMARY_LINE.test(row.texts().join(' '))) return;
      throw new BadLine(`${quoted(row.texts().join(' '))} is neither an event nor part of blkparse's summary`);
    }
    if (row.count <= SECTOR) throw new BadLine(`it has ${row.count} fields, too few for an event`);
    // With a field too many or too few, a request would pass for an event of another kind.
    if (row.startsWithDigit(EVENT) || row.startsWithDigit(FLAGS)) {
      throw new BadLine('its sixth and seventh fields are not an event and an operation, such as "D WS"');
    }
    const event = eventOf(row);
    if (event !== DISPATCH && event !== QUEUE && event !== COMPLETE && event !== REQUEUE) return;
    const device = this.devices.lookUp(row);
    if (this.requests.matters(device, event)) this.addEvent(row, device, event);
  }

  private addEvent(row: Row, device: number, event: number): void {
    const operation = this.operations.lookUp(row);
    const ranged = row.length(PLUS) === 1 && row.initial(PLUS) === PLUS_SIGN;
    // A name or a status in brackets ends every event, so a line without it was cut short.
    let name = ranged ? SECTORS + 1 : SECTOR;
    while (name < row.count && row.initial(name) !== BRACKET) name++;
    if (name >= row.count) throw new BadLine("the event ends before its command's name");
    if (!ranged && name > PLUS && row.initial(PLUS) !== PARENTHESIS && row.initial(SECTOR) !== PARENTHESIS) {
      throw new BadLine('its range is not written as SECTOR + COUNT');
    }
    const lengthBytes = ranged ? row.wholeNumber(SECTORS, 'size') * SECTOR_BYTES : 0;
    const offsetBytes = lengthBytes > 0 ? row.wholeNumber(SECTOR, 'sector') * SECTOR_BYTES : 0;
    if (!this.requests.isRequest(device, event, operation, offsetBytes, lengthBytes)) return;
    addOperation(this.sink, operation, device, offsetBytes, lengthBytes, this.clock.timeUs(row, TIME));
  }
}

export const BLKPARSE: TextFormat = {
  name: 'blkparse',
  fits: (sample) => sample.separatorOf(EVENT_LINE, SEARCHED_LINES) !== undefined,
  createParser(sample, options, sink) {
    const separator = sample.separatorOf(EVENT_LINE, SEARCHED_LINES) ?? BLANKS;
    const firstLine = sample.lineMatching(separator, PART_OF_EVENT, SEARCHED_LINES)?.number ?? 1;
    const survey = new EventSurvey();
    sample.eachRow(separator, (row) => {
      straighten(row, separator);
      survey.add(row.text(DEVICE), eventOf(row));
    });
    return new BlkparseParser(separator, firstLine, new BlockEvents(survey, options, sink), sink);
  },
};
