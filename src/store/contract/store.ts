/** The wall around the cache device. Pages are named by their keys. test/store/contract.ts holds a store to this. */
import type { Cancellation } from '../../base/cancellation.js';
import { BlockError } from '../../base/errors.js';
import type { Completion, Steps } from '../../base/steps.js';
import type { VolumeRanges } from '../../block/ranges.js';
import type { SegmentStore, StorePlan } from '../../policy/contract/policy.js';
import type { PageBudget } from '../../policy/requests/batching.js';
import type { DriverInfo } from '../drivers/driver.js';
import type { StoreHealth } from '../drivers/guarded-driver.js';
import type { Catalog, VolumeFacts, VolumeRecord } from './catalog.js';

export const NO_KEY = -1;

/** A page failed its check. The store has taken note, so looking the page up again tells what is left of it. */
export class DamagedPage extends BlockError {
  constructor() {
    super('EIO', 'a page on the cache device is damaged');
  }
}

export interface Store {
  readonly catalog: Catalog;
  readonly health: StoreHealth;
  /** It changes with `resize`. */
  readonly budget: PageBudget;
  /** Oldest first. */
  readonly volumes: readonly StoreVolume[];
  /** Room that holds nothing. */
  readonly freePages: number;
  readonly waitingWrites: number;
  /** Puts wait once this many pages of all volumes are dirty. */
  maxDirtyPages: number;
  usage(): StoreUsage;
  /** It is stored with the catalog's next save. */
  addVolume(facts: VolumeFacts): StoreVolume;

  /** True if a recovery could find the page dirty, or in a range of zeroes, which would then hide whatever the array has. */
  isRecorded(key: number): boolean;
  /** A mask of the page's sectors that `read` would give, and of those that were dirty and are damaged. */
  sectorsOf(key: number): number;
  lostSectorsOf(key: number): number;
  /** How many consecutive pages from this one on, up to `limit`, the store has whole. */
  wholePages(firstKey: number, limit: number): number;
  /** Reads and checks consecutive pages that it has, as they are at the call. It may reject with `DamagedPage`. */
  read(firstKey: number, into: Uint8Array): Completion;

  /** Keeps a copy of what the array has, if there is room and the page is not recorded. It never waits. */
  putClean(key: number, page: Uint8Array): void;
  /** Drops the page if it is clean. */
  invalidate(key: number): void;
  /** Drops up to this many clean pages, of its own choice. */
  shedClean(pages: number): Promise<void>;
  openSegments(plan: StorePlan, bytesOf: (entry: number) => Uint8Array | undefined): Segments;

  /** Makes every completed put durable. */
  commit(): Completion;
  /** As `commit`, when nobody waits for it. */
  commitSoon(): void;
  /** Commits, and resolves once no page that was written back or given up before the call is recorded. */
  settle(): Promise<void>;
  /** Starts what it can do by itself for puts that wait. False if only write-back or dropping clean pages can help. */
  reclaim(): boolean;

  /** Grows to this size, and a file with it; by default into all of the device. One call at a time. */
  resize(sizeBytes?: number): Promise<void>;

  /** Reads about a MiB more of all that the device holds, and mends what has a copy. One call at a time. */
  scrub(): Promise<ScrubStep>;
  /** Reads every record and every dirty page. With `giveUp`, a page that cannot be read counts as damaged from then on. */
  verify(giveUp?: boolean): Promise<Verification>;
  /** Gives up all that is damaged. The store must have been opened for a salvage, and must be closed next. */
  salvage(): Promise<void>;
  /** Commits, then closes the driver whatever happens. */
  close(): Promise<void>;
}

/**
 * One volume's dirty pages. Each is held until it is queued, and queued until a batch of write-back takes it:
 *
 *   put → held → queued → beginWriteBack → finishWriteBack → clean, failed (queued again by `retry`) or damaged
 *
 * A rewrite keeps its page's place in line. A page that is rewritten during its write-back is held again.
 */
