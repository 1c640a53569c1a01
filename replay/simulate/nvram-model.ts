/**
 * A model of the time that the cache's own memory takes. Writes to Optane slow the reads that run beside them, so the
 * cost of a read hit depends on how much the policy wrote around it.
 *
 * The device is taken to be busy, with `nvram-queue` accesses in flight. Within a window of the trace, the mean number
 * of writers among them follows from the writes' share of the device's time.
 */
import {
  choice,
  decimal,
  integer,
  resolveSettings,
  type SettingTexts,
  type ValueType,
} from '../../src/base/setting.js';
import type { PolicyCounters } from '../../src/policy/contract/policy.js';

/** Times are for a 4 KiB page: the idle latency plus its transfer. docs/simulate.md gives the sources. */
const DEVICES = {
  dimm: { readMicros: 1.88, writeMicros: 2.03, slowdownOne: 12 / 3.4, slowdownEight: 12 / 0.8 },
  ssd: { readMicros: 11.86, writeMicros: 11.95, slowdownOne: 1.1, slowdownEight: 1.85 },
};

function orDevice(type: ValueType<number>): ValueType<number | undefined> {
  return {
    placeholder: `${type.placeholder}|device`,
    parse: (text) => (text.trim().toLowerCase() === 'device' ? undefined : type.parse(text)),
  };
}

const micros = decimal(0.001, 1e6);
const factor = decimal(1, 1e3);

export const NVRAM_SETTINGS = {
  'nvram-device': { type: choice(['dimm', 'ssd']), default: 'dimm', help: 'Optane as a DIMM or as an NVMe drive' },
  'nvram-read-us': { type: orDevice(micros), default: 'device', help: 'Time to read a page while nothing writes' },
  'nvram-write-us': { type: orDevice(micros), default: 'device', help: 'Time to write a page' },
  'nvram-slowdown-1': { type: orDevice(factor), default: 'device', help: 'How many times one writer slows reads' },
  'nvram-slowdown-8': { type: orDevice(factor), default: 'device', help: 'How many times eight writers slow reads' },
  'nvram-queue': { type: integer(1, 1024), default: '8', help: 'Accesses in flight at the NVRAM device' },
  'dram-read-us': { type: micros, default: '0.35', help: 'Time to read a page from DRAM' },
} as const;

export interface MemoryCost {
  /** The mean time of a read hit in NVRAM, or null if there was none. */
  readonly nvramReadMicros: number | null;
  /** That time over the time of an undisturbed read. */
  readonly nvramReadSlowdown: number | null;
  /** All reads and writes of NVRAM. */
  readonly nvramSeconds: number;
  /** Read hits in DRAM. */
  readonly dramSeconds: number;
}

export class NvramModel {
  private readonly device: typeof DEVICES.dimm;
  private readonly queue: number;
  private readonly dramReadMicros: number;
  private seen = { hits: 0, reads: 0, writes: 0, dramHits: 0 };
  private uncounted = this.seen;
  private hitMicros = 0;
  private busyMicros = 0;

  constructor(texts?: SettingTexts) {
    const values = resolveSettings(NVRAM_SETTINGS, texts);
    const device = DEVICES[values['nvram-device']];
    this.device = {
      readMicros: values['nvram-read-us'] ?? device.readMicros,
      writeMicros: values['nvram-write-us'] ?? device.writeMicros,
      slowdownOne: values['nvram-slowdown-1'] ?? device.slowdownOne,
      slowdownEight: values['nvram-slowdown-8'] ?? device.slowdownEight,
    };
    this.queue = values['nvram-queue'];
    this.dramReadMicros = values['dram-read-us'];
  }

  /** Charges what the policy did since the last call, as accesses that ran side by side. */
  endWindow(counters: Readonly<PolicyCounters>): void {
    const now = {
      hits: counters.nvramReadHits,
      // A write-back has to read its page.
      reads: counters.nvramReadHits + counters.pagesWrittenBack + counters.pagesDrained,
      writes: counters.nvramInserts,
      dramHits: counters.dramReadHits,
    };
    const readMicros = (now.reads - this.seen.reads) * this.device.readMicros;
    const writeMicros = (now.writes - this.seen.writes) * this.device.writeMicros;
    const slowdown = writeMicros === 0 ? 1 : this.slowdownWith((this.queue * writeMicros) / (readMicros + writeMicros));
    this.hitMicros += (now.hits - this.seen.hits) * this.device.readMicros * slowdown;
    this.busyMicros += readMicros * slowdown + writeMicros;
    this.seen = now;
  }

  /** Leaves the windows so far out of `cost`. */
  restart(): void {
    this.hitMicros = this.busyMicros = 0;
    this.uncounted = this.seen;
  }

  cost(): MemoryCost {
    const hits = this.seen.hits - this.uncounted.hits;
    const nvramReadMicros = hits === 0 ? null : this.hitMicros / hits;
    return {
      nvramReadMicros,
      nvramReadSlowdown: nvramReadMicros === null ? null : nvramReadMicros / this.device.readMicros,
      nvramSeconds: this.busyMicros / 1e6,
      dramSeconds: ((this.seen.dramHits - this.uncounted.dramHits) * this.dramReadMicros) / 1e6,
    };
  }

  /** Straight lines through the measured points: no writer, one and eight. */
  private slowdownWith(writers: number): number {
    const { slowdownOne, slowdownEight } = this.device;
    if (writers <= 1) return 1 + writers * (slowdownOne - 1);
    return slowdownOne + ((writers - 1) / 7) * Math.max(0, slowdownEight - slowdownOne);
  }
}
