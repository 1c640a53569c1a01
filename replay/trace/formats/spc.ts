import { columnFormat } from '../parse/column-format.js';
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { holdsForMost } from '../parse/sample.js';

/** The Storage Performance Council's format, as in the UMass Financial and WebSearch traces. */
export const SPC = columnFormat({
  name: 'spc',
  variants: [
    [
      ['ASU', 'device'],
      ['LBA', 'offset'],
      ['Size', 'size'],
      ['Opcode', 'op'],
      ['Timestamp', 'time'],
    ],
  ],
  offsetUnitBytes: SECTOR_BYTES,
  sizeUnitBytes: 1,
  timeUnitUs: 1e6,
  openEnded: true,
  // MSR's columns with a number for the host have this shape too, but spell the operation out.
  accepts: (rows) => holdsForMost(rows, (row) => row[3]?.length === 1),
});
