import type { Clock } from '../../base/clock.js';
import { Idleness } from '../../policy/requests/idleness.js';
import type { Store } from '../../store/store.js';
import type { ArrayPort } from './array-port.js';

const MAX_DEPTH = 64;
/** With the array to itself and no write in need of room. A host that wakes waits for this many. */
const SPARE_DEPTH = 16;
/** Hosts count as present for this long after a request. */
const READERS_MS = 30_000;
const WRITERS_MS = 1000;

/**
 * Shares one array between hosts and write-back, by how many writes, or stripes of them, may be in flight. A miss waits behind all of those,
 * so while hosts use the array there is one. That number rises smoothly as the room for new writes runs out.
 */
export class Pace {
  readonly idleness = new Idleness();
  private lastArrayUseMs = -Infinity;
  private lastWriteMs = -Infinity;
  /** Counted instead of timed, which would cost each write a look at the clock. */
  private hasNewWrites = false;

  constructor(
    private readonly store: Pick<Store, 'freePages' | 'budget' | 'waitingWrites'>,
    private readonly array: Pick<ArrayPort, 'info'>,
    private readonly clock: Clock,
  ) {}

  /** A host waits for the array. */
  noteArrayUse(): void {
    this.lastArrayUseMs = this.clock.nowMs();
    this.idleness.noteWork();
  }

  noteWrite(): void {
    this.hasNewWrites = true;
    this.idleness.noteWork();
  }

  depth(): number {
    const { store } = this;
    const nowMs = this.clock.nowMs();
    if (this.hasNewWrites) [this.lastWriteMs, this.hasNewWrites] = [nowMs, false];
    const members = this.array.info.geometry?.dataDisks ?? 1;
    const hasReaders = nowMs - this.lastArrayUseMs < READERS_MS;
    const least = hasReaders ? Math.min(2, members) : Math.min(MAX_DEPTH, Math.max(SPARE_DEPTH, 4 * members));
    if (nowMs - this.lastWriteMs >= WRITERS_MS && store.waitingWrites === 0) return least;
    // A batch starts with half of the reserve free, and should end before the next one has used that up.
    const pressure = store.waitingWrites > 0 ? 1 : Math.max(0, 1 - (2 * store.freePages) / store.budget.reservePages);
    return Math.round(least * (MAX_DEPTH / least) ** pressure);
  }
}
