import { randomBytes } from 'node:crypto';
import { crc32c } from '../../linux/crc32c.js';
import { PAGE_BYTES } from '../../block/page.js';
import type { NvramDriver } from '../drivers/driver.js';
import { Anchors, firstAnchor } from './anchor.js';
import { type Layout, planLayout } from './layout.js';
import { RecordStore } from './record-store.js';
import { FORMAT_VERSION, superblockOffsets } from './superblock.js';

export interface FormatOptions {
  /** 16 bytes; random unless given. */
  readonly formatId?: Buffer;
}

/** Old superblocks go first and new ones come last, so a format that is cut short is never taken for a cache. */
export const FORMAT_STEPS = {
  async wipeSuperblocks(driver: NvramDriver, layout: Layout): Promise<void> {
    for (const offset of superblockOffsets(layout.sizeBytes)) await driver.write(offset, Buffer.alloc(PAGE_BYTES));
    await this.commitWipe(driver);
  },
  async commitWipe(driver: NvramDriver): Promise<void> {
    await driver.commit();
  },
  async commitBeforeSuperblocks(driver: NvramDriver): Promise<void> {
    await driver.commit();
  },
};

/** Makes an empty cache, whatever the device held. The caller decides whether that may be destroyed. */
export async function formatCache(driver: NvramDriver, options: FormatOptions = {}): Promise<void> {
  const layout = planLayout(driver.info.sizeBytes);
  const formatId = options.formatId ?? randomBytes(16);

  await FORMAT_STEPS.wipeSuperblocks(driver, layout);

  // The rings may hold anything: no record passes without this format's id.
  await new Anchors(driver, layout, formatId).write(firstAnchor(layout));
  await FORMAT_STEPS.commitBeforeSuperblocks(driver);

  const { sizeBytes, copyBytes } = layout;
  const records = Buffer.alloc(0);
  const superblock = {
    version: FORMAT_VERSION,
    formatId,
    generation: 1,
    sizeBytes,
    copyBytes,
    formattedAtMs: Date.now(),
    recordsBytes: 0,
    recordsCrc: crc32c(records),
  };
  await new RecordStore(driver, { superblock, records }, [0, 1]).repair();
}
