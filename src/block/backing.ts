import { BlockError } from '../base/errors.js';
import type { BlockDevice } from './block-device.js';

/** How a volume's storage is found again, and told from any other. The cache stores it as JSON. */
export interface BackingIdentity {
  readonly kind: 'file' | 'device' | 'nbd';
  /** The absolute path or URI where it was last seen. For a device this is only a hint. */
  readonly location: string;
  /** What must match, with its source first: `md-uuid:…`, `partuuid:…`, `inode:…`. Equal ids mean the same storage. */
  readonly id: string;
}

export type ReadableDevice = Pick<BlockDevice, 'info' | 'read'>;

/** What was opened has left for good: a disk was unplugged, or a file deleted. Only opening it anew can help. */
export class BackingGoneError extends BlockError {
  constructor(message: string) {
    super('EIO', message);
  }
}

/** The storage behind a volume, open for this process alone. */
export interface Backing extends BlockDevice {
  readonly identity: BackingIdentity;
  /** Brings `info.sizeBytes` up to date. It rejects while the storage is out of reach, so it is also a sign of life. */
  refresh(): Promise<void>;
  /**
   * For a backing that connects again by itself. `check` is given each new connection first, and no other request uses
   * that connection unless it resolves. Its error is then why the backing is out of reach.
   */
  checkReconnections?(check: (found: ReadableDevice) => Promise<void>): void;
  /** Something that any change of the content changes, where the system keeps such a thing: a file's change time. */
  changeStamp?(): Promise<string | undefined>;
  /** Does not wait for requests that hang. */
  close(): Promise<void>;
}

/** Finds and opens a known backing. Rejects with a `HibachiError` if it is missing, swapped, inactive or in use. */
export type BackingOpener = (identity: BackingIdentity) => Promise<Backing>;
