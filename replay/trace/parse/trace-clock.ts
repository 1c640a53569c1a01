import { BadLine } from './format.js';
import { quoted } from '../quoting.js';
import { parseDate, parseDecimal } from './numbers.js';
import type { Row } from './row.js';
import type { RequestSink } from './sink.js';

const POINT = 0x2e;
const LOW_DIGITS = 8;
const HIGH_SCALE = 1e8;
const MAX_WHOLE_DIGITS = 24;
const YEAR_US = 365 * 86_400e6;
const FRACTION_SCALES = Array.from({ length: 13 }, (_, digits) => 10 ** digits);

/**
 * Turns a column of timestamps into microseconds since its first. Windows ticks pass 2^53, so a timestamp is kept in
 * parts, and the first is subtracted before they are put together.
 */
export class TraceClock {
  private high = 0;
  private low = 0;
  private fraction = 0;
  private fractionBytes = 0;
  private started = false;
  private firstHigh = 0;
  private firstLow = 0;
  private firstFraction = 0;
  private previousUs = 0;
  /** The sum of the jumps that were left out. */
  private jumpedUs = 0;
  private jumpNoted = false;

  constructor(
    private readonly unitUs: number,
    private readonly sink: RequestSink,
  ) {}

  timeUs(row: Row, field: number): number {
    if (row.length(field) === 0) throw new BadLine('the time is missing', field);
    const start = row.starts[field];
    const end = row.ends[field];
    if (!this.scan(row, start, end) && !this.scanAgain(row, start, end)) this.scanUnusual(row.text(field), field);
    return this.sinceFirstUs();
  }

  /** For a binary format. */
  fromNumber(time: number): number {
    this.low = time;
    return this.sinceFirstUs();
  }

  private sinceFirstUs(): number {
    if (!this.started) {
      [this.started, this.firstHigh, this.firstLow, this.firstFraction] = [true, this.high, this.low, this.fraction];
    }
    const whole = (this.high - this.firstHigh) * HIGH_SCALE + (this.low - this.firstLow);
    const timeUs = (whole + (this.fraction - this.firstFraction)) * this.unitUs;
    if (Math.abs(timeUs - this.previousUs) > YEAR_US) this.leaveOutJump(timeUs - this.previousUs);
    this.previousUs = timeUs;
    return timeUs > this.jumpedUs ? timeUs - this.jumpedUs : 0;
  }

  /** blkparse can give an event a time that is decades off, and a timed replay would wait for it. */
  private leaveOutJump(jumpUs: number): void {
    this.jumpedUs += jumpUs;
    if (this.jumpNoted) return;
    this.jumpNoted = true;
    this.sink.notes.push(
      `the time jumps by over a year on ${this.sink.unit} ${this.sink.line}; such jumps are taken as no time`,
    );
  }

  private scan(row: Row, start: number, end: number): boolean {
    // Most formats keep the point, if they have one, at the same distance from the end.
    let point = end - this.fractionBytes;
    if (point < end && (point < start || row.bytes[point] !== POINT)) point = end;
    if (point === start || point - start > MAX_WHOLE_DIGITS || end - point > FRACTION_SCALES.length) return false;
    const middle = Math.max(start, point - LOW_DIGITS);
    this.high = row.digits(start, middle);
    this.low = row.digits(middle, point);
    this.fraction = point < end ? row.digits(point + 1, end) / FRACTION_SCALES[end - point - 1] : 0;
    return this.high >= 0 && this.low >= 0 && this.fraction >= 0;
  }

  /** With the point elsewhere than in the line before. */
  private scanAgain(row: Row, start: number, end: number): boolean {
    let point = start;
    while (point < end && row.bytes[point] !== POINT) point++;
    this.fractionBytes = end - point;
    return this.scan(row, start, end);
  }

  private scanUnusual(text: string, field: number): void {
    const number = parseDecimal(text, this.unitUs <= 1) ?? parseDate(text);
    if (!number || number.whole.length > MAX_WHOLE_DIGITS)
      throw new BadLine(`the time ${quoted(text)} is not a timestamp`, field);
    this.high = Number(number.whole.slice(0, -LOW_DIGITS));
    this.low = Number(number.whole.slice(-LOW_DIGITS));
    this.fraction = Number(`0.${number.fraction}`);
    if (number.rounded && !this.sink.timeProblem) {
      this.sink.timeProblem = `a spreadsheet rounded the time on line ${this.sink.line} to ${quoted(text)}`;
    }
  }
}
