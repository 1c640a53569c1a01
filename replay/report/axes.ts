import { formatSize } from '../../src/base/units.js';
import { formatCount, formatFigure, formatShare, formatShortSize } from '../simulate/figures.js';
import { compact, type Axis } from './charts.js';

/** 0.1 is 10%. */
export const SHARE: Axis = {
  format: formatShare,
  tick: (share) => `${share < 10 ? compact(share * 100) : formatCount(share * 100)}%`,
};
export const COUNT: Axis = { format: formatCount, tick: compact };
export const BYTES: Axis = { format: formatSize, tick: formatShortSize, log: 2 };

/** Ticks are bare numbers: the caption names the unit. */
export function measuredIn(unit: string): Axis {
  return { format: (value) => formatFigure(value, ` ${unit}`), tick: compact };
}

export const TIMES: Axis = { format: (value) => formatFigure(value, '×'), tick: (value) => `${compact(value)}×` };
