/** Joins the policy to memory: its decisions become moves of clean pages and write-backs of dirty ones. */
import { type Clock, sleep } from '../../base/clock.js';
import type { ArrayGeometry } from '../../block/geometry.js';
import type { SettingTexts } from '../../base/setting.js';
import {
  type Policy,
  type PolicyCounters,
  type PolicyListener,
  type StoreHost,
  zeroCounters,
} from '../../policy/contract/policy.js';
import { findPolicy } from '../../policy/registry.js';
import { CleanStore } from './clean-pages.js';
import { NO_FRAME } from './frames.js';
import { Scratch } from '../../linux/scratch.js';
import { NvramStore } from '../../store/segments/segment-ring.js';
import { NO_SLOT, SlotState } from '../../store/space/slot-table.js';
import type { Volume } from '../volumes/volume.js';
import type { WriteBuffer } from '../../store/pages/slot-store.js';

/** Work on this many pages takes a few milliseconds, after which requests get their turn. */
export const PAGES_PER_TURN = 8192;

/** The most keys or slots that one step looks at for the segment store. */
const STORE_LOOKS = 65536;

export class Cache {
  policy: Policy;
  /** Where the policy has one. */
  store: NvramStore | undefined;
  readonly clean: CleanStore;
  readonly scratch = new Scratch(64 * 2 ** 20);
  /** The policy's N as it stands. */
  nvramPages: number;
  /** Counts hosts' requests, so that background work can tell when they have gone quiet. */
  requests = 0;
  /** What earlier policies counted. */
  private carried = zeroCounters();
  /** The next of the store's slots to clear of a dirty page from before its fence. */
  private vacating = 0;

  constructor(
    readonly buffer: WriteBuffer,
    readonly clock: Clock,
    readonly dramPages: number,
    settings: SettingTexts,
    private readonly geometryOf: (volumeIndex: number) => ArrayGeometry | undefined,
    private readonly segmentPages: number | undefined,
  ) {
    this.nvramPages = buffer.budget.policyPages;
    [this.policy, this.store] = this.createPolicy(settings);
    this.clean = new CleanStore(buffer, this.scratch, dramPages, this.policy);
    this.claimStoreRoom();
  }

  counters(): PolicyCounters {
    const sum = { ...this.carried };
    for (const name of Object.keys(sum) as (keyof PolicyCounters)[]) sum[name] += this.policy.counters[name];
    return sum;
  }

  /** Queues up to `limit` pages from the front of a list of held pages. Returns how many. */
  release(volume: Volume, list: number, limit: number): number {
    for (let released = 0; released < limit; released++) {
      const slot = volume.dirty.first(list);
      if (slot === NO_SLOT) return released;
      this.policy.clean(this.buffer.slots.keyOf(slot));
      this.buffer.release(slot);
    }
    return limit;
  }

