import type { Clock } from '../../base/clock.js';
import type { StoreUsage } from '../contract/store.js';
import type { NvramDriver } from '../drivers/driver.js';
import { GuardedDriver } from '../drivers/guarded-driver.js';
import { StoredCatalog } from './catalog.js';
import { CommitMarks } from './commit-mark.js';
import type { Layout } from './layout.js';
import { RecordStore } from './record-store.js';
import { HeaderCodec } from './slot-header.js';

const DAY_MS = 86_400_000;

/** A cache device, with the readers and writers of its format. */
export interface Media {
  readonly driver: GuardedDriver;
  readonly layout: Layout;
  readonly records: RecordStore;
  readonly catalog: StoredCatalog;
  readonly codec: HeaderCodec;
  readonly marks: CommitMarks;
  /** As found when it was opened; `undefined` if both marks are damaged. */
  readonly committedSequence: number | undefined;
}

/** Writes nothing. */
export async function loadMedia(device: NvramDriver, clock: Clock): Promise<Media> {
  const driver = new GuardedDriver(device, clock);
  const records = await RecordStore.load(driver);
  const { layout } = records;
  const { formatId } = records.superblock;
  const marks = new CommitMarks(driver, layout, formatId);
  const mark = await marks.load();
  driver.bytesWritten = mark?.bytesWritten ?? 0;
  const [catalog, codec] = [new StoredCatalog(records), new HeaderCodec(formatId)];
  return { driver, layout, records, catalog, codec, marks, committedSequence: mark?.sequence };
}

export function usageOf({ driver, layout, records }: Media): StoreUsage {
  // The first hour counts as a whole one, so that a new cache's first write is not a huge rate.
  const days = Math.max(1 / 24, (Date.now() - records.superblock.formattedAtMs) / DAY_MS);
  return {
    formatVersion: records.superblock.version,
    cacheBytes: layout.sizeBytes,
    device: driver.info,
    nvramBytesWritten: driver.bytesWritten,
    driveWritesPerDay: driver.bytesWritten / layout.sizeBytes / days,
    commits: driver.commits,
  };
}
