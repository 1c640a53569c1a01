/** Pages on a cache's medium that hold nothing, and may be overwritten. */
import { randomBytes } from 'node:crypto';
import { statfsSync } from 'node:fs';
import { realpath, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { HibachiError } from '../../base/errors.js';
import { ExclusiveHandle } from '../../linux/exclusive-handle.js';
import { MapMode } from '../../linux/native.js';
import { PAGE_BYTES } from '../../block/page.js';
import { formatSize } from '../../base/units.js';
import { SYSTEM_CLOCK } from '../../base/clock.js';
import { slotOffset } from '../format/layout.js';
import { findPersistence } from '../drivers/mapped-driver.js';
import { openDriver, withCacheDevice } from '../drivers/open-device.js';
import { loadMedia } from '../format/media.js';
import { recoverMedia } from '../convert/open.js';
import { SlotState } from '../space/slot-table.js';

export const MIN_AREA_BYTES = 2 ** 20;

export interface TestArea {
  readonly fd: number;
  readonly deviceBytes: number;
  /** Undefined for direct I/O. */
  readonly mapMode: MapMode | undefined;
  readonly offsetsBytes: Float64Array;
}

/** The area has at most `sizeBytes`, and lasts while `work` runs. */
export async function withTestArea<T>(
  cache: string,
  sizeBytes: number,
  work: (area: TestArea) => Promise<T>,
): Promise<T> {
  const pages = Math.floor(sizeBytes / PAGE_BYTES);
  const isFile = (await stat(cache).catch(() => undefined))?.isFile();
  return isFile ? inScratchFile(dirname(await realpath(cache)), pages, work) : inFreeSlots(cache, pages, work);
}

async function inScratchFile<T>(folder: string, pages: number, work: (area: TestArea) => Promise<T>): Promise<T> {
  const sizeBytes = pages * PAGE_BYTES;
  const { bavail, bsize } = statfsSync(folder);
  // A sparse backing may live on the same file system.
  if (2 * sizeBytes > bavail * bsize) {
    throw new HibachiError(
      `${folder} has ${formatSize(bavail * bsize)} free, and a scratch file of ${formatSize(sizeBytes)} may take only half of that. Use a smaller --size`,
    );
  }
  const path = join(folder, `.hibachi-calibrate-${randomBytes(6).toString('hex')}`);
  return withCacheDevice(path, { createBytes: sizeBytes }, async (handle) => {
    const area = describe(
      handle,
      Float64Array.from({ length: pages }, (_, page) => page * PAGE_BYTES),
    );
    // Without a name it cannot be left behind, however the process ends.
    await rm(path);
    return work(area).finally(() => handle.close());
  });
}

/** Only after a recovery is a slot that looks free sure to hold nothing that a crash could bring back. */
function inFreeSlots<T>(path: string, pages: number, work: (area: TestArea) => Promise<T>): Promise<T> {
  return withCacheDevice(path, {}, async (handle, sizeBytes) => {
    const driver = await openDriver(handle, sizeBytes, {});
    try {
      const media = await loadMedia(driver, SYSTEM_CLOCK);
      const { layout } = media;
      const { slots } = await recoverMedia(media, false);
      const offsets: number[] = [];
      // A clean page that is overwritten fails its checksum, and is read from the array again.
      for (const state of [SlotState.Free, SlotState.Listed]) {
        for (let slot = 0; slot < slots.count && offsets.length < pages; slot++) {
          if (slots.stateOf(slot) === state) offsets.push(slotOffset(layout, slot));
        }
      }
      if (offsets.length * PAGE_BYTES < MIN_AREA_BYTES) {
        throw new HibachiError(
          `${handle.subject} has less than ${formatSize(MIN_AREA_BYTES)} free. Drain it with hibachi flush`,
        );
      }
      return await work(describe(handle, Float64Array.from(offsets)));
    } finally {
      await driver.close();
    }
  });
}

/** A file on a disk gets direct I/O: through its mapping one would measure the page cache. */
function describe(handle: ExclusiveHandle, offsetsBytes: Float64Array): TestArea {
  const deviceBytes = handle.measure().sizeBytes;
  const persistence = findPersistence(handle, deviceBytes);
  const mapMode = { libpmem: MapMode.Persistent, none: MapMode.Memory, dax: undefined, file: undefined }[persistence];
  if (mapMode === undefined && handle.goDirect() === undefined) {
    throw new HibachiError("the cache's file system has no direct I/O, so its device cannot be measured. Use another");
  }
  return { fd: handle.fd, deviceBytes, mapMode, offsetsBytes };
}
