/** What a connection may hold whatever the others do, so that clients that have stalled cannot stop everyday I/O. */
const OWN_BYTES = 2 * 2 ** 20;

/** The memory for requests that connections borrow beyond their own. Borrowers are served in the order that they ask. */
export class MemoryBudget {
  private readonly line = new Set<MemoryShare>();

  constructor(private freeBytes: number) {}

  get hasWaiters(): boolean {
    return this.line.size > 0;
  }

  /** If it says no, the share keeps its place in the line and is woken when it is worth asking again. */
  lend(share: MemoryShare, bytes: number): boolean {
    if (bytes > this.freeBytes || (this.hasWaiters && this.first() !== share)) {
      this.line.add(share);
      return false;
    }
    this.freeBytes -= bytes;
    this.leaveLine(share);
    return true;
  }

  takeBack(bytes: number): void {
    this.freeBytes += bytes;
    this.first()?.wake();
  }

  leaveLine(share: MemoryShare): void {
    if (this.hasWaiters && this.line.delete(share)) this.first()?.wake();
  }

  private first(): MemoryShare | undefined {
    return this.line.values().next().value;
  }
}

/** One connection's account with the budget. */
export class MemoryShare {
  borrowedBytes = 0;

  constructor(
    private readonly budget: MemoryBudget,
    readonly wake: () => void,
  ) {}

  /** Asks to hold this much in all. */
  growTo(totalBytes: number): boolean {
    const neededBytes = totalBytes - OWN_BYTES - this.borrowedBytes;
    if (neededBytes <= 0) this.stopWaiting();
    else if (this.budget.lend(this, neededBytes)) this.borrowedBytes += neededBytes;
    else return false;
    return true;
  }

  shrinkTo(totalBytes: number): void {
    const spareBytes = this.borrowedBytes - Math.max(0, totalBytes - OWN_BYTES);
    if (spareBytes <= 0) return;
    this.borrowedBytes -= spareBytes;
    this.budget.takeBack(spareBytes);
  }

  stopWaiting(): void {
    this.budget.leaveLine(this);
  }
}
