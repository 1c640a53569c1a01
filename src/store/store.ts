/**
 * The store is all that is on the cache device. It keeps dirty pages safe until the array has them, and clean pages for
 * as long as they are wanted. The engine sees it through `Store`, in page keys; where a page lies is its own business.
 *
 *     ┌────────────┬────────────┬──────────┬──────────┬──────────────────────────────────────┐
 *     │ catalog 1  │ catalog 2  │ ring 1   │ ring 2   │ slots of 4 KiB ...   ┊ segments      │
 *     └────────────┴────────────┴──────────┴──────────┴──────────────────────────────────────┘
 *       settings, volumes,        the journal: which    dirty and clean pages,  clean pages,
 *       witnesses, the anchor     slot has which page   in buckets of 1 MiB     for `mynvm`
 *
 * **The index is in DRAM, and the journal lists its changes in their order.** A recovery finds a prefix of them, and so
 * the index as it was at one instant. A checkpoint rolls through the journal and bounds its length.
 *
 * **A put takes free slots, and writes the data and a record,** in no order: the record's checksums tell a recovery
 * whether both arrived. A rewrite never touches the last good copy. It takes another slot and carries the page's other
 * sectors along. Puts that wait share a write of the journal, and a commit is one flush for all who ask.
 *
 * **Nothing rests on a record until it is safe:** durable in both rings, and behind the anchor's mark. Only then is a
 * slot that it freed used again, and only then may the array change under a clean page that it ended. Behind the mark a
 * bad checksum is damage, and gives errors. Past it, it may be a torn write, and ends the prefix.
 *
 * **A clean page is recorded lazily,** once its array has been flushed. A page that was written back becomes one where
 * it lies. **A range of zeroes** is a record with no slot, and is dirty until the array has it.
 *
 * **One failed write or commit fails the store for good,** since the system may have dropped what it could not write.
 * It can still be read, so that the engine can drain it.
 *
 *     contract/   the interface                          space/      slots: states, buckets, who gets one, recovery
 *     pages/      puts, reads, write-back, moves, scrub  journal/    records, their two rings, the checkpoint
 *     segments/   `mynvm`'s ring of segments             format/     superblock, anchor, catalog: see docs/format.md
 *     convert/    format version 1                       drivers/    mapped memory, or direct I/O
 */
import { type Clock, SYSTEM_CLOCK } from '../base/clock.js';
import type { Scratch } from '../linux/scratch.js';
import type { Catalog } from './contract/catalog.js';
import type { Inspection, Store, StoreListener } from './contract/store.js';
import { recoverMedia } from './convert/open.js';
import type { NvramDriver } from './drivers/driver.js';
import { loadMedia } from './format/media.js';
import { inspect } from './pages/inspection.js';
import { SlotStore } from './pages/slot-store.js';

export * from './contract/catalog.js';
export * from './contract/store.js';
export type { StoreHealth } from './drivers/guarded-driver.js';
export { loadZstd } from './segments/compressor.js';

export interface StoreOptions {
  readonly clock: Clock;
  readonly scratch: Scratch;
  /** Opens although some records of dirty pages are beyond reading. */
  readonly salvage?: boolean;
  readonly onProgress?: (fraction: number) => void;
}

export interface RecoveredStore {
  readonly catalog: Catalog;
  /** Once. The store owns the driver from here on. */
  start(listener: StoreListener): Store;
}

/** Puts the device in order. Starting is a step of its own, since the listener is built around the catalog. */
export async function recoverStore(driver: NvramDriver, options: StoreOptions): Promise<RecoveredStore> {
  const { clock, scratch, salvage = false, onProgress } = options;
  const media = await loadMedia(driver, clock);
  const findings = await recoverMedia(media, salvage, onProgress);
  return { catalog: media.catalog, start: (listener) => new SlotStore(media, findings, clock, scratch, listener) };
}

/** Writes nothing. The caller closes the driver. */
export async function inspectStore(driver: NvramDriver, clock: Clock = SYSTEM_CLOCK): Promise<Inspection> {
  return inspect(await loadMedia(driver, clock));
}
