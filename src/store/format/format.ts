import { randomBytes } from 'node:crypto';
import { crc32c } from '../../linux/crc32c.js';
import { PAGE_BYTES } from '../../block/page.js';
import { CommitMarks } from './commit-mark.js';
import type { NvramDriver } from '../drivers/driver.js';
import { HEADER_BYTES, headerOffset, type Layout, planLayout } from './layout.js';
import { RecordStore } from './record-store.js';
import { HeaderCodec } from './slot-header.js';
import { FORMAT_VERSION, superblockOffsets } from './superblock.js';

const HEADERS_PER_WRITE = 16384;

export interface FormatOptions {
  /** 16 bytes; random unless given. */
  readonly formatId?: Buffer;
  readonly onProgress?: (fraction: number) => void;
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

  await writeEmptyHeaders(driver, layout, new HeaderCodec(formatId), options.onProgress);
  const marks = new CommitMarks(driver, layout, formatId);
  for (let place = 0; place < 2; place++) await marks.write({ sequence: 0, bytesWritten: 0 });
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

async function writeEmptyHeaders(
  driver: NvramDriver,
  layout: Layout,
  codec: HeaderCodec,
  onProgress: FormatOptions['onProgress'],
): Promise<void> {
  const chunk = Buffer.alloc(Math.min(HEADERS_PER_WRITE, layout.slotCount) * HEADER_BYTES);
  for (let first = 0; first < layout.slotCount; first += HEADERS_PER_WRITE) {
    const count = Math.min(HEADERS_PER_WRITE, layout.slotCount - first);
    for (let index = 0; index < count; index++) chunk.set(codec.empty(first + index), index * HEADER_BYTES);
    await driver.write(headerOffset(layout, first), chunk.subarray(0, count * HEADER_BYTES));
    onProgress?.((first + count) / layout.slotCount);
  }
}
