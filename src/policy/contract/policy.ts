/**
 * What the simulator and the live engine share. A policy takes page keys and gives decisions: it is synchronous and
 * deterministic, does no I/O and has no clock.
 *
 * An entry is a small integer that names a cached page for as long as the page stays, in either tier.
 */
import type { ArrayGeometry } from '../../block/geometry.js';
import type { Schema, SettingTexts } from '../../base/setting.js';
import type { Intent } from './intent.js';

export const NO_ENTRY = -1;

export const DRAM = 0;
export const NVRAM = 1;
export type Tier = typeof DRAM | typeof NVRAM;

/** Hears decisions while the call that caused them runs. Of the policy it may call only `keyOf`. */
export interface PolicyListener {
  /** These consecutive dirty pages go to the array as one write. Each then counts as clean, or is dropped. */
  writeBack(firstKey: number, pages: number): void;
  /** The page left the cache, and its entry may be used again. */
  dropped(entry: number): void;
  /** A clean page changed tier. Not called for the page that is being written, or for a new page. */
  moved(entry: number, to: Tier): void;
}

/** In pages. */
export interface PolicyCounters {
  pageReads: number;
  pageWrites: number;
  readHits: number;
  writeHits: number;
  dramReadHits: number;
  nvramReadHits: number;
  /** Written to make room. */
  pagesWrittenBack: number;
  /** Written on request, by `cleanNext` and `clean`. */
  pagesDrained: number;
  nvramLookups: number;
  nvramInserts: number;
  nvramRemovals: number;
  cleanAdmitted: number;
  cleanRefused: number;
  /** Taken in beside or ahead of what hosts asked for. They are no part of `pageReads`. */
  readAheadPages: number;
  /** Of those, read by a host since. */
  readAheadUsed: number;
  /** Of those, evicted or overwritten unread. */
  readAheadWasted: number;
}

export function zeroCounters(): PolicyCounters {
  return {
    pageReads: 0,
    pageWrites: 0,
    readHits: 0,
    writeHits: 0,
    dramReadHits: 0,
    nvramReadHits: 0,
    pagesWrittenBack: 0,
    pagesDrained: 0,
    nvramLookups: 0,
    nvramInserts: 0,
    nvramRemovals: 0,
    cleanAdmitted: 0,
    cleanRefused: 0,
    readAheadPages: 0,
    readAheadUsed: 0,
    readAheadWasted: 0,
  };
}

export interface PolicyGauges {
  readonly cleanPages: number;
  readonly dirtyPages: number;
  /** The paper's Ĉ, where the policy has one. */
  readonly desiredCleanPages?: number;
  /** The overhead bypass ratio as the gate sees it: 0.1 is 10%. */
  readonly obp: number;
  /** What the gate holds that ratio to, in the same unit. Absent while the gate is off. */
  readonly obpTarget?: number;
}

/** In percent, or `miss-cost` to follow from what each volume's misses cost, or `undefined` for no gate. */
export type ObpTarget = number | 'miss-cost' | undefined;

/** What a policy is told of a request before its pages. The object is used again for the next one. */
export interface RequestShape {
  /** `DEMAND` or `STREAM`. */
  intent: Intent;
  /** The length of the sequential run that it ends, or its own. */
  runPages: number;
  /** What its volume's array takes to reach a page, and to pass one. */
  missMs: number;
  pageMs: number;
}

/** No call takes time in proportion to the cache's size. */
export interface Policy {
  /** Entries are below this. */
  readonly entryLimit: number;
  /** The same object for the policy's life. */
  readonly counters: Readonly<PolicyCounters>;
  gauges(): PolicyGauges;

