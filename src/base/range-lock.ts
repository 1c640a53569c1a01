import type { Cancellation } from './cancellation.js';
import { BlockError } from './errors.js';
import { Line, type Place } from './line.js';

/** A place in the line for a range. Release it exactly once, also when `granted` rejects. */
export interface RangeClaim {
  /** `undefined` if the range was free. Rejects if the wait is cancelled. */
  readonly granted: Promise<void> | undefined;
  release(): void;
}

interface Claim {
  readonly start: number;
  readonly end: number;
  readonly followers: Claim[];
  blockers: number;
  grant?: () => void;
}

/** Grants overlapping ranges one at a time, in order of arrival. Ranges are half-open, in any unit. */
export class RangeLock {
  private readonly claims = new Line<Claim>();

  isFree(start: number, end: number): boolean {
    for (let place = this.claims.first; place; place = place.behind) {
      if (place.item.start < end && start < place.item.end) return false;
    }
    return true;
  }

  claim(start: number, end: number, cancellation?: Cancellation): RangeClaim {
    const claim: Claim = { start, end, followers: [], blockers: 0 };
    for (let place = this.claims.first; place; place = place.behind) {
      const earlier = place.item;
      if (earlier.start >= end || start >= earlier.end) continue;
      earlier.followers.push(claim);
      claim.blockers++;
    }
    const own = this.claims.join(claim);
    return { granted: claim.blockers === 0 ? undefined : wait(claim, cancellation), release: () => this.remove(own) };
  }

  /** Runs `work` once the range is granted, and releases it afterwards. */
  async run<T>(start: number, end: number, work: () => T | Promise<T>, cancellation?: Cancellation): Promise<T> {
    const claim = this.claim(start, end, cancellation);
    try {
      if (claim.granted) await claim.granted;
      return await work();
    } finally {
      claim.release();
    }
  }

  private remove(place: Place<Claim>): void {
    this.claims.leave(place);
    for (const follower of place.item.followers) if (--follower.blockers === 0) follower.grant?.();
  }
}

function wait(claim: Claim, cancellation: Cancellation | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const cancel = (): void => reject(new BlockError('ECANCELED', 'the request was cancelled'));
    if (cancellation?.cancelled) return cancel();
    const stopListening = cancellation?.onCancel(cancel);
    claim.grant = () => {
      stopListening?.();
      resolve();
    };
  });
}
