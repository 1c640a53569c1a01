/** Numbers as spreadsheets, people and binary records have them. Plain digits never come here. */
import { BadLine } from './format.js';
import { quoted } from '../quoting.js';

const GROUPED =
  /^([1-9]\d{0,2}([,. '’_\u00a0\u202f\u2009])\d{3}(?:\2\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:([.,])(\d+))?$/;
const SCIENTIFIC = /^(\d+)(?:[.,](\d*))?e([+-]?\d{1,3})$/i;
const DECIMAL = /^(\d*)(?:[.,](\d*))?$/;
const HEXADECIMAL = /^0x[\da-f]{1,16}$/i;
const DATE = /^(\d{4})[-/](\d\d)[-/](\d\d)[t ](\d\d?):(\d\d):(\d\d)(?:[.,](\d+))? ?(z|utc|[+-]\d\d:?\d\d)?$/i;
const DAY = /^(\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?\.?[- ]\p{L}{3,9}\.?[- ]\d{2,4}|\p{L}{3,9}\.? \d\d?,? \d{4}),?/u;
const TIME_OF_DAY = /^\d\d?:\d\d(:\d\d)?([.,]\d+)?(\s?[ap]m)?$/i;

export interface Decimal {
  readonly whole: string;
  readonly fraction: string;
  /** Scientific notation dropped some of the whole part's digits. */
  readonly rounded: boolean;
}

/** Takes off what makes a spreadsheet keep a cell as text. */
function bare(text: string): string {
  return text.replace(/^="(.*)"$/, '$1').replace(/^['+]/, '');
}

/** `1,234` and `1.234` are read as thousands only where `likelyWhole` says so. */
export function parseDecimal(field: string, likelyWhole: boolean): Decimal | undefined {
  const text = bare(field);
  if (HEXADECIMAL.test(text)) return { whole: BigInt(text).toString(), fraction: '', rounded: false };
  const plain = /\d/.test(text) ? DECIMAL.exec(text) : null;
  const grouped = GROUPED.exec(text);
  if (grouped && (likelyWhole || !plain) && !(grouped[3] && grouped[3] === grouped[2])) {
    return { whole: grouped[1].replace(/\D/g, ''), fraction: grouped[4] ?? '', rounded: false };
  }
  if (plain) return { whole: plain[1] || '0', fraction: plain[2] ?? '', rounded: false };
  const scientific = SCIENTIFIC.exec(text);
  if (!scientific) return undefined;
  const point = scientific[1].length + Number(scientific[3]);
  const digits = '0'.repeat(Math.max(0, -point)) + scientific[1] + (scientific[2] ?? '');
  const wholeDigits = Math.max(0, point);
  return {
    whole: digits.slice(0, wholeDigits).padEnd(Math.max(1, wholeDigits), '0'),
    fraction: digits.slice(wholeDigits),
    rounded: wholeDigits > digits.length,
  };
}

/** An ISO date and time as seconds since 1970. With no zone it is taken as UTC: only differences matter. */
export function parseDate(text: string): Decimal | undefined {
  const match = DATE.exec(text);
  if (!match) return undefined;
  const [, year, month, day, hour, minute, second, fraction = '', zone = 'Z'] = match;
  const offset = /\d/.test(zone) ? zone : 'Z';
  const ms = Date.parse(`${year}-${month}-${day}T${hour.padStart(2, '0')}:${minute}:${second}${offset}`);
  return ms >= 0 ? { whole: String(ms / 1000), fraction, rounded: false } : undefined;
}

/** A date or a time of day that leaves the instant open: `3/4/2024 10:00`, `14 Mar 2024`, `10:00:01 PM`. */
export function isLooseDate(text: string): boolean {
  const rest = text.replace(DAY, '').trim();
  return (rest === '' ? text !== '' : TIME_OF_DAY.test(rest)) && parseDate(text) === undefined;
}

/** For detection, which must know a number even where reading it would fail. */
export function looksNumeric(text: string): boolean {
  return /^\d+$/.test(text) || (parseDecimal(text.replace(/^-/, ''), true) ?? parseDate(text)) !== undefined;
}

/** NaN for a field that is no number. */
export function approximateValue(text: string, likelyWhole = true): number {
  if (/^\d+$/.test(text)) return Number(text);
  const number = parseDecimal(text, likelyWhole);
  return number ? Number(`${number.whole}.${number.fraction}`) : NaN;
}

export function parseWholeNumber(text: string, what: string, field: number): number {
  if (HEXADECIMAL.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  const refuse = (cause: string): never => {
    throw new BadLine(`the ${what} ${quoted(text)} ${cause}`, field);
  };
  const number = parseDecimal(text, true) ?? refuse(/^-\d/.test(text) ? 'is negative' : 'is not a number');
  if (number.rounded) {
    refuse('was rounded to scientific notation, as by a spreadsheet, and its digits are lost: use the original file');
  }
  if (/[1-9]/.test(number.fraction)) refuse('is not a whole number');
  if (/^[1-9]\d{0,2}\.000$/.test(bare(text))) refuse('may or may not mean thousands: save it without separators');
  const value = Number(number.whole);
  return Number.isSafeInteger(value) ? value : refuse('is too large');
}

/** From a binary record. It is exact up to 2^53, which in nanoseconds is 104 days; a later time loses a few of them. */
export function uint64(view: DataView, at: number, little: boolean): number {
  return view.getUint32(at + (little ? 4 : 0), little) * 2 ** 32 + view.getUint32(at + (little ? 0 : 4), little);
}
