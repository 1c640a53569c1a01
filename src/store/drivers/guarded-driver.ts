import { assert } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { asBlockError, BlockError, HibachiError, messageOf } from '../../base/errors.js';
import { InFlight } from '../../base/in-flight.js';
import type { Completion } from '../../base/steps.js';
import { formatTime } from '../../base/units.js';
import { pageAfter } from '../../block/page.js';
import { Scratch, slice } from '../../linux/scratch.js';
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
const giveUpMs = (): number => GIVE_UP_MS;
const READ_FAILURE_SHOWS_MS = 600_000;
const SPARE_BUFFER_BYTES = 8 * 2 ** 20;

export interface StoreHealth {
  /** `stalled`: a request has waited for seconds. `failed`: the store only reads from now on. */
  readonly state: HealthState;
  /** Why puts and commits are refused, once it is `failed` or `closed`. */
  readonly failure: BlockError | undefined;
  /** Why a read has failed in the last few minutes. */
  readonly readFailure: BlockError | undefined;
}

/**
 * Counts a driver's writes, and keeps its health. After one failed write or commit it only reads: a commit that
 * succeeds after a failed one proves nothing, since the system may have dropped what it could not write.
 */
export class GuardedDriver implements NvramDriver, StoreHealth {
  bytesWritten = 0;
  commits = 0;
  failure: BlockError | undefined;
  /** Resolves when a write or commit fails. */
  readonly failed: Promise<BlockError>;
  private announceFailure!: (failure: BlockError) => void;
  private known: HealthState = 'ok';
  private lastCommit: Promise<unknown> = Promise.resolve();
  private readonly inFlight: InFlight;
  private readonly scratch = new Scratch(SPARE_BUFFER_BYTES);
  private lastReadFailure: { readonly error: BlockError; readonly atMs: number } | undefined;

  constructor(
    private readonly inner: NvramDriver,
    private readonly clock: Clock,
  ) {
    this.inFlight = new InFlight(clock);
    this.failed = new Promise((resolve) => (this.announceFailure = resolve));
  }

  get state(): HealthState {
    if (!this.failure) this.become(this.inFlight.stuckMs > STALL_MS ? 'stalled' : 'ok');
    return this.known;
  }

  get info(): DriverInfo {
    return this.inner.info;
  }

  get readFailure(): BlockError | undefined {
    const last = this.lastReadFailure;
    return last && this.clock.nowMs() - last.atMs < READ_FAILURE_SHOWS_MS ? last.error : undefined;
  }

  /** A drive reads into a buffer of ours, so that the caller has its own back even if the drive answers far too late. */
  read(offsetBytes: number, into: Uint8Array): Completion {
    if (this.info.driver === 'mapped') return this.watch(this.inner.read(offsetBytes, into), undefined);
    if (this.inFlight.abandoned > 0) return Promise.reject(this.giveUp());
    const buffer = this.scratch.take(pageAfter(into.length));
    const bytes = slice(buffer, 0, into.length);
    const copy = (): undefined => {
      into.set(bytes);
      this.scratch.give(buffer);
    };
    return this.watch(this.inner.read(offsetBytes, bytes), undefined, copy) ?? copy();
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
      await this.watch(this.inner.commit(), 'commit of');
      if (this.failure) throw this.failure;
      this.commits++;
    });
    this.lastCommit = commit.catch(() => undefined);
    return commit;
  }

  /** A device that cannot be measured has not grown. */
  measure(): number {
    try {
      return Math.max(this.info.sizeBytes, this.inner.measure?.() ?? 0);
    } catch {
      return this.info.sizeBytes;
    }
  }

  async grow(sizeBytes: number): Promise<void> {
    if (this.failure) throw this.failure;
    await this.inner.grow?.(sizeBytes);
    if (sizeBytes > this.info.sizeBytes)
      throw new HibachiError(`the cache device ends at ${this.info.sizeBytes} bytes`);
  }

  async close(): Promise<void> {
    this.become('closed');
    this.failure ??= new BlockError('ESHUTDOWN', 'the cache is closed');
    await this.lastCommit;
    await this.inner.close();
  }

  /** A failure of anything but a read, which has no `action`, fails the store. So does any request that never ends. */
  private watch(completion: Completion, action: string | undefined, onSuccess?: () => void): Completion {
    if (completion === undefined) return;
    const request = this.inFlight.begin();
    return this.inFlight.within(giveUpMs, completion, this.giveUp).then(
      () => {
        this.inFlight.end(request);
        onSuccess?.();
      },
      (cause: unknown) => {
        // One that was given up stays the oldest, so that those behind it need not each wait as long again.
        if (cause !== this.failure) this.inFlight.end(request);
        if (action !== undefined) throw this.failure ?? this.fail(action, cause);
        this.lastReadFailure = { error: asBlockError(cause), atMs: this.clock.nowMs() };
        throw cause;
      },
    );
  }

  private readonly giveUp = (): BlockError =>
    this.failure ?? this.fail('request to', `it has not answered for ${formatTime(GIVE_UP_MS)}`);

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
