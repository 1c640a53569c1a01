/** The engine as an operator sees it. The control socket and the commands need nothing else. */
import type { Cancellation } from '../base/cancellation.js';
import type { SettingTexts } from '../base/setting.js';
import type { Backing, BackingIdentity } from '../block/backing.js';
import type { ExportTable, ScsiIdentity } from '../block/export.js';
import type { ArrayGeometry } from '../block/geometry.js';
import type { ByteRange, VolumeRanges } from '../block/ranges.js';
import type { PolicyCounters, PolicyGauges } from '../policy/contract/policy.js';
import type { DriverInfo } from '../store/devices.js';
import type { AttachOptions } from './volumes/attachment.js';
import type { DrainReport } from './volumes/drain.js';
import type { FreezeReport } from './volumes/freeze.js';
import type { VolumeCounters } from './volumes/volume.js';

export type { Trust } from './ownership/verdict.js';
export type { AttachOptions, ByteRange, DrainReport, FreezeReport, VolumeCounters, VolumeRanges };

/** What the cache device says of a volume, with or without a server. */
export interface StoredVolumeStatus extends ScsiIdentity {
  readonly name: string;
  /** Its path or URI. */
  readonly backing: string;
  readonly identity: BackingIdentity;
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly readOnly: boolean;
  /** Only an array that is not held may be used without the cache. */
  readonly held: boolean;
  /** Whole pages that the array lacks, wholly or in part, with those that were zeroed or trimmed. */
  readonly dirtyBytes: number;
  /** The volume's own stored settings. */
  readonly settings: SettingTexts;
}

export interface StoredStatus {
  readonly formatVersion: number;
  readonly cacheBytes: number;
  /** The size that `resize` would give it, if the device has room to spare. */
  readonly resizableToBytes?: number;
  readonly device: DriverInfo;
  readonly dirtyBytes: number;
  /** Since the cache was formatted. */
  readonly nvramBytesWritten: number;
  readonly driveWritesPerDay: number;
  readonly settings: SettingTexts;
  /** Where the cache was that this one took over from with `replace`, and the one that took over from it. */
  readonly replaces?: string;
  readonly replacedBy?: string;
  readonly volumes: readonly StoredVolumeStatus[];
}

export interface InspectedStatus extends StoredStatus {
  /** Records that could have named any page. With any, `dirtyBytes` may be too low, and the cache is not served. */
  readonly damagedHeaders: number;
}

export interface CheckReport extends InspectedStatus {
  /** True if no data is damaged or unaccounted for, and no volume is in conflict. */
  readonly healthy: boolean;
  readonly pagesChecked: number;
  /** Every range, however many. */
  readonly lost: readonly VolumeRanges[];
  /** Faults that cost no data, which a running server has mended, and otherwise the next start will. */
  readonly mendable: readonly string[];
  /** Volumes that would not be served, because their array has moved on or is another cache's. With the ways out. */
  readonly conflicts: readonly VolumeProblem[];
  /** Volumes whose backing could not be looked at, so that it is not known whether they are in conflict. */
  readonly unexamined: readonly VolumeProblem[];
}

export interface VolumeProblem {
  readonly volume: string;
  readonly problem: string;
}

export type VolumeState =
  | 'ok'
  /** Reads or writes of the array fail, or it is out of reach. The engine keeps trying. */
  | 'failing'
  /** The array has not answered for some seconds. */
  | 'stalled'
  /** The backing could not be opened or trusted. The volume is not served, and the engine keeps looking. */
  | 'missing';

export interface VolumeStatus extends StoredVolumeStatus, VolumeCounters {
  readonly state: VolumeState;
  /** The cause, when the state is not `ok`. */
  readonly problem?: string;
  /** Why the host's claim on the array cannot be kept up to date. */
  readonly claimProblem?: string;
  readonly mode: string;
  /** `freeze` keeps its array still. */
  readonly frozen: boolean;
  readonly geometry?: ArrayGeometry;
  /** Dirty pages whose last write to the array failed. */
  readonly unwritableBytes: number;
  /** Dirty sectors that were found damaged on the cache device. */
  readonly lostBytes: number;
  readonly lost: readonly ByteRange[];
}

export interface EngineStatus extends StoredStatus, PolicyCounters, Pick<PolicyGauges, 'obp' | 'obpTarget'> {
  readonly policy: string;
  readonly dramBytes: number;
  /** The policy's share: the slots less the reserve. */
  readonly nvramBytes: number;
  readonly cleanBytes: number;
  readonly desiredCleanBytes?: number;
  readonly commits: number;
  readonly waitingWrites: number;
  /** At the measured rate of write-back; absent until there is one. */
  readonly drainSeconds?: number;
  /** `stalled`: a request to the cache device has waited for seconds. */
  readonly cacheState: 'ok' | 'stalled' | 'failing';
  /** Set once a write or commit to the cache device has failed. */
  readonly cacheProblem?: string;
  /** Set for ten minutes after a read of the cache device has failed. */
  readonly cacheReadProblem?: string;
  /** Every setting in force, defaults included. */
  readonly settings: SettingTexts;
  readonly volumes: readonly VolumeStatus[];
}

export interface DetachOptions {
  readonly discardDirty?: boolean;
  /** Until its last drain has ended, this leaves the volume attached and served. */
  readonly cancellation?: Cancellation;
}

/** Refusals are `HibachiError`s that name the cause and the way out. */
export interface Management {
  readonly exports: ExportTable;
  /** Cheap, and never waits. Poll it for a drain's progress. */
  status(): EngineStatus;
  /** Owns the backing from here on, and closes it if it refuses. */
  attach(backing: Backing, options: AttachOptions): Promise<void>;
  /** Points a volume that is missing at a moved or copied backing. Owns the backing, as `attach` does. */
  adopt(name: string, backing: Backing, options?: Pick<AttachOptions, 'takeOver'>): Promise<void>;
  /** Drains the volume and removes it. Refuses, and keeps it, if the drain is incomplete. */
  detach(name: string, options?: DetachOptions): Promise<void>;
  /** Ends even if an array fails or hangs. Drains every volume unless one is named. Only cancelling rejects it. */
  drain(volume?: string, cancellation?: Cancellation): Promise<DrainReport>;
  /**
   * Makes the arrays hold the volumes, all unless one is named, as of one instant. It then calls `onFrozen`, and keeps
   * them so until it is cancelled. It rejects if it could not, as when the buffer overflows.
   */
  freeze(
    volume: string | undefined,
    cancellation: Cancellation,
    onFrozen: (report: FreezeReport) => void,
  ): Promise<FreezeReport>;
  /** Makes every freeze fail, so that a stop can drain. */
  interruptFreezes(): void;
  /** Reads and checks every record and every dirty page while hosts are served. */
  verify(): Promise<CheckReport>;
  /** Grows the cache to this size, and a file with it; by default into all of its device. */
  resize(sizeBytes?: number): Promise<void>;
  /** Changes a setting now, and stores it. With a volume, for that volume alone. */
  set(key: string, value: string, volume?: string): Promise<void>;
  /**
   * Refuses new requests, commits, releases the volumes that have nothing dirty, and closes the devices. It does not
   * drain, and cuts short a drain in progress.
   */
  close(): Promise<void>;
}
