import { BufferPool, pooledBytes } from '../../base/buffer-pool.js';
import type { Cancellation } from '../../base/cancellation.js';
import { messageOf } from '../../base/errors.js';
import { RangeLock } from '../../base/range-lock.js';
import { ConnectionLost, inPieces, type Session } from './session.js';

/** A write, or without `data`, zeroes. */
export interface Change {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly data?: Uint8Array;
  readonly keepAllocated?: boolean;
}

/** What a change is taken to cost besides its data, so that a run of zeroes fills the log too. */
const ENTRY_BYTES = 512;

export function sendChange(session: Session, change: Change, fua = false): Promise<void> {
  const { offsetBytes, lengthBytes, data, keepAllocated } = change;
  if (data) return session.write(offsetBytes, data, { fua });
  return session.writeZeroes(offsetBytes, lengthBytes, { fua, keepAllocated });
}

/** Changes that the server has answered but not flushed. It may forget them when it restarts. */
export class UnflushedLog {
  bytes = 0;
  readonly changes: (Change & { readonly data?: Buffer })[] = [];
  /** Copies that were left to the garbage collector would have it stop the server every few writes. */
  private readonly copies = new BufferPool();
  private readonly flushTurn = new RangeLock();
  private flushesBegun = 0;
  /** The number of the last flush that succeeded. */
  private lastFlushed = 0;

  add(change: Change): void {
    const data = change.data && this.copies.take(change.data.length);
    data?.set(change.data!);
    this.changes.push({ ...change, data });
    this.bytes += costOf(change);
  }

  /**
   * Flushes, and forgets what that covers. Flushes go one at a time: a server that drops data tells only one of them,
   * and another's success could arrive first. Those that have waited share the next.
   */
  flush(session: Session, cancellation: Cancellation | undefined): Promise<void> {
    const needed = this.flushesBegun + 1;
    const work = (): Promise<void> | undefined => (this.lastFlushed < needed ? this.flushAlone(session) : undefined);
    return this.flushTurn.run(0, 1, work, cancellation);
  }

  /** Sends every change again. A server may reorder what it has in flight, so those that overlap go one by one. */
  resend(session: Session): Promise<void> {
    const changes = [...this.changes];
    const lock = new RangeLock();
    return inPieces(changes.length, 1, (index) => {
      const { offsetBytes, lengthBytes } = changes[index];
      return lock.run(offsetBytes, offsetBytes + lengthBytes, () => sendChange(session, changes[index]));
    });
  }

  private async flushAlone(session: Session): Promise<void> {
    const [number, covered] = [++this.flushesBegun, this.changes.length];
    try {
      await session.flush();
    } catch (error) {
      // The server may have dropped the data, and a second flush would prove nothing. A new session sends it again.
      session.retire(messageOf(error));
      throw error;
    }
    if (!session.usable) throw new ConnectionLost('it ended during a flush');
    this.lastFlushed = number;
    for (const change of this.changes.splice(0, covered)) {
      this.bytes -= costOf(change);
      if (change.data) this.copies.give(change.data);
    }
  }
}

function costOf(change: Change): number {
  return ENTRY_BYTES + (change.data ? pooledBytes(change.data.length) : 0);
}
