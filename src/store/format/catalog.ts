/** The catalog as records on the device. */
import type { ZodType } from 'zod';
import { RangeLock } from '../../base/range-lock.js';
import { SharedRun } from '../../base/steps.js';
import { CACHE_FACTS, type CacheFacts, type Catalog, MAX_VOLUMES, VOLUME_FACTS } from '../contract/catalog.js';
import type { VolumeFacts, VolumeRecord } from '../contract/catalog.js';
import type { RecordStore } from './record-store.js';
import { malformedRecords, RecordType, type StoredRecord } from './records.js';

const VOLUME_ALLOWANCE_BYTES = 40 * 1024;
const CACHE_ALLOWANCE_BYTES = 4 * 1024;
const NOTHING = Buffer.alloc(0);

export class StoredCatalog implements Catalog {
  readonly cacheId: string;
  readonly facts: CacheFacts = { nextVolumeId: 1, settings: {}, retiredLuns: [] };
  readonly volumes: VolumeRecord[] = [];
  private readonly unknown: StoredRecord[] = [];
  private readonly turns = new RangeLock();
  private readonly saves = new SharedRun(() => this.turns.run(0, 1, () => this.store.save(this.encode())));

  constructor(private readonly store: RecordStore) {
    this.cacheId = store.superblock.formatId.toString('hex');
    for (const record of store.records()) this.decode(record);
    this.facts.defaultLun ??= this.volumes.at(0)?.facts.lun;
  }

  get maxVolumes(): number {
    const fitting = Math.floor((this.store.capacityBytes - CACHE_ALLOWANCE_BYTES) / VOLUME_ALLOWANCE_BYTES);
    return Math.min(MAX_VOLUMES, fitting);
  }

  get spareBytes(): number {
    return this.store.capacityBytes - CACHE_ALLOWANCE_BYTES - this.volumes.length * VOLUME_ALLOWANCE_BYTES;
  }

  add(facts: VolumeFacts, id = this.facts.nextVolumeId++): VolumeRecord {
    const record = { id, facts, witnesses: NOTHING, exportState: new Map(), warmList: NOTHING };
    this.volumes.push(record);
    return record;
  }

  save(): Promise<void> {
    return this.saves.run();
  }

  /** Reads both copies, and writes a damaged one anew. Gives the numbers of those. */
  scrub(): Promise<readonly number[]> {
    return this.turns.run(0, 1, async () => {
      await this.store.recheck();
      const { staleCopies } = this.store;
      await this.store.repair();
      return staleCopies;
    });
  }

  private encode(): StoredRecord[] {
    const json = (value: object): Buffer => Buffer.from(JSON.stringify(value));
    const records: StoredRecord[] = [{ type: RecordType.Cache, volumeId: 0, body: json(this.facts) }];
    let spareBytes = Math.max(0, this.spareBytes);
    for (const { id: volumeId, facts, fingerprint, witnesses, exportState, warmList: wholeList } of this.volumes) {
      const add = (type: number, body: Buffer | undefined): void => {
        if (body?.length) records.push({ type, volumeId, body });
      };
      // A volume that was attached since the lists were made takes its room from them.
      const warmList = wholeList.subarray(0, spareBytes);
      spareBytes -= warmList.length;
      add(RecordType.Volume, json(facts));
      add(RecordType.Fingerprint, fingerprint);
      add(RecordType.Witnesses, witnesses);
      add(RecordType.WarmList, warmList);
      for (const [name, value] of exportState) {
        add(RecordType.ExportState, Buffer.concat([Buffer.from(`${name}\0`), value]));
      }
    }
    const isOwned = ({ volumeId }: StoredRecord): boolean => volumeId === 0 || this.byId(volumeId) !== undefined;
    return [...records, ...this.unknown.filter(isOwned)];
  }

  private decode(record: StoredRecord): void {
    const { type, volumeId, body } = record;
    const volume = this.byId(volumeId);
    if (type === RecordType.Cache) {
      Object.assign(this.facts, parseFacts(body, CACHE_FACTS));
    } else if (type === RecordType.Volume) {
      if (volume || this.volumes.length === MAX_VOLUMES) throw malformedRecords(`volume ${volumeId} is one too many`);
      this.add(parseFacts(body, VOLUME_FACTS), volumeId);
    } else if (volume && type === RecordType.Fingerprint) {
      volume.fingerprint = body;
    } else if (volume && type === RecordType.Witnesses) {
      volume.witnesses = body;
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

function parseFacts<T>(body: Buffer, schema: ZodType<T>): T {
  let value: unknown;
  try {
    value = JSON.parse(body.toString('utf8'));
  } catch {
    throw malformedRecords('one is not JSON');
  }
  const { data, error } = schema.safeParse(value);
  if (error) throw malformedRecords(`one has a wrong or missing ${error.issues[0].path.join('.')}`);
  return data;
}
