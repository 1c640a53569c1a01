import { BlockError } from '../../base/errors.js';
import { PAGE_BYTES } from '../../block/page.js';
import type { VolumeTraits } from '../../policy/requests/planner.js';
import type { StoreVolume, VolumeRecord } from '../../store/store.js';
import type { ArrayCounters } from '../array/array-port.js';
import type { Ownership } from '../ownership/ownership.js';
import type { RequestCounters } from '../requests/volume-device.js';
import type { WriteCounters } from '../requests/writer.js';
import type { Service } from './service.js';
import type { VolumeSettings } from './settings.js';

export interface VolumeCounters extends RequestCounters, WriteCounters, ArrayCounters {}

/** What the engine keeps for a volume whether or not its backing is there. */
export class Volume {
  readonly record: VolumeRecord;
  readonly counters: VolumeCounters = {
    hostRequests: 0,
    pageReads: 0,
    pageWrites: 0,
    readHits: 0,
    writeHits: 0,
    arrayReads: 0,
    arrayWrites: 0,
    arrayBytesRead: 0,
    arrayBytesWritten: 0,
    arrayFlushes: 0,
    arrayErrors: 0,
    bypassedBytes: 0,
  };
  /** Absent until its backing has been opened and accepted. */
  service: Service | undefined;
  /** What the planner knows of it, once it is served. */
  traits: VolumeTraits | undefined;
  /** Why its backing could not be opened or accepted. */
  refusal: Error | undefined;
  /** Its backing is being opened. */
  opening = false;
  detached = false;
  /** It was held when the cache was opened, and nobody has drained it since. */
  heldFromBefore: boolean;
  private dirtyLimitPages = Infinity;
  private shareLimitPages = Infinity;

  constructor(
    readonly pages: StoreVolume,
    readonly ownership: Ownership,
    public settings: VolumeSettings,
  ) {
    this.record = pages.record;
    this.heldFromBefore = this.isHeld;
    pages.stuck = true;
    this.configure(settings);
  }

  get name(): string {
    return this.record.facts.name;
  }

  /** Format version 1 did not store it. */
  get isHeld(): boolean {
    return this.record.facts.held || this.pages.unwrittenPages > 0;
  }

  /** Call it when its settings, its service or its size have changed. */
  configure(settings = this.settings): void {
    this.settings = settings;
    this.limitDirty(this.dirtyLimitPages);
    if (!this.service) return;
    const { sizeBytes, geometry } = this.service.device.info;
    this.traits = { sizeBytes, geometry, solidState: this.service.array.info.solidState, settings };
  }

  /** Its `max-dirty`, or what `limitDirty` has set. Housekeeping cleans ahead of it. */
  get ownLimitPages(): number {
    return Math.min(this.dirtyLimitPages, Math.floor((this.settings['max-dirty'] ?? Infinity) / PAGE_BYTES));
  }

  /** A limit beside `max-dirty`, which is not stored. */
  limitDirty(pages: number): void {
    this.dirtyLimitPages = pages;
    this.limitShare(this.shareLimitPages);
  }

  /** The most of the buffer that the other volumes leave it. */
  limitShare(pages: number): void {
    this.shareLimitPages = pages;
    this.pages.maxDirtyPages = Math.min(pages, this.ownLimitPages);
  }

  /** The error for something that needed the array to take writes. */
  explain(what: string): BlockError {
    const { service, refusal } = this;
    if (service && !refusal) return service.writeBack.explain(what);
    return new BlockError('EIO', `${what}: ${refusal?.message ?? 'the array does not answer'}`);
  }

  noRoomError(): BlockError {
    const { damagedPages, dirtyPages } = this.pages;
    if (damagedPages === 0 || damagedPages < dirtyPages) return this.explain('the write buffer is full');
    return new BlockError('EIO', 'the write buffer is full of damaged pages: stop, and run "hibachi check --salvage"');
  }
}
