/** Numbers as tables, sentences and plots show them. One that does not exist is a dash. */

import { formatSize } from '../../src/base/units.js';

/** As a flag takes it: 8M. */
export function formatShortSize(bytes: number): string {
  return formatSize(bytes).replace(/ (\w)iB/, '$1');
}

export function formatCount(count: number): string {
  return Math.round(count).toLocaleString('en-US');
}

/** Three significant digits, or all of a larger number's whole part. */
export function formatFigure(value: number | null, unit = ''): string {
  if (value === null || !Number.isFinite(value)) return '-';
  const size = Math.abs(value);
  if (size >= 99.95) return formatCount(value) + unit;
  return (size === 0 ? '0' : size < 1e-6 ? value.toExponential(2) : value.toPrecision(3)) + unit;
}

/** 0.1 is 10%. */
export function formatShare(share: number | null): string {
  if (share === null) return '-';
  return share >= 0.9995 ? `${formatCount(share * 100)}%` : `${(share * 100).toFixed(share < 0.09995 ? 2 : 1)}%`;
}

export function inMebibytes(bytes: number | null): number | null {
  return bytes === null ? null : bytes / 2 ** 20;
}

export function countOf(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`;
}
