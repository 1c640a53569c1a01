/**
 * The store is all that is on the cache device. It keeps dirty pages safe until the array has them, and clean pages for
 * as long as they are wanted. The engine sees it through `Store`, in page keys; where a page lies is its own business.
 *
 *     ┌────────────┬────────────┬───────┬───────────────────┬──────────────────────────────────────┐
 *     │ catalog 1  │ catalog 2  │ marks │ a header per slot │ slots of 4 KiB ...   ┊ segments      │
 *     └────────────┴────────────┴───────┴───────────────────┴──────────────────────────────────────┘
 *       settings, volumes,        what is   which page, which    dirty and clean pages   clean pages,
 *       witnesses                 durable   version, checksum                            for `mynvm`
 *
 * **A dirty page is a slot and a header.** A put takes a free slot and writes both, in no order: the header's checksum
 * tells a recovery whether both arrived. A rewrite never touches the last good copy. It takes another slot, with a higher
 * sequence number, and carries the page's other sectors along, so the newest header always stands alone.
 *
 * **A commit makes puts durable,** and one serves all who wait. The commit mark then says up to which sequence number
 * that holds. Below the mark a bad checksum is damage, and gives errors. Above it, it is a torn write, and is dropped.
 *
 * **A slot is freed in steps, with a commit between them.** Its header is cleared only once what replaces it is durable,
 * here or on the array, and after the page's older headers. The slot is used again only once the clearing is durable.
 * So whatever a power cut keeps of the unflushed writes, no old version comes back.
 *
 * **A clean page is a slot with no header.** Only DRAM knows of it, with its checksum, and a restart forgets it. A page
 * that was written back becomes one where it lies, at no cost.
 *
 * **One failed write or commit fails the store for good,** since the system may have dropped what it could not write.
 * It can still be read, so that the engine can drain it.
 *
 *     contract/   the interface                        space/      slots: states, who gets one, commits, recovery
 *     pages/      puts, reads and write-back on slots  format/     the bytes: see docs/format.md
 *     segments/   `mynvm`'s ring of segments           drivers/    mapped memory, or direct I/O
 */
import { type Clock, SYSTEM_CLOCK } from '../base/clock.js';
import type { Scratch } from '../linux/scratch.js';
import type { Catalog } from './contract/catalog.js';
import type { Inspection, Store, StoreListener } from './contract/store.js';
import type { NvramDriver } from './drivers/driver.js';
import { loadMedia } from './format/media.js';
import { inspect } from './pages/inspection.js';
import { SlotStore } from './pages/slot-store.js';
import { Recovery } from './space/recovery.js';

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
  const findings = await new Recovery(media).recover(salvage, onProgress);
  return { catalog: media.catalog, start: (listener) => new SlotStore(media, findings, clock, scratch, listener) };
}

/** Writes nothing. The caller closes the driver. */
export async function inspectStore(driver: NvramDriver): Promise<Inspection> {
  return inspect(await loadMedia(driver, SYSTEM_CLOCK));
}
