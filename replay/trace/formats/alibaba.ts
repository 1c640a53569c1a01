import { columnFormat } from '../parse/column-format.js';

/** Alibaba's cloud block storage traces. */
export const ALIBABA = columnFormat({
  name: 'alibaba',
  variants: [
    [
      ['device_id', 'device'],
      ['opcode', 'op'],
      ['offset', 'offset'],
      ['length', 'size'],
      ['timestamp', 'time'],
    ],
  ],
  offsetUnitBytes: 1,
  sizeUnitBytes: 1,
  timeUnitUs: 1,
});
