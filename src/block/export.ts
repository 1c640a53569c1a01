import type { SharedDevice } from './block-device.js';

/** How SCSI hosts know a volume. */
export interface ScsiIdentity {
  readonly lun: number;
  /** Printable ASCII. */
  readonly serial: string;
  /** An NAA designator as 16 or 32 hexadecimal digits. */
  readonly naa: string;
}

/** A few KiB that a front end keeps with a volume across restarts, such as its reservations. */
export interface ExportState {
  load(name: string): Uint8Array | undefined;
  /** Durable when it resolves. `undefined` removes the value. */
  save(name: string, value: Uint8Array | undefined): Promise<void>;
}

/** A volume as a front end sees it. The object stays the same for as long as the volume is served. */
export interface Export {
  readonly name: string;
  readonly device: SharedDevice;
  readonly scsi: ScsiIdentity;
  readonly state: ExportState;
}

export interface ExportTable {
  /** The volumes that can be served now, oldest first. */
  list(): readonly Export[];
  /** By name. The empty name means the first volume, and never another one while that is missing. */
  find(name: string): Export | undefined;
  /** Calls back after a volume came, went or grew. Returns the function that stops listening. */
  onChange(listener: () => void): () => void;
}
