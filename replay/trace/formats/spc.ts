import { columnFormat } from '../column-format.js';
import { SECTOR_BYTES } from '../column-names.js';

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
});
