/**
 * The block layer's tracepoints, as `perf script`, trace-cmd and ftrace print them:
 * `java 311 [001] 100.000100: block:block_rq_issue: 259,0 WS 12288 () 2048 + 24 [java]`.
 * What comes before the time differs with the tool, and what surrounds the range with the kernel.
 */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { addOperation, BlockEvents, COMPLETE, DISPATCH, EventSurvey, QUEUE, REQUEUE } from '../parse/block-events.js';
import { joinDevice, parseOperation } from '../parse/block-events.js';
import { BadLine, type LineParser, type TextFormat } from '../parse/format.js';
import { BLANKS, WordCache, type Row } from '../parse/row.js';
import type { Sample } from '../parse/sample.js';
import type { RequestSink } from '../parse/sink.js';
import { TraceClock } from '../parse/trace-clock.js';
import { quoted } from '../quoting.js';

/** Once `alignAtTime` has run. */
const [TIME, EVENT, DEVICE, FLAGS] = [0, 1, 2, 3];
const [COLON, PLUS_SIGN, CLOSING_BRACKET] = Buffer.from(':+]');
const OTHER_EVENT = 0;

const EVENTS = new Map([
  ['block_rq_issue', DISPATCH],
  ['block_bio_queue', QUEUE],
  ['block_rq_complete', COMPLETE],
  ['block_bio_complete', COMPLETE],
  ['block_rq_requeue', REQUEUE],
]);

const EVENT_LINE = /\d: (\d+ )?(block:)?block_\w+: \d+[, ]\d+ /i;
/** The frames that `perf record -g` puts under an event, ftrace's, and trace-cmd's first line. */
const OTHER_LINE = /^([\da-f]+ .*\)|=> .*|cpus=\d+|version = \d+|cpu \d+ is empty)$/i;
const LOSS_LINE = /PERF_RECORD_LOST|LOST \d+ EVENTS|EVENTS DROPPED/i;
/** Other tracepoints may come first, and for long. */
const SEARCHED_LINES = 2000;

/** Drops the fields before the time, and says whether the line has the look of an event. */
function alignAtTime(row: Row, separator: number): boolean {
  if (separator !== BLANKS) row.dropEmptyFields();
  for (let field = 0; field + 1 < row.count; field++) {
    if (row.final(field) !== COLON || !row.startsWithDigit(field)) continue;
    // Where other kinds of event were recorded too, a sampling period follows the time.
    const event = row.startsWithDigit(field + 1) ? field + 2 : field + 1;
    if (event >= row.count || row.final(event) !== COLON) continue;
    row.ends[field]--;
    row.remove(field + 1, event - field - 1);
    row.remove(0, field);
    if (separator !== BLANKS) joinDevice(row, DEVICE);
    return true;
  }
  return false;
}

function eventOf(row: Row): number {
  const name = row.text(EVENT).toLowerCase();
  return EVENTS.get(name.replace(/^block:|:$/g, '')) ?? OTHER_EVENT;
}

class PerfParser implements LineParser {
  private readonly clock: TraceClock;
  private readonly events = new WordCache(EVENT, EVENT, eventOf);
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
    if (!alignAtTime(row, this.separator)) return this.passOver(row);
    const event = this.events.lookUp(row);
    if (row.unterminated && row.count <= DEVICE) throw new BadLine('the event is incomplete');
    if (event === OTHER_EVENT) return;
    let plus = FLAGS + 2;
    while (plus < row.count && !(row.length(plus) === 1 && row.initial(plus) === PLUS_SIGN)) plus++;
    if (plus >= row.count) throw new BadLine('its range is not written as SECTOR + COUNT');
    // A name or a status in brackets ends every event, so a line without it was cut short.
    let last = plus + 2;
    while (last < row.count && row.final(last) !== CLOSING_BRACKET) last++;
    if (last >= row.count) throw new BadLine("the event ends before its command's name");
    const device = this.devices.lookUp(row);
    if (!this.requests.matters(device, event)) return;
    const operation = this.operations.lookUp(row);
    const lengthBytes = row.wholeNumber(plus + 1, 'size') * SECTOR_BYTES;
    // A flush may have sector 2^64 - 1.
    const offsetBytes = lengthBytes > 0 ? row.wholeNumber(plus - 1, 'sector') * SECTOR_BYTES : 0;
    if (!this.requests.isRequest(device, event, operation, offsetBytes, lengthBytes)) return;
    addOperation(this.sink, operation, device, offsetBytes, lengthBytes, this.clock.timeUs(row, TIME));
  }

  private passOver(row: Row): void {
    const text = row.texts().join(' ');
    if (LOSS_LINE.test(text)) this.sink.noteLostEvents();
    else if (!OTHER_LINE.test(text)) throw new BadLine(`${quoted(text)} is not an event with a time and a name`);
  }
}

function findEvents(sample: Sample): { separator: number; firstLine: number } | undefined {
  const separator = sample.separatorOf(EVENT_LINE, SEARCHED_LINES);
  if (separator === undefined) return undefined;
  // A damaged first event must not pass as a title.
  return { separator, firstLine: sample.lineMatching(separator, /\d: |block_/i, SEARCHED_LINES)!.number };
}

export const PERF: TextFormat = {
  name: 'perf',
  fits: (sample) => findEvents(sample) !== undefined,
  createParser(sample, options, sink) {
    const { separator, firstLine } = findEvents(sample) ?? { separator: BLANKS, firstLine: 1 };
    const survey = new EventSurvey();
    sample.eachRow(separator, (row) => {
      if (alignAtTime(row, separator)) survey.add(row.text(DEVICE), eventOf(row));
    });
    return new PerfParser(separator, firstLine, new BlockEvents(survey, options, sink), sink);
  },
};
