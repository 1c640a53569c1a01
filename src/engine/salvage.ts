/** Gets what is good off a damaged cache, and then gives up the rest, so that the cache can serve again. */
import { PAGE_BYTES } from '../block/page.js';
import { headerOffset } from '../store/format/layout.js';
import { Engine, type EngineOptions } from './engine.js';
import type { CheckReport, DrainReport } from './management.js';
import { checkCache } from './offline.js';
import { inGroups, survey, verifySlots } from '../store/space/recovery.js';
import { isDirty, SlotState } from '../store/space/slot-table.js';
import { ignore } from '../base/steps.js';

export interface SalvageOptions extends Pick<
  EngineOptions,
  'driver' | 'openBacking' | 'trust' | 'log' | 'clock' | 'tuning'
> {
  /** Hears what is lost before anything is given up, so that the list outlives a crash of the salvage. */
  readonly onChecked?: (report: CheckReport) => void;
  readonly onProgress?: (fraction: number) => void;
}

export interface SalvageReport {
  /** As found. */
  readonly check: CheckReport;
  readonly drain: DrainReport;
  /**
   * True if all good data is on the arrays and the damage was given up: the arrays then hold older data in the lost
   * ranges, and in one unknown page for each damaged header. Otherwise nothing was given up.
   */
  readonly complete: boolean;
}

/** Closes the driver. */
export async function salvageCache(options: SalvageOptions): Promise<SalvageReport> {
  const check = await checkCache(options.driver, (fraction) => options.onProgress?.(fraction / 2)).catch(
    async (error) => {
      await options.driver.close().catch(ignore);
      throw error;
    },
  );
  options.onChecked?.(check);
  const engine = await Engine.open({ ...options, dramBytes: PAGE_BYTES, background: false, salvage: true });
  const { buffer, clock } = engine.cache;
  const { media, slots, committer } = buffer;
  const showProgress = (): void => {
    options.onProgress?.(1 - engine.status().dirtyBytes / Math.max(1, 2 * check.dirtyBytes));
    stopProgress = clock.after(250, showProgress);
  };
  let stopProgress = clock.after(250, showProgress);
  try {
    const dirty: number[] = [];
    if (check.lost.length > 0) await engine.cache.eachSlot((slot, state) => void (isDirty(state) && dirty.push(slot)));
    // Here a slot that cannot be read is as lost as one that reads wrong.
    await verifySlots(media, slots, dirty, (slot, verdict) => {
      if (verdict !== 'intact' && isDirty(slots.state[slot])) buffer.volumeOf(slot).dirty.condemn(slot);
    });

    const drain = await engine.drain();
    const complete = drain.kept.length === 0 && drain.cacheProblem === undefined;
    if (complete) {
      await engine.cache.eachSlot((slot, state) => void (state === SlotState.Damaged && buffer.discard(slot)));
      await committer.settle();
      const { unreadable } = check.damagedHeaders > 0 ? await survey(media) : { unreadable: [] };
      await inGroups(unreadable, (slot) =>
        media.driver.write(headerOffset(media.layout, slot), media.codec.empty(slot)),
      );
    }
    if (complete) await engine.close();
    return { check, drain, complete };
  } finally {
    stopProgress();
    await engine.close().catch(ignore);
  }
}
