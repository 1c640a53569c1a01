import { decimal, onOff } from '../../base/setting.js';
import type { Schema, Values } from '../../base/setting.js';
import { GATE_SETTINGS } from '../parts/obp-gate.js';
import { RUN_SETTINGS } from './right-transformation.js';

export const HIBACHI_SETTINGS = {
  'aging-threshold': {
    type: decimal(1, 1000),
    default: '5.5',
    help: 'Every count is halved when the mean count of cached pages passes this',
  },
  ...RUN_SETTINGS,
  prediction: { type: onOff, default: 'on', help: 'Evict clean pages by frequency; off is by recency' },
  reaction: {
    type: onOff,
    default: 'on',
    help: 'Count only reads, refresh only on writes, and keep a much-read page after write-back; off treats all accesses alike',
  },
  adjustment: {
    type: onOff,
    default: 'on',
    help: 'Let ghost hits resize the clean cache; off fixes its desired size at the size of DRAM',
  },
  transformation: {
    type: onOff,
    default: 'on',
    help: 'Write back the longest run first; off is one page at a time, least recent first',
  },
  replication: {
    type: onOff,
    default: 'off',
    help: 'For study: a dirty page that is read also takes a page of DRAM, for a copy',
  },
  ...GATE_SETTINGS,
} satisfies Schema;

export type HibachiSettings = Values<typeof HIBACHI_SETTINGS>;
