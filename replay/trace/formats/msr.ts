import { columnFormat } from '../parse/column-format.js';
import { approximateValue } from '../parse/numbers.js';
import { holdsForMost } from '../parse/sample.js';

/** Windows ticks have been past this since 1918. */
const MIN_TICKS = 1e17;

/** MSR Cambridge. Some copies keep four of its columns; only their ticks tell them from any other table. */
export const MSR = columnFormat({
  name: 'msr',
  variants: [
    [
      ['Timestamp', 'time'],
      ['Hostname', 'device'],
      ['DiskNumber', 'device'],
      ['Type', 'op'],
      ['Offset', 'offset'],
      ['Size', 'size'],
      ['ResponseTime'],
    ],
    [
      ['Timestamp', 'time'],
      ['Type', 'op'],
      ['Offset', 'offset'],
      ['Size', 'size'],
    ],
  ],
  offsetUnitBytes: 1,
  sizeUnitBytes: 1,
  timeUnitUs: 0.1,
  isTypical: (row) => /^1[23]\d{16}$/.test(row[0]),
  accepts: (rows) => holdsForMost(rows, (row) => Boolean(row[5]) || approximateValue(row[0] ?? '') >= MIN_TICKS),
});
