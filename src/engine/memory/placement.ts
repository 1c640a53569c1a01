/** Runs the policy on real memory: its decisions become moves of clean pages, and write-backs of dirty ones. */
import { type Clock, inTurns, sleep } from '../../base/clock.js';
import type { SettingTexts } from '../../base/setting.js';
import { Footprint } from '../../block/footprint.js';
import { PAGES_PER_TURN, PAGES_PER_VOLUME } from '../../block/page.js';
import type { Scratch } from '../../linux/scratch.js';
import { type Intent, WRITE_THROUGH } from '../../policy/contract/intent.js';
import { DRAM, NO_ENTRY, type Policy, type PolicyCounters, zeroCounters } from '../../policy/contract/policy.js';
import { findPolicy } from '../../policy/registry.js';
import { Planner, type VolumeTraits } from '../../policy/requests/planner.js';
import { NO_KEY, type Segments, type Store, type StoreVolume } from '../../store/store.js';
import { CleanPages, SPARE_FRAMES } from './clean-pages.js';
import { Frames } from './frames.js';

export interface PlacementOptions {
  readonly store: Store;
  readonly scratch: Scratch;
  readonly clock: Clock;
  readonly dramPages: number;
  readonly traitsOf: (volumeIndex: number) => VolumeTraits | undefined;
  /** Queues a dirty page for its array. It may be called inside a call of the policy. */
  readonly queue: (key: number) => void;
  readonly streamUnitBytes?: number;
  readonly segmentPages?: number;
}

export class Placement {
  /** These three are replaced together when the policy changes. */
  planner: Planner;
  clean: CleanPages;
  segments: Segments | undefined;
  /** The policy's N as it stands. */
  nvramPages: number;
  readonly dramPages: number;
  /** The N that the policy was created with. After a resize the store has more, until the policy is replaced. */
  private fullNvramPages: number;
  private readonly store: Store;
  private readonly frames: Frames;
  /** Where the policy may have entries, or the store clean pages. */
  private readonly footprint = new Footprint();
  /** What earlier policies counted. */
  private carried = zeroCounters();

  constructor(
    private readonly options: PlacementOptions,
    settings: SettingTexts,
  ) {
    this.store = options.store;
    this.dramPages = options.dramPages;
    this.nvramPages = this.fullNvramPages = options.store.budget.policyPages;
    this.frames = new Frames(options.dramPages + SPARE_FRAMES);
    [this.planner, this.clean, this.segments] = this.create(settings);
    this.makeRoomForSegments();
  }

  get policy(): Policy {
    return this.planner.policy;
  }

  counters(): PolicyCounters {
    const sum = { ...this.carried };
    for (const name of Object.keys(sum) as (keyof PolicyCounters)[]) sum[name] += this.policy.counters[name];
    return sum;
  }

  /** The page's bytes are being fetched under this ticket. */
  expect(key: number, entry: number, ticket: number): void {
    this.footprint.mark(key);
    this.clean.expect(entry, ticket);
  }

  /** A host's write has made the page dirty. */
  noteWritten(key: number, intent: Intent): void {
    const kept = this.planner.write(key, intent);
    // Whatever the policy answers, it must not be left with the old bytes.
    const entry = kept === NO_ENTRY ? this.policy.find(key) : kept;
    this.footprint.mark(key);
    if (entry !== NO_ENTRY) this.clean.unbind(entry);
  }

  /** Keeps a page that the array has just taken from a host, if the policy wants it. */
  keepWritten(key: number, page: Uint8Array): void {
    if (this.store.isRecorded(key)) return;
    const entry = this.planner.write(key, WRITE_THROUGH);
    this.footprint.mark(key);
    if (entry !== NO_ENTRY) this.clean.fill(entry, key, page);
  }

  /** Tells the policy of a dirty page that it does not know as one. */
  restoreDirty(key: number): void {
    this.footprint.mark(key);
    this.policy.restoreDirty(key);
  }

  restoreHeld(pages: StoreVolume): Promise<void> {
    return pages.eachDirty((key, condition) => {
      if (condition === 'held') this.restoreDirty(key);
    });
  }

  /** Tells the policy of a volume's clean pages in the store, and drops those that it has no room for. */
  restoreStored(pages: StoreVolume): Promise<void> {
    return pages.eachClean((key) => {
      this.footprint.mark(key);
      if ((this.policy.restoreStored?.(key) ?? this.policy.find(key)) === NO_ENTRY) this.store.invalidate(key);
    });
  }

  /** Gives a page an entry, if it has one or there is free room. */
  restoreClean(key: number): number {
    this.footprint.mark(key);
    return this.policy.restoreClean(key);
  }

