/**
 * The memory that a server's clients can make it hold. A connection draws on three sources, in this order:
 * - a little of its own, so that nobody can stop its small requests;
 * - a reserve that never makes it wait, so that everyday I/O goes on while huge requests queue;
 * - the shared limit, which is lent in the order of asking, and taken back from clients that have stalled.
 */
import { BufferPool, MAX_IDLE_BYTES } from '../base/buffer-pool.js';
import { native } from '../linux/native.js';
import { LINK_BYTES } from './link.js';
import { MAX_LINGERING } from './listener.js';

const MIB = 2 ** 20;
const OWN_BYTES = 128 * 1024;
const RESERVE_BYTES = 32 * MIB;
const RESERVE_EACH_BYTES = 2 * MIB;
/** V8 collects once buffers have grown by this much. Large ones do not wait for that: the pool releases them. */
const GARBAGE_BYTES = 64 * MIB;

/** What a request's objects and promises are charged, besides its data. */
export const REQUEST_BYTES = 4096;

/**
 * The first stalled client is dropped after this share of the stall timeout. All that stall behind it share as much
 * again. The rest is for the work in between.
 */
const PATIENCE_SHARE = 0.4;
const CHECKS_PER_TIMEOUT = 500;

export interface MemoryLimits {
  readonly sharedBytes: number;
  /** The longest that stalled clients keep another one waiting, however many they are. */
  readonly stallTimeoutMs: number;
}

export interface Borrower {
  /** It is worth asking for memory again. */
  onMemoryFreed(): void;
  /** True if the connection has waited for its client to send or to read ever since the last call. */
  isStalled(): boolean;
  /** Closes the connection, so that its memory comes back. */
  evict(): void;
}

/** The peak of a server, whatever its clients do. `extraBytes` is what its protocol adds for each connection. */
export function peakServerBytes(sharedBytes: number, maxConnections: number, extraBytes = 0): number {
  const connectionsBytes = (maxConnections + MAX_LINGERING) * (OWN_BYTES + LINK_BYTES + extraBytes);
  return sharedBytes + RESERVE_BYTES + connectionsBytes + MAX_IDLE_BYTES + GARBAGE_BYTES;
}

export class MemoryBudget {
  readonly pool = new BufferPool(native().releaseMemory);
  private freeBytes: number;
  private freeReserveBytes = RESERVE_BYTES;
  /** Who waits, and for how much, oldest first. */
  private readonly line = new Map<MemoryShare, number>();
  /** Everyone who may borrow, and for how long each has been seen to stall. */
  private readonly stalledMs = new Map<MemoryShare, number>();
  /** Runs while someone waits. */
  private watchdog: NodeJS.Timeout | undefined;
  /** For a while after an eviction: the shorter patience with those who were behind it in the line. */
  private purge: { patienceMs: number; leftMs: number } | undefined;

  constructor(private readonly limits: MemoryLimits) {
    this.freeBytes = limits.sharedBytes;
  }

  join(share: MemoryShare): void {
    this.stalledMs.set(share, 0);
  }

  leave(share: MemoryShare): void {
    this.stalledMs.delete(share);
    this.leaveLine(share);
  }

  lendReserve(bytes: number): boolean {
    if (bytes > this.freeReserveBytes) return false;
    this.freeReserveBytes -= bytes;
    return true;
  }

  /** If it says no, the share keeps its place in the line and is told when it is worth asking again. */
  lend(share: MemoryShare, bytes: number): boolean {
    if (bytes > this.freeBytes || (this.line.size > 0 && this.first() !== share)) {
      this.line.set(share, bytes);
      this.watchdog ??= this.startWatchdog();
      return false;
    }
    this.freeBytes -= bytes;
    this.leaveLine(share);
    return true;
  }

  takeBack(sharedBytes: number, reserveBytes: number): void {
    this.freeBytes += sharedBytes;
    this.freeReserveBytes += reserveBytes;
    if (this.line.size > 0) this.first()?.borrower.onMemoryFreed();
  }

  leaveLine(share: MemoryShare): void {
    if (this.line.size > 0 && this.line.delete(share)) this.first()?.borrower.onMemoryFreed();
  }

  private first(): MemoryShare | undefined {
    return this.line.keys().next().value;
  }

  private startWatchdog(): NodeJS.Timeout {
    const intervalMs = Math.ceil(this.limits.stallTimeoutMs / CHECKS_PER_TIMEOUT);
    for (const share of this.stalledMs.keys()) this.stalledMs.set(share, 0);
    this.purge = undefined;
    return setInterval(() => this.evictStalled(intervalMs), intervalMs).unref();
  }

  /** Time is counted in checks, so that a pause of the server's own is never held against a client. */
  private evictStalled(intervalMs: number): void {
    if (this.line.size === 0) {
      clearInterval(this.watchdog);
      this.watchdog = undefined;
      return;
    }
    const { sharedBytes, stallTimeoutMs } = this.limits;
    const fullPatienceMs = PATIENCE_SHARE * stallTimeoutMs;
    if (this.purge && (this.purge.leftMs -= intervalMs) <= 0) this.purge = undefined;
    const patienceMs = this.purge?.patienceMs ?? fullPatienceMs;
    for (const [share, earlierMs] of this.stalledMs) {
      const stalledMs = share.borrower.isStalled() ? earlierMs + intervalMs : 0;
      this.stalledMs.set(share, stalledMs);
      if (stalledMs < patienceMs || share.sharedBytes === 0) continue;
      // A client shows that it has stalled only once it has been lent memory, so the line is tried in rounds.
      const rounds = Math.ceil([...this.line.values()].reduce((sum, bytes) => sum + bytes, 1) / sharedBytes);
      this.purge ??= { patienceMs: fullPatienceMs / rounds, leftMs: stallTimeoutMs - fullPatienceMs };
      share.borrower.evict();
    }
  }
}

/** One connection's account with the budget. */
export class MemoryShare {
  sharedBytes = 0;
  private reserveBytes = 0;

  constructor(
    private readonly budget: MemoryBudget,
    readonly borrower: Borrower,
  ) {
    budget.join(this);
  }

  /** What it may hold without asking. */
  get grantedBytes(): number {
    return OWN_BYTES + this.reserveBytes + this.sharedBytes;
  }

  /** Asks to hold this much in all. */
  growTo(totalBytes: number): boolean {
    const { budget } = this;
    const neededBytes = totalBytes - this.grantedBytes;
    if (neededBytes > 0) {
      const isEveryday = this.reserveBytes + neededBytes <= RESERVE_EACH_BYTES;
      if (isEveryday && budget.lendReserve(neededBytes)) this.reserveBytes += neededBytes;
      else if (budget.lend(this, neededBytes)) this.sharedBytes += neededBytes;
      else return false;
    }
    this.stopWaiting();
    return true;
  }

  shrinkTo(totalBytes: number): void {
    const spareBytes = this.grantedBytes - Math.max(totalBytes, OWN_BYTES);
    if (spareBytes <= 0) return;
    const sharedBytes = Math.min(spareBytes, this.sharedBytes);
    this.sharedBytes -= sharedBytes;
    this.reserveBytes -= spareBytes - sharedBytes;
    this.budget.takeBack(sharedBytes, spareBytes - sharedBytes);
  }

  stopWaiting(): void {
    this.budget.leaveLine(this);
  }

  /** It will ask for no more. What it still holds comes back through `shrinkTo`. */
  close(): void {
    this.budget.leave(this);
  }
}
