import { assert } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { BlockError, messageOf } from '../../base/errors.js';
import { InFlight } from '../../base/in-flight.js';
import type { Completion } from '../../base/steps.js';
import { formatTime } from '../../base/units.js';
import type { DriverInfo, NvramDriver } from './driver.js';

export type HealthState = 'ok' | 'stalled' | 'failed' | 'closed';

const TRANSITIONS: Record<HealthState, readonly HealthState[]> = {
  ok: ['stalled', 'failed', 'closed'],
  stalled: ['ok', 'failed', 'closed'],
  failed: ['closed'],
  closed: [],
};

const STALL_MS = 5000;
/** Longer than a drive's reset takes. A device that is silent for this long has failed. */
const GIVE_UP_MS = 120_000;

export interface StoreHealth {
  /** `stalled`: a request has waited for seconds. `failed`: the store only reads from now on. */
  readonly state: HealthState;
  /** Why puts and commits are refused, once it is `failed` or `closed`. */
  readonly failure: BlockError | undefined;
}

/**
 * Counts a driver's writes, and keeps its health. After one failed write or commit it only reads: a commit that
 * succeeds after a failed one proves nothing, since the system may have dropped what it could not write.
 */
export class GuardedDriver implements NvramDriver, StoreHealth {
  readonly info: DriverInfo;
  bytesWritten = 0;
  commits = 0;
  failure: BlockError | undefined;
  /** Resolves when a write or commit fails. */
  readonly failed: Promise<BlockError>;
  private announceFailure!: (failure: BlockError) => void;
  private known: HealthState = 'ok';
  private lastCommit: Promise<unknown> = Promise.resolve();
  private readonly inFlight: InFlight;

  constructor(
    private readonly inner: NvramDriver,
    clock: Clock,
  ) {
    this.info = inner.info;
    this.inFlight = new InFlight(clock);
    this.failed = new Promise((resolve) => (this.announceFailure = resolve));
  }

  get state(): HealthState {
    if (!this.failure) this.become(this.inFlight.stuckMs > STALL_MS ? 'stalled' : 'ok');
    return this.known;
  }

  read(offsetBytes: number, into: Uint8Array): Completion {
    return this.watch(this.inner.read(offsetBytes, into), undefined);
  }

  write(offsetBytes: number, data: Uint8Array): Completion {
    if (this.failure) return Promise.reject(this.failure);
    this.bytesWritten += data.length;
    return this.watch(this.inner.write(offsetBytes, data), 'write to');
  }

  /** Commits run one at a time, so none can succeed while an earlier one is taking the error. */
  commit(): Promise<void> {
    const commit = this.lastCommit.then(async () => {
      if (this.failure) throw this.failure;
      const committing = this.watch(this.inner.commit(), 'commit of');
      if (committing)
        await this.inFlight.within(
          () => GIVE_UP_MS,
          committing,
          () => this.giveUp(),
        );
      if (this.failure) throw this.failure;
      this.commits++;
    });
    this.lastCommit = commit.catch(() => undefined);
    return commit;
  }

  async close(): Promise<void> {
    this.become('closed');
    this.failure ??= new BlockError('ESHUTDOWN', 'the cache is closed');
    await this.lastCommit;
    await this.inner.close();
  }

  /** A failure of anything but a read, which has no `action`, fails the store. */
  private watch(completion: Completion, action: string | undefined): Completion {
    if (completion === undefined) return;
    const request = this.inFlight.begin();
    return completion.then(
      () => this.inFlight.end(request),
      (cause: unknown) => {
        this.inFlight.end(request);
        throw action === undefined ? cause : (this.failure ?? this.fail(action, cause));
      },
    );
  }

  private giveUp(): BlockError {
    return this.failure ?? this.fail('commit of', `it has not answered for ${formatTime(GIVE_UP_MS)}`);
  }

  private fail(action: string, cause: unknown): BlockError {
    this.become('failed');
    this.failure = new BlockError('EIO', `a ${action} the cache device failed: ${messageOf(cause)}`, { cause });
    this.announceFailure(this.failure);
    return this.failure;
  }

  private become(state: HealthState): void {
    if (state === this.known) return;
    assert(TRANSITIONS[this.known].includes(state), `a store that is ${this.known} never becomes ${state}`);
    this.known = state;
  }
}
