import { BadLine, quoted } from './format.js';
import { parseDate, parseDecimal } from './numbers.js';
import { digitsAt, type Row } from './row.js';
import type { RequestSink } from './sink.js';

const POINT = 0x2e;
const LOW_DIGITS = 9;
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
    if (row.length(field) === 0) throw new BadLine('the time is missing');
    if (!this.scan(row.bytes, row.starts[field], row.ends[field])) this.scanUnusual(row.text(field));
    if (!this.started) {
      [this.started, this.firstHigh, this.firstLow, this.firstFraction] = [true, this.high, this.low, this.fraction];
    }
    const whole = (this.high - this.firstHigh) * 10 ** LOW_DIGITS + (this.low - this.firstLow);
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
    this.sink.notes.push(`the time jumps by over a year on line ${this.sink.line}; such jumps are taken as no time`);
  }

  private scan(bytes: Uint8Array, start: number, end: number): boolean {
    let point = start;
    while (point < end && bytes[point] !== POINT) point++;
    if (point === start || point - start > MAX_WHOLE_DIGITS) return false;
    const middle = Math.max(start, point - LOW_DIGITS);
    this.high = digitsAt(bytes, start, middle);
    this.low = digitsAt(bytes, middle, point);
    this.fraction = 0;
    if (point < end) {
      const digits = end - point - 1;
      if (digits >= FRACTION_SCALES.length) return false;
      this.fraction = digitsAt(bytes, point + 1, end) / FRACTION_SCALES[digits];
    }
    return this.high >= 0 && this.low >= 0 && this.fraction >= 0;
  }

  private scanUnusual(text: string): void {
    const number = parseDecimal(text, this.unitUs <= 1) ?? parseDate(text);
    const plain = Buffer.from(number ? `${number.whole}.${number.fraction.slice(0, FRACTION_SCALES.length - 1)}` : '');
    if (!this.scan(plain, 0, plain.length)) throw new BadLine(`the time ${quoted(text)} is not a timestamp`);
    if (number?.rounded && !this.sink.timeProblem) {
      this.sink.timeProblem = `a spreadsheet rounded the time on line ${this.sink.line} to ${quoted(text)}`;
    }
  }
}
