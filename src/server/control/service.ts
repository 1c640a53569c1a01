/** What an operator can ask of a cache, the same whether this process holds it or another one does. */
import type { Cancellation } from '../../base/cancellation.js';
import type { ArrayGeometry } from '../../block/geometry.js';
import type { SettingTexts } from '../../base/setting.js';
import type { AccessChange } from '../../frontend/registry.js';
import type {
  AttachOptions,
  CheckReport,
  DrainReport,
  EngineStatus,
  FreezeReport,
  InspectedStatus,
  StoredVolumeStatus,
  VolumeStatus,
} from '../../engine/management.js';

export interface Health {
  /** `failing`: hosts get errors or wait, or data is lost. `degraded`: all is served, with less protection. */
  readonly status: 'ok' | 'degraded' | 'failing';
  readonly problems: readonly string[];
}

/** The md array under a volume or the cache: the fields of `ArrayHealth` that this layer reads. */
export interface ArrayState {
  readonly device: string;
  readonly state: string;
  readonly missingDisks: number;
  readonly summary: string;
}

export interface LiveVolumeStatus extends VolumeStatus {
  readonly uris: readonly string[];
  /** Who is connected to it. */
  readonly hosts: readonly string[];
  readonly array?: ArrayState;
}

export interface LiveStatus extends EngineStatus {
  readonly running: true;
  readonly version: string;
  readonly pid: number;
  /** `open`: a process has the cache without serving it, such as a `flush` that found no server. */
  readonly phase: 'serving' | 'stopping' | 'open';
  readonly health: Health;
  readonly cacheArray?: ArrayState;
  readonly uptimeSeconds: number;
  /** The most that the process takes under its settings. */
  readonly memoryNeededBytes: number;
  /** Settings from flags or the config file, which win over the stored ones at each start. */
  readonly overrides: SettingTexts;
  readonly recording?: { readonly requests: number; readonly dropped: number; readonly problem?: string };
  readonly volumes: readonly LiveVolumeStatus[];
}

export interface OfflineStatus extends InspectedStatus {
  readonly running: false;
  readonly cacheArray?: ArrayState;
  readonly volumes: readonly (StoredVolumeStatus & {
    readonly array?: ArrayState;
    readonly geometry?: ArrayGeometry;
  })[];
}

export type CacheStatus = LiveStatus | OfflineStatus;

export interface AttachRequest extends AttachOptions {
  /** An absolute path, or an NBD URI. */
  readonly backing: string;
  /** Stands in for the identity of a device that has none. */
  readonly id?: string;
  /** Points the existing volume of this name at the backing. */
  readonly adopt?: boolean;
  /** Attaches it even if it looks like a cache. */
  readonly force?: boolean;
  /** Attaches it even if a reboot erases the cache and not the backing. */
  readonly volatile?: boolean;
}

export interface DetachRequest {
  readonly name: string;
  readonly discardDirty?: boolean;
  /** Cuts connected hosts off. */
  readonly force?: boolean;
}

export interface SetRequest {
  readonly key: string;
  readonly value: string;
  readonly volume?: string;
}

export interface ReloadRequest {
  /** An absolute path. The reload is refused unless this is the server's config file. */
  readonly config?: string;
  readonly dryRun?: boolean;
}

export interface ReloadReport {
  /** Keys whose new values are in force. The files that keys name are read again in any case. */
  readonly changed: readonly string[];
  /** Keys whose values are not those that the server runs with. */
  readonly needRestart: readonly string[];
  /** Keys of the file that a flag contradicts. */
  readonly overridden: readonly string[];
  readonly hosts: readonly AccessChange[];
  /** Named in the allow list, perhaps by a slip. */
  readonly unknownVolumes: readonly string[];
}

export interface CacheService {
  status(): Promise<LiveStatus>;
  attach(request: AttachRequest): Promise<void>;
  detach(request: DetachRequest, cancellation?: Cancellation): Promise<void>;
  drain(request: { readonly volume?: string }, cancellation?: Cancellation): Promise<DrainReport>;
  /** Keeps the arrays still from `onFrozen` until it is cancelled, and rejects as soon as it cannot. */
  freeze(
    request: { readonly volume?: string },
    cancellation: Cancellation,
    onFrozen: (report: FreezeReport) => void,
  ): Promise<FreezeReport>;
  verify(): Promise<CheckReport>;
  /** With no size, into all of its file or device. */
  resize(request: { readonly sizeBytes?: number }): Promise<void>;
  set(request: SetRequest): Promise<void>;
  reload(request: ReloadRequest): Promise<ReloadReport>;
}
