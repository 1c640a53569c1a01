/** What an operator can ask of a cache, the same whether this process holds it or another one does. */
import type { ArrayGeometry } from '../../block/geometry.js';
import type { SettingTexts } from '../../base/setting.js';
import type {
  AttachOptions,
  CheckReport,
  DrainReport,
  EngineStatus,
  InspectedStatus,
  StoredVolumeStatus,
  VolumeStatus,
} from '../../engine/management.js';

/** The md array under a volume: the fields of `ArrayHealth` that this layer reads. */
export interface ArrayState {
  readonly device: string;
  readonly state: string;
  readonly missingDisks: number;
  readonly summary: string;
}

export interface LiveVolumeStatus extends VolumeStatus {
  readonly uris: readonly string[];
  readonly array?: ArrayState;
}

export interface LiveStatus extends EngineStatus {
  readonly running: true;
  readonly version: string;
  readonly pid: number;
  /** `open` is held but not served, as by a `flush` that found no server. */
  readonly phase: 'serving' | 'stopping' | 'open';
  readonly uptimeSeconds: number;
  /** Settings from flags or the config file, which win over the stored ones at each start. */
  readonly overrides: SettingTexts;
  readonly recording?: { readonly requests: number; readonly dropped: number; readonly problem?: string };
  readonly volumes: readonly LiveVolumeStatus[];
}

export interface OfflineStatus extends InspectedStatus {
  readonly running: false;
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
}

export interface CacheService {
  status(): Promise<LiveStatus>;
  attach(request: AttachRequest): Promise<void>;
  detach(request: { readonly name: string; readonly discardDirty?: boolean }): Promise<void>;
  drain(request: { readonly volume?: string }): Promise<DrainReport>;
  verify(): Promise<CheckReport>;
  set(request: { readonly key: string; readonly value: string; readonly volume?: string }): Promise<void>;
}

type FieldType = 'string' | 'string?' | 'number?' | 'boolean?';

/** Each call's fields on the control socket. */
export const CALLS: Readonly<Record<keyof CacheService, Readonly<Record<string, FieldType>>>> = {
  status: {},
  attach: {
    backing: 'string',
    name: 'string',
    id: 'string?',
    adopt: 'boolean?',
    force: 'boolean?',
    readOnly: 'boolean?',
    lun: 'number?',
    serial: 'string?',
    naa: 'string?',
  },
  detach: { name: 'string', discardDirty: 'boolean?' },
  drain: { volume: 'string?' },
  verify: {},
  set: { key: 'string', value: 'string', volume: 'string?' },
};
