/** What memory costs, draws and endures. */
import type { CacheSize } from '../simulate/plan.js';

const GIB = 2 ** 30;
const DAY_SECONDS = 86_400;

export interface Hardware {
  /** For a GiB, in any currency. */
  readonly dramPrice: number;
  readonly nvramPrice: number;
  /** For a GiB. */
  readonly dramMilliwatts: number;
  readonly nvramMilliwatts: number;
  /** The NVRAM device is rated for this many drive writes a day, over this many years. */
  readonly ratedDwpd: number;
  readonly ratedYears: number;
  /** The device that will hold the cache, if larger: wear spreads over all of it. */
  readonly deviceBytes?: number;
}

/** docs/advise.md gives the sources. With no price given, costs are in GiB of DRAM. */
export const HARDWARE_DEFAULTS = {
  dramPrice: 1,
  nvramPriceShare: 0.38,
  dramMilliwatts: 375,
  nvramMilliwatts: 98,
  ratedDwpd: 30,
  ratedYears: 5,
} as const;

export function hardwareFrom(given: Partial<Hardware>): Hardware {
  const dramPrice = given.dramPrice ?? HARDWARE_DEFAULTS.dramPrice;
  return {
    dramPrice,
    nvramPrice: given.nvramPrice ?? dramPrice * HARDWARE_DEFAULTS.nvramPriceShare,
    dramMilliwatts: given.dramMilliwatts ?? HARDWARE_DEFAULTS.dramMilliwatts,
    nvramMilliwatts: given.nvramMilliwatts ?? HARDWARE_DEFAULTS.nvramMilliwatts,
    ratedDwpd: given.ratedDwpd ?? HARDWARE_DEFAULTS.ratedDwpd,
    ratedYears: given.ratedYears ?? HARDWARE_DEFAULTS.ratedYears,
    deviceBytes: given.deviceBytes,
  };
}

export function costOf(size: CacheSize, hardware: Hardware): number {
  return (size.dramBytes * hardware.dramPrice + size.nvramBytes * hardware.nvramPrice) / GIB;
}

export function wattsOf(size: CacheSize, hardware: Hardware): number {
  return (size.dramBytes * hardware.dramMilliwatts + size.nvramBytes * hardware.nvramMilliwatts) / GIB / 1000;
}

export interface Wear {
  /** Drive writes a day at the trace's pace. Null if the trace has no times. */
  readonly dwpd: number | null;
  /** Until the rated writes are used up. Null too if nothing is written. */
  readonly lifeYears: number | null;
}

export function wearOf(nvramBytes: number, writtenBytes: number, seconds: number | null, hardware: Hardware): Wear {
  if (!seconds) return { dwpd: null, lifeYears: null };
  const dwpd = (writtenBytes / Math.max(nvramBytes, hardware.deviceBytes ?? 0)) * (DAY_SECONDS / seconds);
  return { dwpd, lifeYears: dwpd === 0 ? null : (hardware.ratedDwpd * hardware.ratedYears) / dwpd };
}
