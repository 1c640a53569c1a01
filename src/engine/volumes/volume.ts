import type { Clock } from '../../base/clock.js';
import { BlockError } from '../../base/errors.js';
import { pageKey } from '../../block/page.js';
import { formatTime } from '../../base/units.js';
import type { VolumeRecord } from '../../store/format/catalog.js';
import type { DirtyPages } from '../../store/space/dirty-pages.js';
import type { VolumeCounters } from '../management.js';
import type { VolumeSettings } from '../settings.js';
import { SlotAccount } from '../../store/space/slot-account.js';
import { SlotState } from '../../store/space/slot-table.js';

/** What the engine keeps for a volume whether or not its backing is there. */
export class Volume {
  /** The key of its page 0. */
  readonly firstKey: number;
  readonly account: SlotAccount;
  readonly counters: VolumeCounters = {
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
  /** Why the array is missing, or why write-back last failed. */
  problem: BlockError | undefined;
  /** Detached. A write that is still in flight must leave nothing behind. */
  removed = false;
  /** Called when pages have been queued for write-back. */
  onQueued: () => void = () => undefined;

  constructor(
    readonly index: number,
    readonly record: VolumeRecord,
    readonly dirty: DirtyPages,
    public settings: VolumeSettings,
    clock: Clock,
    private readonly timeoutMs: () => number,
  ) {
    this.firstKey = pageKey(index, 0);
    const damagedPages = (): number => dirty.count(SlotState.Damaged);
    this.account = new SlotAccount(clock, timeoutMs, () => this.fullError(damagedPages()), damagedPages);
  }

  get name(): string {
    return this.record.facts.name;
  }

  closedError(): BlockError {
    return new BlockError('ESHUTDOWN', `volume ${this.name} is closed`);
  }

  /** The error for something that needed the array to take writes. */
  explain(what: string): BlockError {
    const cause = this.problem?.message ?? `the array has taken no write for ${formatTime(this.timeoutMs())}`;
    return new BlockError(this.problem?.code === 'ENOSPC' ? 'ENOSPC' : 'EIO', `${what}: ${cause}`);
  }

  private fullError(damagedPages: number): BlockError {
    if (damagedPages === 0 || damagedPages < this.dirty.total) return this.explain('the write buffer is full');
    return new BlockError('EIO', 'the write buffer is full of damaged pages: stop, and run "hibachi check --salvage"');
  }
}
