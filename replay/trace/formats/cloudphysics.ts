import { columnFormat } from '../parse/column-format.js';
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { operationsOf } from '../parse/column-names.js';
import { approximateValue } from '../parse/numbers.js';
import { holdsForMost } from '../parse/sample.js';

/** CloudPhysics' virtual disk traces as CSV. The operation is a SCSI opcode in hexadecimal. */
export const CLOUDPHYSICS = columnFormat({
  name: 'cloudphysics',
  variants: [[['version'], ['time', 'time'], ['op', 'op'], ['size', 'size'], ['lbn', 'offset']]],
  offsetUnitBytes: SECTOR_BYTES,
  sizeUnitBytes: 1,
  timeUnitUs: 1e6,
  operations: operationsOf('8 28 a8 88', 'a 2a aa 8a 2e ae 8e', '42', '35 91'),
  // In other tables of five numbers, a size of 8 or 28 looks like an opcode.
  accepts: (rows) =>
    holdsForMost(rows, (row) => approximateValue(row[0] ?? '') <= 2 && approximateValue(row[3] ?? '') >= SECTOR_BYTES),
});
