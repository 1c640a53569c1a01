import { ARRAY_SETTINGS } from '../model/array-model.js';
import { PAGE_BYTES } from '../../src/block/page.js';
import { choice, decimal, size, type ValueType } from '../../src/base/setting.js';
import { NVRAM_SETTINGS } from './nvram-model.js';

export const ISSUES = ['serial', 'batched'] as const;
export type Issue = (typeof ISSUES)[number];

const batchSize: ValueType<number | undefined> = {
  placeholder: 'SIZE|auto',
  parse: (text) => (text.trim().toLowerCase() === 'auto' ? undefined : size(PAGE_BYTES, 2 ** 30).parse(text)),
};

/** What a run can be told besides `obp` and its policy's settings. */
export const SIMULATOR_SETTINGS = {
  issue: { type: choice(ISSUES), default: 'batched', help: 'How write-backs reach the array' },
  batch: { type: batchSize, default: 'auto', help: 'Size of a batch; auto is a sixteenth of NVRAM, 64K to 64M' },
  counting: {
    type: choice(['overlap', 'paper']),
    default: 'overlap',
    help: "Every page that a request overlaps, or the paper's pages and its rates over all accesses",
  },
  'asrl-ram-ns': { type: decimal(0, 1e9), default: '50', help: "A hit's latency in ASRL, and DRAM's in ARCL" },
  'asrl-disk-ms': { type: decimal(0, 1e6), default: '10', help: "A miss's latency in ASRL" },
  'arcl-factor': { type: decimal(0, 1e6), default: '10', help: "NVRAM's latency in ARCL, in multiples of DRAM's" },
  ...ARRAY_SETTINGS,
  ...NVRAM_SETTINGS,
} as const;