  /** Queues up to `limit` of a volume's held pages, those of streams and then the oldest first. */
  releaseOldest(volume: Volume, limit: number): number {
    const { stream, old, young } = volume.dirty;
    return [stream, old, young].reduce((count, list) => count + this.release(volume, list, limit - count), 0);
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

  /** Drops the clean pages of a range. It looks at the range or at the entries, whichever is shorter. */
  forget(firstKey: number, endKey: number): void {
    const { policy, clean } = this;
    if (endKey - firstKey <= Math.max(policy.entryLimit, this.store ? STORE_LOOKS : 0)) {
      for (let key = firstKey; key < endKey; key++) policy.forget(key);
      return;
    }
    // Signatures do not tell which pages lie in a range.
    this.store?.clear();
    for (let entry = 0; entry < policy.entryLimit; entry++) {
      const key = clean.isBound(entry) ? policy.keyOf(entry) : -1;
      if (key >= firstKey && key < endKey) policy.forget(key);
    }
  }

  /** Visits every entry that has bytes or awaits them. */
  eachBoundEntry(visit: (entry: number) => void): Promise<void> {
    const { policy } = this;
    return this.inTurns(policy.entryLimit, (entry) => {
      if (policy === this.policy && this.clean.isBound(entry)) visit(entry);
    });
  }

  eachSlot(visit: (slot: number, state: number) => void): Promise<void> {
    const { state, count } = this.buffer.slots;
    return this.inTurns(count, (slot) => visit(slot, state[slot]));
  }

  /** Tells the policy of the held pages of these volumes. */
  restoreDirty(isWanted: (volume: Volume) => boolean): Promise<void> {
    return this.eachSlot((slot, state) => {
      if (state !== SlotState.Held || !isWanted(this.buffer.volumeOf(slot))) return;
      this.policy.restoreDirty(this.buffer.slots.keyOf(slot));
    });
  }

  /** Puts a new policy in charge. It starts with no clean pages; follow with `restoreDirty`. */
  async replacePolicy(settings: SettingTexts): Promise<void> {
    const [policy, store] = this.createPolicy(settings);
    this.clean.suspended = true;
    await this.eachBoundEntry((entry) => this.clean.unbind(entry));
    this.carried = this.counters();
    this.policy = policy;
    this.store?.giveRoomBack();
    this.store = store;
    this.nvramPages = this.buffer.budget.policyPages;
    this.clean.usePolicy(policy);
    this.clean.suspended = false;
    this.claimStoreRoom();
  }

  /** Gets the segment store its slots, a part at each call: dirty pages that lie there are written back. */
  tendStore(): void {
    const { buffer } = this;
    this.claimStoreRoom();
    if (!this.store?.hasRoom) return;
    const end = Math.min(buffer.slots.count, this.vacating + STORE_LOOKS);
    for (let left = PAGES_PER_TURN; this.vacating < end && left > 0; this.vacating++) {
      if (buffer.slots.state[this.vacating] !== SlotState.Held || buffer.volumeOf(this.vacating).account.stuck)
        continue;
      this.policy.clean(buffer.slots.keyOf(this.vacating));
      buffer.release(this.vacating);
      left--;
    }
  }

  /** Moves N towards its full size less the pages that cannot be written. */
  withhold(stuckPages: number): void {
    const goal = Math.max(1, this.buffer.budget.policyPages - stuckPages);
    if (goal === this.nvramPages) return;
    this.nvramPages = Math.max(goal, this.nvramPages - 2 * PAGES_PER_TURN);
    this.policy.resize(this.nvramPages);
  }

  private claimStoreRoom(): void {
    const { store, clean } = this;
    if (!store || store.hasRoom || !store.takeRoom()) return;
    this.vacating = store.firstSlot;
    clean.shed(clean.boundSlots);
  }

  private createPolicy(settings: SettingTexts): [Policy, NvramStore | undefined] {
    const { buffer, dramPages, geometryOf } = this;
    const listener: PolicyListener = {
      writeBack(firstKey, pages) {
        for (let key = firstKey; key < firstKey + pages; key++) buffer.release(buffer.slots.find(key));
      },
      dropped: (entry) => this.clean.unbind(entry),
      moved: (entry, to) => this.clean.move(entry, to),
    };
    const nvramPages = buffer.budget.policyPages;
    const bytesOf = (entry: number): Uint8Array | undefined => {
      const frame = this.clean.frameOf(entry);
      return frame === NO_FRAME ? undefined : this.clean.frames.view(frame);
    };
    let store: NvramStore | undefined;
    const storeHost: StoreHost = {
      segmentPages: this.segmentPages,
      open: (plan) => (store = new NvramStore(plan, buffer, this.scratch, bytesOf)),
    };
    const policy = findPolicy(settings.policy).create({
      dramPages,
      nvramPages,
      listener,
      settings,
      geometryOf,
      storeHost,
    });
    return [policy, store];
  }

  private async inTurns(count: number, step: (index: number) => void): Promise<void> {
    for (let first = 0; first < count; first += PAGES_PER_TURN) {
      if (first > 0) await sleep(this.clock, 0);
      for (let index = first; index < Math.min(count, first + PAGES_PER_TURN); index++) step(index);
    }
  }
}
