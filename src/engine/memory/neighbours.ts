/**
 * A page's followers are the next pages, for as long as they lie whole in the next frames or slots. They can be copied
 * with it, and one long copy takes far less time than one for each page.
 */
import { pageAt } from '../../block/page.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import { ALL_SECTORS } from '../../block/sectors.js';
import { NO_SLOT } from '../../store/space/slot-table.js';
import type { Cache } from './placement.js';
import { framesAfter } from './frames.js';

/** A longer run would leave the processor's cache before its checksums are taken. */
const MAX_SLOT_FOLLOWERS = 31;

export function followersInFrames({ policy, clean }: Cache, key: number, frame: number, leftBytes: number): number {
  const limit = Math.min(framesAfter(frame), pageAt(leftBytes));
  for (let next = 1; next <= limit; next++) {
    const entry = policy.find(key + next);
    if (entry === NO_ENTRY || clean.frameOf(entry) !== frame + next) return next - 1;
  }
  return limit;
}

export function followersInSlots(cache: Cache, key: number, slot: number, leftBytes: number): number {
  const limit = Math.min(MAX_SLOT_FOLLOWERS, pageAt(leftBytes));
  for (let next = 1; next <= limit; next++) if (wholeSlotOf(cache, key + next) !== slot + next) return next - 1;
  return limit;
}

function wholeSlotOf({ policy, clean, buffer }: Cache, key: number): number {
  const slot = buffer.slots.find(key);
  if (slot !== NO_SLOT) return buffer.slots.valid[slot] === ALL_SECTORS ? slot : NO_SLOT;
  const entry = policy.find(key);
  return entry === NO_ENTRY ? NO_SLOT : clean.slotOf(entry);
}
