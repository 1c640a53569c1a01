import { columnFormat } from '../parse/column-format.js';
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { operationsOf } from '../parse/column-names.js';

/** Tencent's cloud block storage traces. */
export const TENCENT = columnFormat({
  name: 'tencent',
  variants: [
    [
      ['Timestamp', 'time'],
      ['Offset', 'offset'],
      ['Size', 'size'],
      ['IOType', 'op'],
      ['VolumeID', 'device'],
    ],
  ],
  offsetUnitBytes: SECTOR_BYTES,
  sizeUnitBytes: SECTOR_BYTES,
  timeUnitUs: 1e6,
  operations: operationsOf('0', '1'),
});
