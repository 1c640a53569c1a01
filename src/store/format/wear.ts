/** Endurance, over the cache's life since it was formatted. */
import type { Media } from './media.js';

const DAY_MS = 86_400_000;

export function driveWritesPerDay({ driver, layout, store }: Media): number {
  // The first hour counts as a whole one, so that a new cache's first write is not a huge rate.
  const days = Math.max(1 / 24, (Date.now() - store.superblock.formattedAtMs) / DAY_MS);
  return driver.bytesWritten / layout.sizeBytes / days;
}

export function isOverBudget(media: Media, budgetDwpd: number | undefined): boolean {
  return budgetDwpd !== undefined && driveWritesPerDay(media) > budgetDwpd;
}
