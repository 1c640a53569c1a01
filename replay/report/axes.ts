import { formatSize } from '../../src/block/units.js';
import { formatCount, formatFigure, formatShare } from '../simulate/figures.js';
import { compact, type Axis } from './charts.js';

/** 0.1 is 10%. */
export const SHARE: Axis = { format: formatShare, tick: (share) => `${compact(share * 100)}%` };
export const COUNT: Axis = { format: formatCount, tick: compact };
export const BYTES: Axis = { format: formatSize, tick: (bytes) => formatSize(bytes).replace(/ (\w)iB/, '$1'), log: 2 };

/** Ticks are bare numbers: the caption names the unit. */
export function measuredIn(unit: string): Axis {
  return { format: (value) => formatFigure(value, ` ${unit}`), tick: compact };
}

export const TIMES: Axis = { format: (value) => formatFigure(value, '×'), tick: (value) => `${compact(value)}×` };
