import { RangeLock } from '../../block/range-lock.js';
import { inPieces, type Session } from './session.js';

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
  readonly changes: Change[] = [];
  private forgotten = 0;

  /** Stands for all that has been added so far. */
  get mark(): number {
    return this.forgotten + this.changes.length;
  }

  add(change: Change): void {
    this.changes.push({ ...change, data: change.data && new Uint8Array(change.data) });
    this.bytes += costOf(change);
  }

  forgetUpTo(mark: number): void {
    for (const change of this.changes.splice(0, Math.max(0, mark - this.forgotten))) {
      this.bytes -= costOf(change);
      this.forgotten++;
    }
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
}

function costOf(change: Change): number {
  return ENTRY_BYTES + (change.data?.length ?? 0);
}
