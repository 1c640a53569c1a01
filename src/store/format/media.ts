import type { Clock } from '../../base/clock.js';
import type { StoreUsage } from '../contract/store.js';
import type { NvramDriver } from '../drivers/driver.js';
import { GuardedDriver } from '../drivers/guarded-driver.js';
import { Anchors, firstAnchor } from './anchor.js';
import { StoredCatalog } from './catalog.js';
import { canGrow, type Layout, usableBytes } from './layout.js';
import { bothDamaged, RecordStore, truncated } from './record-store.js';
import { FORMAT_VERSION } from './superblock.js';

const DAY_MS = 86_400_000;

/** A cache device, with the readers and writers of its format. */
export interface Media {
  readonly driver: GuardedDriver;
  readonly layout: Layout;
  readonly records: RecordStore;
  readonly catalog: StoredCatalog;
  readonly anchors: Anchors;
}

/** Writes nothing. */
export async function loadMedia(device: NvramDriver, clock: Clock): Promise<Media> {
  const driver = new GuardedDriver(device, clock);
  const records = await RecordStore.load(driver);
  const { layout } = records;
  const { formatId, version } = records.superblock;
  const anchors = new Anchors(driver, layout, formatId);
  if (!(await anchors.load()) && version === FORMAT_VERSION) throw bothDamaged('of its anchors');
  // Until the version has risen, an older release may have used the cache since a conversion wrote its anchors.
  if (version < FORMAT_VERSION) anchors.current = { ...firstAnchor(layout), convertedBlocks: 0 };
  const { sizeBytes, bytesWritten } = anchors.current;
  if (sizeBytes > driver.info.sizeBytes) throw truncated(sizeBytes, driver.info.sizeBytes);
  driver.bytesWritten = bytesWritten;
  return { driver, layout, records, catalog: new StoredCatalog(records), anchors };
}

export function usageOf({ driver, anchors, records, layout }: Media): StoreUsage {
  // The first hour counts as a whole one, so that a new cache's first write is not a huge rate.
  const days = Math.max(1 / 24, (Date.now() - records.superblock.formattedAtMs) / DAY_MS);
  const { sizeBytes } = anchors.current;
  const roomBytes = usableBytes(driver.measure());
  return {
    formatVersion: records.superblock.version,
    cacheBytes: sizeBytes,
    resizableToBytes: canGrow(layout, sizeBytes, roomBytes) ? roomBytes : undefined,
    device: driver.info,
    nvramBytesWritten: driver.bytesWritten,
    driveWritesPerDay: driver.bytesWritten / sizeBytes / days,
    commits: driver.commits,
  };
}