export interface StoreVolume {
  /** Its number in page keys. It passes to another volume after `remove`. */
  readonly index: number;
  readonly firstKey: number;
  readonly record: VolumeRecord;
  readonly dirtyPages: number;
  /** In ranges of zeroes that the array lacks. They are dirty data too, but take no room. */
  readonly zeroPages: number;
  /** All that the array lacks: dirty pages, and zeroes. */
  readonly unwrittenPages: number;
  readonly cleanPages: number;
  readonly heldPages: number;
  readonly queuedPages: number;
  readonly failedPages: number;
  readonly damagedPages: number;
  readonly lostBytes: number;
  /** Masks of lost sectors by page, for the first few thousand. */
  readonly lostPages: ReadonlyMap<number, number>;
  /** A put waits, and no room that it may take is free. */
  readonly isBlocked: boolean;
  /** Puts wait once this many of its pages are dirty. */
  maxDirtyPages: number;
  /** Its array takes no writes, so its pages should not count against other volumes. */
  stuck: boolean;

  /**
   * Makes a range of sectors dirty. No data means zeroes. It survives the process once it completes, and waits while
   * there is no room. Puts that are in flight together never share a page.
   */
  put(
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    observer: PutObserver,
    cancellation?: Cancellation,
  ): Completion;
  /** Fails the puts that wait for room, and any that would. */
  refuseWaiting(error: BlockError): void;
  /** The recorded pages of a range, ascending. To stay quick it may cover only a first part, up to `endKey`. */
  recordedIn(firstKey: number, endKey: number): { readonly keys: number[]; readonly endKey: number };
  /** Visits the dirty pages, a few thousand at a time. */
  eachDirty(visit: (key: number, condition: 'held' | 'damaged' | 'leaving') => void): Promise<void>;

  /** The page that has been held longest, or `NO_KEY`. With `aged`, only one that was held at the last `age`. */
  oldestHeld(aged: boolean): number;
  age(): void;
  /** False unless the page was held. */
  queue(key: number): boolean;
  /** Whether pages are queued that should not wait for a batch to fill. */
  readonly hasDue: boolean;
  makeQueueDue(): void;
  /** Makes up to `limit` failed pages due, those that failed longest ago first. */
  retry(limit: number): void;
  /** Takes queued pages, due ones first, and gives their keys in ascending order. Each must be begun or held again. */
  takeQueued(limit: number): Float64Array;
  holdAgain(key: number): void;
  /** Reads a run of taken pages, after which the array may change there. No page is begun again before it is finished. */
  beginWriteBack(firstKey: number, into: Uint8Array): RunContents | Promise<RunContents>;
  /** `written` means that the array has the sectors that were read, and has been flushed since. */
  finishWriteBack(key: number, written: boolean): void;

  /** The ranges of zeroes that the array lacks, ascending. Pages that were put since may lie over them. */
  readonly zeroRanges: readonly ZeroRange[];
  readonly hasRoomForZeroes: boolean;
  /**
   * Replaces whatever a range holds by zeroes, within the call, and survives as a put does. There must be room, and no
   * put in flight there. Its time follows what is cached in the range.
   */
  putZeroes(range: ZeroRange): Completion;
  /** If the page reads as zeroes that the array lacks, a first stretch of such pages, up to `endKey`. */
  zeroesAt(key: number, endKey: number): ZeroRange | undefined;
  /**
   * Gives the next pieces of zeroes from `fromKey` on, each of at most `limitPages(kind)`, after which the array may
   * change there. A page over a range is not written back before it. Not during the write-back of pages.
   */
  beginZeroes(fromKey: number, limitPages: (kind: ZeroKind) => number): Promise<ZeroRange[]>;
  /** With no error, the array has the zeroes and has been flushed since. False if they must be written again. */
  finishZeroes(range: ZeroRange, error?: BlockError): boolean;

