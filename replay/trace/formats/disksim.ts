import { columnFormat } from '../parse/column-format.js';
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { operationsOf } from '../parse/column-names.js';
import { approximateValue } from '../parse/numbers.js';
import { holdsForMost } from '../parse/sample.js';

/** DiskSim's text format. Bit 0 of the flags marks a read. */
export const DISKSIM = columnFormat({
  name: 'disksim',
  variants: [
    [
      ['time', 'time'],
      ['devno', 'device'],
      ['blkno', 'offset'],
      ['bcount', 'size'],
      ['flags', 'op'],
    ],
  ],
  offsetUnitBytes: SECTOR_BYTES,
  sizeUnitBytes: SECTOR_BYTES,
  // DiskSim writes milliseconds with a fraction; MQSim, whole nanoseconds.
  timeUnitUs: (times) => (times.some((time) => /^\d*[.,](\d{1,2}|\d{4,})$|^\d*\.\d+$/.test(time)) ? 1000 : 0.001),
  operations: operationsOf('1 3 5 7 9', '0 2 4 6 8'),
  // Tencent's traces have five numbers too, with 0 or 1 where this has the size.
  accepts(rows) {
    const sizes = rows.map((row) => approximateValue(row[3] ?? ''));
    return (
      !holdsForMost(sizes, (size) => size <= 1) ||
      (!sizes.includes(0) && holdsForMost(rows, (row) => approximateValue(row[4] ?? '') <= 1))
    );
  },
});
