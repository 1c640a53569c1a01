import { columnFormat } from '../parse/column-format.js';

/** Fujitsu's virtual desktop traces, from SYSTOR '17. Lines are in order of completion, so times go back and forth. */
export const SYSTOR = columnFormat({
  name: 'systor',
  variants: [
    [['Timestamp', 'time'], ['Response'], ['IOType', 'op'], ['LUN', 'device'], ['Offset', 'offset'], ['Size', 'size']],
  ],
  offsetUnitBytes: 1,
  sizeUnitBytes: 1,
  timeUnitUs: 1e6,
});
