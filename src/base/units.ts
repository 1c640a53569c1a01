import { UsageError } from './errors.js';

const SIZE_PREFIXES = 'kmgtp';
const SIZE_NAMES = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
const TIME_UNITS_MS = new Map([
  ['us', 0.001],
  ['ms', 1],
  ['s', 1000],
  ['m', 60_000],
  ['min', 60_000],
  ['h', 3_600_000],
  ['d', 86_400_000],
]);

/** Sizes are binary in every spelling: `8M`, `8MiB`, `8mb`. A bare number is bytes. */
export function parseSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])(?:i?b|i)?|b)?$/.exec(text.trim().toLowerCase());
  if (!match) throw new UsageError(`${JSON.stringify(text)} is not a size: write it like 4096, 8M or 1.5GiB`);
  const bytes = Math.floor(Number(match[1]) * 1024 ** (match[2] ? SIZE_PREFIXES.indexOf(match[2]) + 1 : 0));
  if (!Number.isSafeInteger(bytes)) throw new UsageError(`${text} is too large: sizes stay below 8 PiB`);
  return bytes;
}

export function formatSize(bytes: number): string {
  let unit = 0;
  while (unit < SIZE_NAMES.length - 1 && Math.abs(bytes) >= 1024 ** (unit + 1)) unit++;
  const value = bytes / 1024 ** unit;
  return `${Number(value.toFixed(value < 10 ? 2 : 1))} ${SIZE_NAMES[unit]}`;
}

/** A time in milliseconds from `500ms`, `30s`, `5m`, `2h` or `1d`. A bare number is seconds. */
export function parseTime(text: string): number {
  const match = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(text.trim().toLowerCase());
  const unitMs = match ? TIME_UNITS_MS.get(match[2] || 's') : undefined;
  if (!match || unitMs === undefined) {
    throw new UsageError(`${JSON.stringify(text)} is not a time: write it like 500ms, 30s, 5m or 2h`);
  }
  return Number(match[1]) * unitMs;
}

export function formatTime(ms: number): string {
  const [unit, unitMs] = [...TIME_UNITS_MS].findLast(([, size]) => ms >= size) ?? ['ms', 1];
  return `${Number((ms / unitMs).toFixed(ms / unitMs < 10 ? 2 : 1))} ${unit}`;
}
