import type { BlockDevice } from './block-device.js';

/** How a volume's storage is found again, and told from any other. The cache stores it as JSON. */
export interface BackingIdentity {
  readonly kind: 'file' | 'device' | 'nbd';
  /** The absolute path or URI where it was last seen. For a device this is only a hint. */
  readonly location: string;
  /** What must match, with its source first: `md-uuid:…`, `partuuid:…`, `inode:…`. Equal ids mean the same storage. */
  readonly id: string;
}

/** The storage behind a volume, open for this process alone. */
export interface Backing extends BlockDevice {
  readonly identity: BackingIdentity;
  /** Brings `info.sizeBytes` up to date. */
  refresh(): Promise<void>;
  /** Does not wait for requests that hang. */
  close(): Promise<void>;
}

/** Finds and opens a known backing. Rejects with a `HibachiError` if it is missing, swapped, inactive or in use. */
export type BackingOpener = (identity: BackingIdentity) => Promise<Backing>;
