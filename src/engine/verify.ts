import { sleep } from '../base/clock.js';
import { pageOf } from '../block/page.js';
import type { Cache } from './memory/placement.js';
import type { CheckReport, StoredStatus } from './management.js';
import { RangeList } from '../block/ranges.js';
import { isDirty } from '../store/space/slot-table.js';
import type { Volume } from './volumes/volume.js';

const PAGES_AT_ONCE = 64;

/** Checks the dirty pages of a cache that is serving, a few at a time. */
export async function verifyDirtyPages(cache: Cache, status: () => StoredStatus): Promise<CheckReport> {
  const { buffer, scratch } = cache;
  const { slots } = buffer;
  const lists = new Map<Volume, RangeList>();
  let pagesChecked = 0;

  const verify = async (slot: number): Promise<void> => {
    const [volume, page, valid] = [buffer.volumeOf(slot), pageOf(slots.keyOf(slot)), slots.valid[slot]];
    const bytes = scratch.take();
    let lost = slots.lost[slot];
    try {
      if (valid !== 0) await buffer.read(slot, bytes);
    } catch {
      lost |= valid;
    }
    scratch.give(bytes);
    if (lost !== 0) lists.set(volume, (lists.get(volume) ?? new RangeList(Infinity)).add(page, lost));
  };

  for (let slot = 0; slot < slots.count; await sleep(cache.clock, 0)) {
    const checks: Promise<void>[] = [];
    for (const end = Math.min(slots.count, slot + 2 ** 16); slot < end && checks.length < PAGES_AT_ONCE; slot++) {
      if (isDirty(slots.state[slot])) checks.push(verify(slot));
    }
    pagesChecked += checks.length;
    await Promise.all(checks);
  }
  const lost = [...lists].flatMap(([volume, list]) => list.report(volume.name));
  return { ...status(), damagedHeaders: 0, healthy: lost.length === 0, pagesChecked, lost, mendable: [] };
}