  /** A page that was written back stays where it is, at no cost, if the policy still has it. */
  keepClean(key: number): void {
    const entry = this.policy.find(key);
    if (entry === NO_ENTRY) return this.store.invalidate(key);
    this.footprint.mark(key);
    if (this.policy.tierOf(entry) === DRAM) this.clean.move(entry, DRAM);
  }

  /** Queues one dirty page, whatever the policy thinks of it. */
  release(key: number): void {
    this.policy.clean(key);
    this.options.queue(key);
  }

  /** Queues up to `limit` of a volume's held pages, oldest first; with `aged`, only those from before its `age`. */
  releaseOldest(pages: StoreVolume, limit: number, aged = false): number {
    for (let released = 0; released < limit; released++) {
      const key = pages.oldestHeld(aged);
      if (key === NO_KEY) return released;
      this.release(key);
    }
    return limit;
  }

  /** Has the policy clean about `pages` pages of its own choice. False if it had none. */
  cleanNext(pages: number): boolean {
    const { counters } = this.policy;
    const before = counters.pagesDrained;
    for (let calls = 0; calls < pages && counters.pagesDrained - before < pages; calls++) {
      if (!this.policy.cleanNext()) return calls > 0;
    }
    return true;
  }

  /** Drops the clean pages of a range, and those on their way, in short steps that follow what is cached there. */
  async forget(firstKey: number, endKey: number): Promise<void> {
    const forgetPage = (key: number): boolean => {
      if (this.store.isRecorded(key)) return true;
      this.policy.forget(key);
      this.store.invalidate(key);
      return false;
    };
    let key = firstKey;
    while ((key = this.footprint.sweep(key, endKey, PAGES_PER_TURN, forgetPage)) < endKey) {
      await sleep(this.options.clock, 0);
    }
  }

  /** Drops every page, dirty ones too, in a first part of a range that the store replaces next. Gives that part's end. */
  forgetReplaced(firstKey: number, endKey: number): number {
    return this.footprint.sweep(firstKey, endKey, PAGES_PER_TURN, (key) => (this.policy.forget(key), false));
  }

  forgetVolume({ index, firstKey }: StoreVolume): Promise<void> {
    this.planner.forgetVolume(index);
    return this.forget(firstKey, firstKey + PAGES_PER_VOLUME);
  }

  /** Visits the keys of the pages in DRAM. */
  eachInDram(visit: (key: number) => void): Promise<void> {
    const { policy, clean } = this;
    return inTurns(this.options.clock, policy.entryLimit, PAGES_PER_TURN, (entry) => {
      if (clean === this.clean && clean.isInDram(entry)) visit(policy.keyOf(entry));
    });
  }

  /** Puts a new policy in charge. It knows no page, so follow with `restoreHeld` and `restoreStored`. It throws before it changes anything. */
  replacePolicy(settings: SettingTexts): void {
    const created = this.create(settings);
    this.carried = this.counters();
    this.clean.retire();
    this.frames.freeAll();
    this.segments?.giveRoomBack();
    [this.planner, this.clean, this.segments] = created;
    this.nvramPages = this.fullNvramPages = this.store.budget.policyPages;
    this.makeRoomForSegments();
  }

  /** A part at each call. */
  makeRoomForSegments(): void {
    this.segments?.takeRoom(PAGES_PER_TURN, (key) => {
      if (this.store.isRecorded(key)) this.release(key);
      else this.store.invalidate(key);
    });
  }

  /** Moves N towards its full size less these pages. */
  withhold(pages: number): void {
    const goal = Math.max(1, this.fullNvramPages - pages);
    if (goal === this.nvramPages) return;
    this.nvramPages = Math.max(goal, this.nvramPages - 2 * PAGES_PER_TURN);
    this.policy.resize(this.nvramPages);
  }

  private create(settings: SettingTexts): [Planner, CleanPages, Segments | undefined] {
    const { store, scratch, dramPages, traitsOf, queue, streamUnitBytes, segmentPages } = this.options;
    let segments: Segments | undefined;
    const planner = new Planner(findPolicy(settings.policy), {
      dramPages,
      nvramPages: store.budget.policyPages,
      settings,
      traitsOf,
      isEmpty: (key, entry) => clean.isEmpty(key, entry),
      streamUnitBytes,
      listener: {
        writeBack(firstKey, pages) {
          for (let key = firstKey; key < firstKey + pages; key++) queue(key);
        },
        dropped: (entry) => clean.drop(entry),
        moved: (entry, to) => clean.move(entry, to),
      },
      storeHost: {
        segmentPages,
        open: (plan) => (segments = store.openSegments(plan, (entry) => clean.bytesOf(entry))),
      },
    });
    const clean: CleanPages = new CleanPages(planner.policy, this.frames, store, scratch);
    return [planner, clean, segments];
  }
}
