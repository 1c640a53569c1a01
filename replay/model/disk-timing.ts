/** What one member disk takes to move its head and to transfer a page. The defaults are a 6 TB disk at 7,200 rpm. */
import { PAGE_BYTES } from '../../src/block/page.js';
import { decimal, integer, resolveSettings, size, type SettingTexts } from '../../src/base/setting.js';

export const DISK_SETTINGS = {
  'disk-page-ms': { type: decimal(1e-6, 1e3), default: '0.0205', help: 'Time for one page to pass under the head' },
  'disk-rotation-ms': { type: decimal(0, 1e3), default: '4.17', help: 'Mean wait for the platter: half a turn' },
  'disk-settle-ms': { type: decimal(0, 1e3), default: '0.6', help: 'Fixed part of a seek' },
  'disk-stroke-ms': { type: decimal(0, 1e3), default: '14', help: 'What a seek across the whole disk adds' },
  'disk-track-pages': { type: integer(1, 1e6), default: '400', help: 'A shorter move needs no seek' },
  'disk-size': { type: size(2 ** 20, 2 ** 50), default: '5570G', help: 'Size of one member' },
} as const;

export interface DiskTiming {
  readonly pageMs: number;
  readonly rotationMs: number;
  readonly settleMs: number;
  readonly strokeMs: number;
  readonly trackPages: number;
  readonly sizePages: number;
}

export function diskTimingFrom(texts?: SettingTexts): DiskTiming {
  const values = resolveSettings(DISK_SETTINGS, texts);
  return {
    pageMs: values['disk-page-ms'],
    rotationMs: values['disk-rotation-ms'],
    settleMs: values['disk-settle-ms'],
    strokeMs: values['disk-stroke-ms'],
    trackPages: values['disk-track-pages'],
    sizePages: values['disk-size'] / PAGE_BYTES,
  };
}

/** The time to reach a page `gapPages` past the head, or before it if negative. */
export function moveMs(timing: DiskTiming, gapPages: number): number {
  const distance = Math.abs(gapPages);
  if (distance < timing.trackPages) return gapPages >= 0 ? gapPages * timing.pageMs : timing.rotationMs;
  const share = Math.min(1, distance / timing.sizePages);
  return timing.rotationMs + timing.settleMs + timing.strokeMs * Math.sqrt(share);
}
