import { ARRAY_SETTINGS } from '../model/array-model.js';
import { PAGE_BYTES } from '../../src/block/page.js';
import { choice, decimal, integer, onOff, orOff, size, time } from '../../src/base/setting.js';
import { orWord } from '../../src/policy/parts/obp-gate.js';
import { PLANNER_SETTINGS } from '../../src/policy/requests/settings.js';
import { NVRAM_SETTINGS } from './nvram-model.js';

export const ISSUES = ['serial', 'batched'] as const;
export type Issue = (typeof ISSUES)[number];

/** What a run can be told besides `obp` and its policy's settings. */
export const SIMULATOR_SETTINGS = {
  issue: { type: choice(ISSUES), default: 'batched', help: 'How write-backs reach the array' },
  batch: {
    type: orWord(size(PAGE_BYTES, 2 ** 30), 'auto'),
    default: 'auto',
    help: 'Size of a batch; auto is a sixteenth of NVRAM, 64K to 64M',
  },
  reserve: {
    type: onOff,
    default: 'off',
    help: "NVRAM's size is that of a whole cache device, and the policy gets what the server's headers and reserve leave",
  },
  'idle-flush': {
    type: orOff(time(100, 86_400_000)),
    default: 'off',
    help: "Keep the trace's pace, and clean as the server does once hosts have been quiet this long; off has no idle time",
  },
  'warm-up': {
    type: integer(0, Number.MAX_SAFE_INTEGER),
    default: '0',
    help: 'Requests at the start that fill the cache and are not counted',
  },
  counting: {
    type: choice(['overlap', 'paper']),
    default: 'overlap',
    help: "Every page that a request overlaps, or the paper's pages and its rates over all accesses",
  },
  'asrl-ram-ns': { type: decimal(0, 1e9), default: '50', help: "A hit's latency in ASRL, and DRAM's in ARCL" },
  'asrl-disk-ms': { type: decimal(0, 1e6), default: '10', help: "A miss's latency in ASRL" },
  'arcl-factor': { type: decimal(0, 1e6), default: '10', help: "NVRAM's latency in ARCL, in multiples of DRAM's" },
  ...PLANNER_SETTINGS,
  ...ARRAY_SETTINGS,
  ...NVRAM_SETTINGS,
} as const;
