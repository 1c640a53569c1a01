/** The cache's small state: its settings and its volumes. */
import { z } from 'zod';

export const MAX_VOLUMES = 64;

/** Each volume is sure of room for these. */
export const MAX_FACTS_BYTES = 6 * 1024;
export const MAX_EXPORT_STATE_BYTES = 16 * 1024;
export const MAX_WITNESS_BYTES = 17 * 1024;

const SETTINGS = z.record(z.string(), z.string());

/** Facts are stored as JSON, and fields that this release does not know are kept. Version 1 lacks those with defaults. */
export const VOLUME_FACTS = z.looseObject({
  name: z.string(),
  identity: z.looseObject({ kind: z.enum(['file', 'device', 'nbd']), location: z.string(), id: z.string() }),
  sizeBytes: z.int().min(0),
  sectorBytes: z.int().min(0),
  readOnly: z.boolean(),
  settings: SETTINGS,
  lun: z.int(),
  serial: z.string(),
  naa: z.string(),
  held: z.boolean().default(false),
  generation: z.int().min(0).default(0),
  /** The backing's, for as long as the cache has not changed it since. */
  changeStamp: z.string().optional(),
});

const OTHER_CACHE = z.object({ cacheId: z.string(), path: z.string() });

export const CACHE_FACTS = z.looseObject({
  nextVolumeId: z.int().min(1),
  settings: SETTINGS,
  /** The LUN of the volume that the empty export name means. */
  defaultLun: z.int().optional(),
  /** LUNs below 256 that detached volumes had. */
  retiredLuns: z.array(z.int()).default([]),
  replaces: OTHER_CACHE.optional(),
  /** With this, the cache is never opened again. */
  replacedBy: OTHER_CACHE.optional(),
});

type Known<T> = { [Key in keyof T as string extends Key ? never : Key]: T[Key] };
export type CacheFacts = Known<z.infer<typeof CACHE_FACTS>>;
export type VolumeFacts = Omit<Known<z.infer<typeof VOLUME_FACTS>>, 'identity'> & {
  identity: Known<z.infer<typeof VOLUME_FACTS>['identity']>;
};

export interface VolumeRecord {
  /** What the store's records of dirty pages call the volume. A new id disowns them all in one step. */
  id: number;
  readonly facts: VolumeFacts;
  witnesses: Buffer;
  /** What version 1 kept in place of witnesses. It stays until the backing has been checked against it. */
  fingerprint?: Buffer;
  readonly exportState: Map<string, Buffer>;
  warmList: Buffer;
}

/** Change the objects, then `save`. */
export interface Catalog {
  /** Random, given when the cache was formatted. */
  readonly cacheId: string;
  readonly facts: CacheFacts;
  /** Oldest first. */
  readonly volumes: readonly VolumeRecord[];
  readonly maxVolumes: number;
  /** Room that the volumes leave for warm lists. */
  readonly spareBytes: number;
  /** Every change made before the call is durable when it resolves. A crash leaves all of them or none. */
  save(): Promise<void>;
}