  /** Whether `recordClean` has anything to do. */
  readonly hasUnrecordedClean: boolean;
  /** Lets its clean pages outlast a restart. They are recorded once `flushArray` has made the array keep what it has. */
  recordClean(flushArray: () => Completion): Promise<void>;
  /** Every change of the array but write-back goes through this. It first drops the range's clean pages, durably. */
  changeArray(firstKey: number, endKey: number, change: () => Promise<void>): Promise<void>;
  /** Visits the clean pages, a few thousand at a time. */
  eachClean(visit: (key: number) => void): Promise<void>;
  /** Drops them all, durably. */
  dropClean(): Promise<void>;

  /** Gives up every page and all zeroes. First give the record a new id, and save it. */
  discard(): Promise<void>;
  /** Takes the volume out of the catalog, durably, and gives up every dirty page. */
  remove(): Promise<void>;
}

/** What the array is told: that the range is unused, or is zeroes, or is zeroes that keep their room. */
export const ZeroKind = { Trim: 0, Zero: 1, Allocated: 2 } as const;
export type ZeroKind = (typeof ZeroKind)[keyof typeof ZeroKind];

export interface ZeroRange {
  readonly firstKey: number;
  readonly endKey: number;
  readonly kind: ZeroKind;
}

export interface ScrubStep {
  /** The whole device has been read, and the next step starts over. */
  readonly finished: boolean;
  readonly mended: readonly string[];
}

export interface PutObserver {
  /** The whole page as it is now, if DRAM has it, so that a put of part of it can keep the rest. */
  copyOf(key: number): Uint8Array | undefined;
  /** Reads now find the new version, and the page is dirty. */
  stored(key: number): void;
}

export interface RunContents {
  /** By page, the sectors to write. */
  readonly masks: Uint8Array;
  /** Pages that could not be read, and must be finished as not written. */
  readonly failures: ReadonlyMap<number, unknown>;
}

/** What the store tells, and asks, whoever runs it. */
export interface StoreListener {
  /** A put has begun to wait, or something has changed while one does. */
  shortOfRoom(): void;
  /** A page that was written back is now a clean one. Invalidate it unless it is wanted. */
  becameClean(key: number): void;
  damaged(key: number): void;
  failed(error: BlockError): void;
  /** How long a put may wait while its volume gets no room, and how it then fails. */
  roomTimeoutMs(): number;
  noRoomError(volume: StoreVolume): BlockError;
}

/** `mynvm`'s clean pages, which are written and evicted in whole segments. */
export interface Segments extends SegmentStore {
  /** Reads a whole page. False, with the page forgotten, if it is another's, or damaged, or evicted meanwhile. */
  read(key: number, into: Uint8Array): Steps<boolean>;
  /** Call it now and then. It names up to `limit` pages that lie in its way, to be written back or invalidated. */
  takeRoom(limit: number, vacate: (key: number) => void): void;
  clear(): void;
  /** Empties the segments, and gives their room to other pages. */
  giveRoomBack(): void;
}

export interface StoreUsage {
  readonly formatVersion: number;
  readonly cacheBytes: number;
  /** The size that `resize` would give it, if the device has room to spare. */
  readonly resizableToBytes?: number;
  readonly device: DriverInfo;
  /** Since the cache was formatted. */
  readonly nvramBytesWritten: number;
  readonly driveWritesPerDay: number;
  /** Since it was opened. */
  readonly commits: number;
}

export interface Verification {
  readonly pagesChecked: number;
  /** Every range, however many. */
  readonly lost: readonly VolumeRanges[];
  /** Faults that cost no data, and that a running store has mended. */
  readonly mended?: readonly string[];
}

/** A cache device as it lies, with nothing written to it. */
export interface Inspection {
  /** To read only. */
  readonly catalog: Catalog;
  readonly usage: StoreUsage;
  /** In the catalog's order, with those in ranges of zeroes. */
  readonly dirtyPages: readonly number[];
  /** Records that could have named any page. With any, the store opens only for a salvage. */
  readonly damagedHeaders: number;
  /** Faults that cost no data, and that the next start mends. */
  readonly mendable: readonly string[];
  verify(onProgress?: (fraction: number) => void): Promise<Verification>;
}
