import { columnFormat } from '../parse/column-format.js';
import { SECTOR_BYTES } from '../../../src/block/sectors.js';

/** Florida International University's deduplication traces. */
export const FIU = columnFormat({
  name: 'fiu',
  variants: [
    [
      ['ts', 'time'],
      ['pid'],
      ['process'],
      ['lba', 'offset'],
      ['size', 'size'],
      ['op', 'op'],
      ['major', 'device'],
      ['minor', 'device'],
      ['md5'],
    ],
  ],
  offsetUnitBytes: SECTOR_BYTES,
  sizeUnitBytes: SECTOR_BYTES,
  timeUnitUs: 0.001,
  freeText: 'process',
});
