/** The cache's records as objects: its settings and its volumes. Change them, then `save`. */
import type { BackingIdentity } from '../../block/backing.js';
import type { ScsiIdentity } from '../../block/export.js';
import type { RecordStore } from './record-store.js';
import { malformedRecords, RecordType, type StoredRecord } from './records.js';
import { MAX_VOLUMES } from '../space/slot-table.js';
import { SharedRun } from '../../base/steps.js';

/** Stored as JSON. Fields that this release does not know are kept. */
export interface VolumeFacts extends ScsiIdentity {
  name: string;
  identity: BackingIdentity;
  sizeBytes: number;
  sectorBytes: number;
  readOnly: boolean;
  settings: Record<string, string>;
}

export interface VolumeRecord {
  /** What headers call the volume. Never used again once given up. */
  id: number;
  readonly facts: VolumeFacts;
  /** Changed in place by `Fingerprint`. */
  fingerprint: Buffer;
  readonly exportState: Map<string, Buffer>;
  warmList: Buffer;
}

interface CacheFacts {
  nextVolumeId: number;
  settings: Record<string, string>;
}

/** Each volume is sure of room for these, and for its fingerprint. */
export const MAX_FACTS_BYTES = 6 * 1024;
export const MAX_EXPORT_STATE_BYTES = 16 * 1024;
const VOLUME_ALLOWANCE_BYTES = 40 * 1024;
const CACHE_ALLOWANCE_BYTES = 4 * 1024;

export class Catalog {
  readonly facts: CacheFacts = { nextVolumeId: 1, settings: {} };
  /** Oldest first. */
  readonly volumes: VolumeRecord[] = [];
  private readonly unknown: StoredRecord[] = [];
  private readonly saves = new SharedRun(() => this.store.save(this.encode()));

  constructor(private readonly store: RecordStore) {
    for (const record of store.records()) this.decode(record);
  }

  get maxVolumes(): number {
    return Math.min(
      MAX_VOLUMES,
      Math.floor((this.store.capacityBytes - CACHE_ALLOWANCE_BYTES) / VOLUME_ALLOWANCE_BYTES),
    );
  }

  /** Room that the volumes leave for warm lists. */
  get spareBytes(): number {
    return this.store.capacityBytes - CACHE_ALLOWANCE_BYTES - this.volumes.length * VOLUME_ALLOWANCE_BYTES;
  }

  /** Every change made before the call is durable when it resolves. */
  save(): Promise<void> {
    return this.saves.run();
  }

  private encode(): StoredRecord[] {
    const json = (value: object): Buffer => Buffer.from(JSON.stringify(value));
    const records: StoredRecord[] = [{ type: RecordType.Cache, volumeId: 0, body: json(this.facts) }];
    let spareBytes = Math.max(0, this.spareBytes);
    for (const { id: volumeId, facts, fingerprint, exportState, warmList: wholeList } of this.volumes) {
      // A volume that was attached since the lists were made takes its room from them.
      const warmList = wholeList.subarray(0, spareBytes);
      spareBytes -= warmList.length;
      records.push({ type: RecordType.Volume, volumeId, body: json(facts) });
      records.push({ type: RecordType.Fingerprint, volumeId, body: fingerprint });
      if (warmList.length > 0) records.push({ type: RecordType.WarmList, volumeId, body: warmList });
      for (const [name, value] of exportState) {
        records.push({
          type: RecordType.ExportState,
          volumeId,
          body: Buffer.concat([Buffer.from(`${name}\0`), value]),
        });
      }
    }
    const isOwned = ({ volumeId }: StoredRecord): boolean => volumeId === 0 || this.byId(volumeId) !== undefined;
    return [...records, ...this.unknown.filter(isOwned)];
  }

  private decode(record: StoredRecord): void {
    const { type, volumeId, body } = record;
    const volume = this.byId(volumeId);
    if (type === RecordType.Cache) {
      Object.assign(this.facts, parseFacts(body, { nextVolumeId: 0, settings: {} }));
    } else if (type === RecordType.Volume) {
      if (volume || this.volumes.length === MAX_VOLUMES) throw malformedRecords(`volume ${volumeId} is one too many`);
      const [facts, none] = [parseFacts(body, VOLUME_SHAPE), Buffer.alloc(0)];
      this.volumes.push({ id: volumeId, facts, fingerprint: none, exportState: new Map(), warmList: none });
    } else if (volume && type === RecordType.Fingerprint) {
      volume.fingerprint = Buffer.from(body);
    } else if (volume && type === RecordType.WarmList) {
      volume.warmList = body;
    } else if (volume && type === RecordType.ExportState) {
      const end = body.indexOf(0);
      volume.exportState.set(body.toString('utf8', 0, end), body.subarray(end + 1));
    } else {
      this.unknown.push(record);
    }
  }

  private byId(id: number): VolumeRecord | undefined {
    return this.volumes.find((volume) => volume.id === id);
  }
}

const VOLUME_SHAPE: VolumeFacts = {
  name: '',
  identity: { kind: 'file', location: '', id: '' },
  sizeBytes: 0,
  sectorBytes: 0,
  readOnly: false,
  settings: {},
  lun: 0,
  serial: '',
  naa: '',
};

function parseFacts<T extends object>(body: Buffer, shape: T): T {
  let value: unknown;
  try {
    value = JSON.parse(body.toString('utf8'));
  } catch {
    throw malformedRecords('one is not JSON');
  }
  if (!hasShape(value, shape)) throw malformedRecords('one lacks a field');
  return value as T;
}

function hasShape(value: unknown, shape: unknown): boolean {
  if (typeof value !== typeof shape || value === null) return false;
  if (typeof shape !== 'object') return true;
  return Object.entries(shape as object).every(([key, part]) =>
    hasShape((value as Record<string, unknown>)[key], part),
  );
}
