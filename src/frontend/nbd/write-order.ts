/**
 * Keeps a connection's late writes from landing over newer ones.
 *
 * A client that gives a connection up sends its unanswered writes again on another, and then newer ones. The first
 * copies can still be in a socket or on the network, and NBD has no session that would tie the two connections
 * together. So a connection comes into doubt when another one opens, or when it has been quiet for a while. If others
 * have written since, its next write waits until its client is known to be there or gone. A client that has gone
 * still has its writes made, as `NBD_CMD_DISC` demands, but as if they had come first: around what the others wrote.
 */

export interface ByteRange {
  readonly start: number;
  readonly end: number;
}

const HISTORY_LENGTH = 4096;
const EVERYTHING: readonly ByteRange[] = [{ start: 0, end: Infinity }];
/** The rank of a write whose client is still there: it is newer than any from a client that has gone. */
const PRESENT = Infinity;

/** The latest changes to one volume, through all of its connections. */
export class WriteHistory {
  /** How many there have been. */
  count = 0;
  private connections = 0;
  /** A ring of start, end and rank. */
  private readonly entries = new Float64Array(3 * HISTORY_LENGTH);

  /** A later connection has a higher rank. */
  nextRank(): number {
    return ++this.connections;
  }

  add(start: number, end: number, rank: number): void {
    const at = 3 * (this.count++ % HISTORY_LENGTH);
    this.entries[at] = start;
    this.entries[at + 1] = end;
    this.entries[at + 2] = rank;
  }

  /** The changes from number `first` on that outrank `rank`. If some are forgotten, they may have been anywhere. */
  rangesSince(first: number, rank: number): readonly ByteRange[] {
    if (this.count - first > HISTORY_LENGTH) return EVERYTHING;
    const ranges: ByteRange[] = [];
    for (let index = first; index < this.count; index++) {
      const at = 3 * (index % HISTORY_LENGTH);
      if (this.entries[at + 2] > rank) ranges.push({ start: this.entries[at], end: this.entries[at + 1] });
    }
    return ranges;
  }
}

/** One connection's place in a volume's history. */
export class WriteOrder {
  private client: 'present' | 'in doubt' | 'gone' = 'present';
  private readonly rank: number;
  /** The changes before this number are older than any write that the connection has yet to start, or are in `newer`. */
  private seen: number;
  /** In order of their starts. */
  private newer: readonly ByteRange[] = [];

  constructor(private readonly history: WriteHistory) {
    this.rank = history.nextRank();
    this.seen = history.count;
  }

  /** True while no write may start, until `confirm` or `depart`. */
  get mustWait(): boolean {
    return this.client === 'in doubt' && this.seen !== this.history.count;
  }

  /** Input has arrived. */
  onInput(): void {
    if (this.client === 'present') this.seen = this.history.count;
  }

  doubt(): void {
    if (this.client === 'present') this.client = 'in doubt';
  }

  /** The client has been shown to have the connection open now. */
  confirm(): void {
    if (this.client === 'gone') return;
    this.client = 'present';
    this.seen = this.history.count;
  }

  /** The client has closed the connection, or will send no more. */
  depart(): void {
    this.client = 'gone';
  }

  /** Records a change that is about to start. Gives the parts that may be made, or `undefined` if all of it may. */
  begin(start: number, end: number): ByteRange[] | undefined {
    const isGone = this.client === 'gone';
    if (isGone) this.collectNewer();
    this.history.add(start, end, isGone ? this.rank : PRESENT);
    this.seen = this.history.count;
    return isGone ? this.partsLeft(start, end) : undefined;
  }

  private collectNewer(): void {
    const added = this.history.rangesSince(this.seen, this.rank);
    if (added.length === 0) return;
    const all = [...this.newer, ...added];
    this.newer = all.length > HISTORY_LENGTH ? EVERYTHING : all.sort((a, b) => a.start - b.start);
  }

  private partsLeft(start: number, end: number): ByteRange[] | undefined {
    const parts: ByteRange[] = [];
    let next = start;
    for (const range of this.newer) {
      if (range.start >= end) break;
      if (range.end <= next) continue;
      if (range.start > next) parts.push({ start: next, end: range.start });
      next = range.end;
    }
    if (next === start) return undefined;
    return next < end ? [...parts, { start: next, end }] : parts;
  }
}
