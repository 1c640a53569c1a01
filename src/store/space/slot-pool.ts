/**
 * Decides who gets a free slot. Each volume can always have its share of the reserve, whatever the others hold, so an
 * array that has stalled holds up its own volume alone. Waiting writes are served in order of arrival.
 */
import type { Cancellation } from '../../base/cancellation.js';
import type { Clock } from '../../base/clock.js';
import { BlockError } from '../../base/errors.js';
import type { PageBudget } from '../../policy/requests/batching.js';
import type { FreeSlots, Lane } from './free-slots.js';
import { NO_SLOT, SlotState } from './slot-table.js';

export class SlotPool {
  readonly accounts: SlotAccount[] = [];
  /** `max-dirty`, in pages. */
  dirtyLimit = Infinity;
  private tickets = 0;
  private serving = false;

  /** `onShortage` is called when a write begins to wait, and whenever something changes while one does. */
  constructor(
    private readonly free: FreeSlots,
    private readonly budget: () => PageBudget,
    private readonly onShortage: () => void,
  ) {}

  get waiting(): number {
    let count = 0;
    for (const account of this.accounts) count += account.waiters.length;
    return count;
  }

  private get reservePages(): number {
    return this.budget().reservePages;
  }

  /** A slot for a host's write, or `NO_SLOT` if it has to wait. */
  take(account: SlotAccount, lane: Lane): number {
    return account.waiters.length === 0 && this.mayTake(account) ? this.grant(account, lane) : NO_SLOT;
  }

  /** Resolves with one slot or more, up to `wanted`. */
  wait(account: SlotAccount, wanted: number, cancellation: Cancellation | undefined): Promise<number[]> {
    this.onShortage();
    return account.wait(wanted, this.tickets++, cancellation);
  }

  /** A slot for a clean page or a move, or `NO_SLOT`: those never wait, and never come before a write. */
  takeSpare(state: SlotState, lane: Lane): number {
    return this.free.count > this.owed(undefined) && this.waiting === 0 ? this.free.take(state, lane) : NO_SLOT;
  }

  /** A slot no longer counts against its volume. The caller frees it or keeps it for a clean page. */
  discharge(account: SlotAccount): void {
    account.used--;
    this.serveSoon();
  }

  noteShortage(): void {
    if (this.waiting > 0) this.onShortage();
  }

  /** Waits until the caller has freed all that it is freeing, so that a write gets its slots in one go. */
  serveSoon(): void {
    if (this.serving || this.waiting === 0) return;
    this.serving = true;
    void Promise.resolve().then(() => {
      this.serving = false;
      for (let account = this.nextInLine(); account; account = this.nextInLine()) {
        const [waiter] = account.waiters;
        const slots: number[] = [];
        while (slots.length < waiter.wanted && this.mayTake(account))
          slots.push(this.grant(account, this.free.laneFor(waiter.wanted)));
        waiter.settle(slots);
      }
    });
  }

  private nextInLine(): SlotAccount | undefined {
    let next: SlotAccount | undefined;
    for (const account of this.accounts) {
      if (account.waiters.length === 0 || !this.mayTake(account)) continue;
      if (!next || account.waiters[0].ticket < next.waiters[0].ticket) next = account;
    }
    return next;
  }

  private grant(account: SlotAccount, lane: Lane): number {
    account.used++;
    account.progressed();
    return this.free.take(SlotState.Filling, lane);
  }

  mayTake(account: SlotAccount): boolean {
    if (this.free.count === 0) return false;
    if (this.dirtyLimit !== Infinity && this.usedBeside(account) >= this.dirtyLimit) return false;
    if (account.dirtyLimit !== Infinity && account.atRisk >= account.dirtyLimit) return false;
    if (this.free.count > this.reservePages || account.used < this.share) return true;
    return this.free.count > Math.max(this.owed(account), this.headroomFrom(account));
  }

  /**
   * Free slots that a volume with more than an equal part of the cache must leave. A rewrite needs a slot until the next
   * commit, so with none to spare every other volume would write at the pace of this one's array.
   */
  private headroomFrom(account: SlotAccount): number {
    const volumes = this.accounts.length;
    const isGreedy = account.used * volumes > this.free.limit;
    return isGreedy && volumes > 1 ? Math.floor(this.reservePages / 2) : 0;
  }

