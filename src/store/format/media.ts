import { CommitMarks } from './commit-mark.js';
import type { NvramDriver } from '../drivers/driver.js';
import { GuardedDriver } from '../drivers/guarded-driver.js';
import type { Layout } from './layout.js';
import { RecordStore } from './record-store.js';
import { HeaderCodec } from './slot-header.js';
import { Catalog } from './catalog.js';

/** A cache device, with the readers and writers of its parts. */
export interface Media {
  readonly driver: GuardedDriver;
  readonly layout: Layout;
  readonly store: RecordStore;
  readonly catalog: Catalog;
  readonly codec: HeaderCodec;
  readonly marks: CommitMarks;
  /** As found when it was opened; `undefined` if both marks are damaged. */
  readonly committedSequence: number | undefined;
}

/** Writes nothing. */
export async function loadMedia(device: NvramDriver): Promise<Media> {
  const driver = new GuardedDriver(device);
  const store = await RecordStore.load(driver);
  const { layout } = store;
  const { formatId } = store.superblock;
  const marks = new CommitMarks(driver, layout, formatId);
  const mark = await marks.load();
  driver.bytesWritten = mark?.bytesWritten ?? 0;
  const codec = new HeaderCodec(formatId);
  return { driver, layout, store, catalog: new Catalog(store), codec, marks, committedSequence: mark?.sequence };
}