  /** Comes before the pages of a host's request. */
  beginRequest?(request: Readonly<RequestShape>): void;
  /**
   * The page is read, by default on a host's `DEMAND`. Returns its entry, or `NO_ENTRY` if the policy does not keep it.
   * A simple policy takes the key alone, here and in `write`: it hears only demands, unless settings ask for more.
   */
  read(key: number, intent?: Intent): number;
  /** A host writes the page, which is then dirty and in NVRAM, or clean for `WRITE_THROUGH`. Returns its entry. */
  write(key: number, intent?: Intent): number;

  /** Looks without counting as an access. */
  find(key: number): number;
  /** Of an entry in use. */
  keyOf(entry: number): number;
  /** Of an entry in use. */
  tierOf(entry: number): Tier;

  /** Drops the page if it is cached, with no write-back and no ghost. */
  forget(key: number): void;
  /** Takes in a dirty page that recovery found, making room if need be. Not an access. The page may be known already. */
  restoreDirty(key: number): void;
  /** Takes in a clean page if there is room without evicting. Not an access. Returns its entry or `NO_ENTRY`. */
  restoreClean(key: number): number;
  /** As `restoreClean`, for a page that lies in NVRAM already, and so costs no write. Without this, none is kept. */
  restoreStored?(key: number): number;
  /** Writes back the dirty pages that it would rather lose next, and keeps them as clean. False if none is dirty. */
  cleanNext(): boolean;
  /** Writes back this page if it is dirty, and keeps it as clean. */
  clean(key: number): void;
  /** Sets N, from 1 up to the size at creation, and evicts to fit. Its time follows the size of the change. */
  resize(nvramPages: number): void;
  setObpTarget(target: ObpTarget): void;
  /** While held, no clean page is written into NVRAM, whatever the gate says. For the endurance budget. */
  holdAdmissions(held: boolean): void;
  /** Tells the trace's time to a policy that needs it. Only the simulator calls it. */
  advanceTo?(seconds: number): void;
}

/** Clean pages in NVRAM that have no entries. Its calls do not call the policy. */
export interface SegmentStore {
  readonly pages: number;
  /** Now and then true of a page that it lacks. */
  has(key: number): boolean;
  /** Copies a page that is about to leave DRAM, which may evict a segment. False if it cannot just now. */
  admit(key: number, entry: number): boolean;
  /** Must be called for every change to the page. Returns what `has` would have. */
  forget(key: number): boolean;
}

export interface StorePlan {
  readonly segments: number;
  readonly segmentPages: number;
  readonly compression: 'off' | 'zstd' | 'dictionary';
  readonly packing: 'aligned' | 'packed';
}

export interface StoreHost {
  /** Overrides the policy's setting. */
  readonly segmentPages?: number;
  /** At most once, while the policy is created. The store's room is part of N. */
  open(plan: StorePlan): SegmentStore;
}

export interface PolicyOptions {
  /** M, at least 1. */
  readonly dramPages: number;
  /** N, at least 1. */
  readonly nvramPages: number;
  readonly listener: PolicyListener;
  /** Keys of the policy's schema, and `obp`. Others are ignored. */
  readonly settings?: SettingTexts;
  /** The array behind a volume, where it is known. The answer changes as volumes come and go. */
  readonly geometryOf?: (volumeIndex: number) => ArrayGeometry | undefined;
  /** What a read of the volume's array costs, before its first byte. That of a disk if left out. */
  readonly missMsOf?: (volumeIndex: number) => number;
  /** Gives a policy a segment store with real bytes. The simulator has none. */
  readonly storeHost?: StoreHost;
}

/** A row of the registry, and the default export of a researcher's own policy. */
export interface PolicyDefinition {
  readonly name: string;
  readonly summary: string;
  readonly settings: Schema;
  /** What `obp=auto` stands for. */
  readonly defaultObp?: ObpTarget;
  /** True if `read-ahead=auto` and `bypass=auto` are on. The papers' policies have neither, unless given a size. */
  readonly plansAhead?: boolean;
  /** True if it would not be safe in front of real data. */
  readonly simulatorOnly?: boolean;
  create(options: PolicyOptions): Policy;
}
