/** The engine as an operator sees it. The control socket and the commands need nothing else. */
import type { Backing, BackingIdentity } from '../block/backing.js';
import type { BlockErrorCode } from '../base/errors.js';
import type { ExportTable, ScsiIdentity } from '../block/export.js';
import type { ArrayGeometry } from '../block/geometry.js';
import type { SettingTexts } from '../base/setting.js';
import type { DriverInfo } from '../store/drivers/driver.js';
import type { PolicyCounters } from '../policy/contract/policy.js';

export interface ByteRange {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** Ranges are merged, ascending, and cut off after the first thousand; `bytes` counts them all. */
export interface VolumeRanges {
  readonly volume: string;
  readonly bytes: number;
  readonly ranges: readonly ByteRange[];
}

/** What the cache device says of a volume, with or without a server. */
export interface StoredVolumeStatus extends ScsiIdentity {
  readonly name: string;
  /** Its path or URI. */
  readonly backing: string;
  readonly identity: BackingIdentity;
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly readOnly: boolean;
  /** Whole pages that the array lacks, wholly or in part. */
  readonly dirtyBytes: number;
  /** The volume's own stored settings. */
  readonly settings: SettingTexts;
}

export interface StoredStatus {
  readonly formatVersion: number;
  readonly cacheBytes: number;
  readonly device: DriverInfo;
  readonly dirtyBytes: number;
  /** Since the cache was formatted. */
  readonly nvramBytesWritten: number;
  readonly driveWritesPerDay: number;
  readonly settings: SettingTexts;
  readonly volumes: readonly StoredVolumeStatus[];
}

export interface InspectedStatus extends StoredStatus {
  /** Headers that could have named any page. With any, `dirtyBytes` may be too low, and the cache is not served. */
  readonly damagedHeaders: number;
}

export interface CheckReport extends InspectedStatus {
  /** True if no data is damaged or unaccounted for. */
  readonly healthy: boolean;
  readonly pagesChecked: number;
  /** Every range, however many. */
  readonly lost: readonly VolumeRanges[];
  /** Faults that cost no data, and that the next start mends. */
  readonly mendable: readonly string[];
}

export type VolumeState =
  | 'ok'
  /** Writes to the array fail and are being retried. */
  | 'failing'
  /** The array has not answered for some seconds. */
  | 'stalled'
  /** The backing could not be opened or trusted. The volume is not served, and the engine keeps looking. */
  | 'missing';

export interface VolumeCounters {
  pageReads: number;
  pageWrites: number;
  readHits: number;
  writeHits: number;
  arrayReads: number;
  arrayWrites: number;
  arrayBytesRead: number;
  arrayBytesWritten: number;
  arrayFlushes: number;
  arrayErrors: number;
  bypassedBytes: number;
}

export interface VolumeStatus extends StoredVolumeStatus, VolumeCounters {
  readonly state: VolumeState;
  /** The cause, when the state is not `ok`. */
  readonly problem?: string;
  readonly mode: string;
  readonly geometry?: ArrayGeometry;
  /** Dirty pages whose last write to the array failed. */
  readonly unwritableBytes: number;
  /** Dirty sectors that were found damaged on the cache device. */
  readonly lostBytes: number;
  readonly lost: readonly ByteRange[];
}

export interface EngineStatus extends StoredStatus, PolicyCounters {
  readonly policy: string;
  readonly dramBytes: number;
  /** The policy's share: the slots less the reserve. */
  readonly nvramBytes: number;
  readonly cleanBytes: number;
  readonly desiredCleanBytes?: number;
  readonly obp: number;
  readonly commits: number;
  readonly waitingWrites: number;
  /** At the measured rate of write-back; absent until there is one. */
  readonly drainSeconds?: number;
  /** Set once a write or commit to the cache device has failed. */
  readonly cacheProblem?: string;
  /** Every setting in force, defaults included. */
  readonly settings: SettingTexts;
  readonly volumes: readonly VolumeStatus[];
}

export interface DrainReport {
  /** True if the arrays hold every write that was answered before the drain began, and the cache has recorded that. */
  readonly complete: boolean;
  readonly drainedBytes: number;
  /** Still in the cache, because the array would not take it. */
  readonly kept: readonly (VolumeRanges & { readonly code: BlockErrorCode; readonly cause: string })[];
  /** Damaged on the cache device. */
  readonly lost: readonly VolumeRanges[];
  readonly cacheProblem?: string;
}

export interface AttachOptions extends Partial<ScsiIdentity> {
  readonly name: string;
  readonly readOnly?: boolean;
}

/** Refusals are `HibachiError`s that name the cause and the way out. */
export interface Management {
  readonly exports: ExportTable;
  /** Cheap, and never waits. Poll it for a drain's progress. */
  status(): EngineStatus;
  /** Owns the backing from here on, and closes it if it refuses. */
  attach(backing: Backing, options: AttachOptions): Promise<void>;
  /** Points a volume that is missing at a moved or copied backing. Owns the backing, as `attach` does. */
  adopt(name: string, backing: Backing): Promise<void>;
  /** Drains the volume and removes it. Refuses, and keeps it, if the drain is incomplete. */
  detach(name: string, options?: { readonly discardDirty?: boolean }): Promise<void>;
  /** Ends even if an array fails or hangs. Drains every volume unless one is named. */
  drain(volume?: string): Promise<DrainReport>;
  /** Reads and checks every dirty page while hosts are served. Headers are read only at a start, and by `checkCache`. */
  verify(): Promise<CheckReport>;
  /** Changes a setting now, and stores it. With a volume, for that volume alone. */
  set(key: string, value: string, volume?: string): Promise<void>;
  /** Refuses new requests, commits, and closes the devices. It does not drain, and cuts short a drain in progress. */
  close(): Promise<void>;
}
