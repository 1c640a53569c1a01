import { columnFormat } from '../parse/column-format.js';
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { SCSI_OPERATIONS } from '../parse/column-names.js';
import { approximateValue } from '../parse/numbers.js';
import { holdsForMost } from '../parse/sample.js';

/** CloudPhysics' virtual disk traces as CSV. The operation is a SCSI opcode in hexadecimal. */
export const CLOUDPHYSICS = columnFormat({
  name: 'cloudphysics',
  variants: [[['version'], ['time', 'time'], ['op', 'op'], ['size', 'size'], ['lbn', 'offset']]],
  offsetUnitBytes: SECTOR_BYTES,
  sizeUnitBytes: 1,
  timeUnitUs: 1e6,
  operations: SCSI_OPERATIONS,
  // In other tables of five numbers, a size of 8 or 28 looks like an opcode.
  accepts: (rows) =>
    holdsForMost(rows, (row) => approximateValue(row[0] ?? '') <= 2 && approximateValue(row[3] ?? '') >= SECTOR_BYTES),
});
