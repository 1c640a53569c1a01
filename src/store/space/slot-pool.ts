/**
 * Decides who gets a free slot. Each volume can always have its share of the reserve, whatever the others hold, so an
 * array that has stalled holds up its own volume alone. Waiting writes are served in order of arrival.
 */
import type { Cancellation } from '../../base/cancellation.js';
import type { FreeSlots } from './free-slots.js';
import type { SlotAccount } from './slot-account.js';
import { NO_SLOT, SlotState } from './slot-table.js';

export class SlotPool {
  readonly accounts: SlotAccount[] = [];
  /** `max-dirty`, in pages. */
  dirtyLimit = Infinity;
  /** Called when a write begins to wait, and whenever something changes while one does. */
  onShortage: () => void = () => undefined;
  private tickets = 0;
  private serving = false;

  constructor(
    private readonly free: FreeSlots,
    private readonly reservePages: number,
  ) {
    free.onFree = () => this.serveSoon();
  }

  get waiting(): number {
    let count = 0;
    for (const account of this.accounts) count += account.waiters.length;
    return count;
  }

  /** A slot for a host's write, or `NO_SLOT` if it has to wait. */
  take(account: SlotAccount): number {
    return account.waiters.length === 0 && this.mayTake(account) ? this.grant(account) : NO_SLOT;
  }

  /** Resolves with one slot or more, up to `wanted`. */
  wait(account: SlotAccount, wanted: number, cancellation: Cancellation | undefined): Promise<number[]> {
    this.onShortage();
    return account.wait(wanted, this.tickets++, cancellation);
  }

  /** A slot for a clean page, or `NO_SLOT`: those never wait, and never come before a write. */
  takeClean(): number {
    return this.free.count > this.owed(undefined) && this.waiting === 0 ? this.free.take(SlotState.Clean) : NO_SLOT;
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
        while (slots.length < waiter.wanted && this.mayTake(account)) slots.push(this.grant(account));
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

  private grant(account: SlotAccount): number {
    account.used++;
    account.progressed();
    return this.free.take(SlotState.Filling);
  }

  mayTake(account: SlotAccount): boolean {
    if (this.free.count === 0) return false;
    if (this.dirtyLimit !== Infinity && this.usedBeside(account) >= this.dirtyLimit) return false;
    return this.free.count > this.reservePages || account.used < this.share || this.free.count > this.owed(account);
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