  private get share(): number {
    return Math.max(1, Math.floor(this.reservePages / 2 / this.accounts.length));
  }

  /** Free slots that are kept for the shares of other volumes. */
  private owed(asking: SlotAccount | undefined): number {
    let slots = 0;
    for (const account of this.accounts) if (account !== asking) slots += Math.max(0, this.share - account.used);
    return slots;
  }

  /** What counts against `max-dirty` for this volume: another volume's stuck pages do not. */
  private usedBeside(asking: SlotAccount): number {
    let slots = 0;
    for (const account of this.accounts) if (account === asking || !account.stuck) slots += account.atRisk;
    return slots;
  }
}

const LOOK_EVERY_MS = 1000;

interface Waiter {
  readonly wanted: number;
  /** Orders the waiters of all volumes by arrival. */
  readonly ticket: number;
  readonly settle: (outcome: number[] | BlockError) => void;
}

/** One volume's use of slots, and its writes that wait for one. */
export class SlotAccount {
  /** Slots that are being filled, or in which a recovery could find dirty data. */
  used = 0;
  /** The array takes no writes, so these slots will not come back soon. */
  stuck = false;
  /** The volume's own `max-dirty`, in pages. */
  dirtyLimit = Infinity;
  readonly waiters: Waiter[] = [];
  /** The wait timed out and nothing has changed since, so later writes fail without waiting again. */
  private exhausted = false;
  private closed: BlockError | undefined;
  private stopTimer: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: () => number,
    private readonly whyFull: () => BlockError,
    private readonly damagedPages: () => number,
    private readonly isDeviceStalled: () => boolean,
  ) {}

  /** What counts against `max-dirty`. Damaged pages do not: only a write can end them, so they must not keep it out. */
  get atRisk(): number {
    return this.used - this.damagedPages();
  }

  wait(wanted: number, ticket: number, cancellation: Cancellation | undefined): Promise<number[]> {
    return new Promise((resolve, reject) => {
      const cancelled = (): BlockError => new BlockError('ECANCELED', 'the request was cancelled');
      if (cancellation?.cancelled) return reject(cancelled());
      if (this.closed) return reject(this.closed);
      if (this.exhausted) return reject(this.whyFull());
      const settle = (outcome: number[] | BlockError): void => {
        stopListening?.();
        this.waiters.splice(this.waiters.indexOf(waiter), 1);
        if (this.waiters.length === 0) this.clearTimer();
        if (outcome instanceof BlockError) reject(outcome);
        else resolve(outcome);
      };
      const waiter = { wanted, ticket, settle };
      const stopListening = cancellation?.onCancel(() => settle(cancelled()));
      this.waiters.push(waiter);
      if (!this.stopTimer) this.startTimer();
    });
  }

  /** The time limit counts from the last progress, so a long line before a healthy array fails nobody. */
  progressed(): void {
    this.exhausted = false;
    if (!this.stopTimer) return;
    this.clearTimer();
    this.startTimer();
  }

  /** Fails the writes that wait, and any that would. */
  close(error: BlockError): void {
    this.closed ??= error;
    this.failWaiters(error);
  }

  private failWaiters(error: BlockError): void {
    while (this.waiters.length > 0) this.waiters[0].settle(error);
  }

  /** The limit is for an array. While the cache device itself pauses no room can come, and its own, longer limit holds. */
  private startTimer(leftMs = this.timeoutMs()): void {
    const stepMs = Math.min(leftMs, LOOK_EVERY_MS);
    this.stopTimer = this.clock.after(stepMs, () => {
      if (leftMs > 0 && this.isDeviceStalled()) return this.startTimer();
      if (leftMs > stepMs) return this.startTimer(leftMs - stepMs);
      this.exhausted = true;
      this.failWaiters(this.whyFull());
    });
  }

  private clearTimer(): void {
    this.stopTimer?.();
    this.stopTimer = undefined;
  }
}
