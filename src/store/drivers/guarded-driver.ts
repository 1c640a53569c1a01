import type { Completion } from '../../base/steps.js';
import { BlockError, messageOf } from '../../base/errors.js';
import type { DriverInfo, NvramDriver } from './driver.js';

/**
 * Counts a driver's writes, and remembers its first failed write or commit. From then on it only reads: a commit
 * that succeeds after a failed one proves nothing, since the system may have dropped what it could not write.
 */
export class GuardedDriver implements NvramDriver {
  readonly info: DriverInfo;
  bytesWritten = 0;
  commits = 0;
  failure: BlockError | undefined;
  onFailure: ((failure: BlockError) => void) | undefined;
  private lastCommit: Promise<unknown> = Promise.resolve();

  constructor(private readonly inner: NvramDriver) {
    this.info = inner.info;
  }

  read(offsetBytes: number, into: Uint8Array): Completion {
    return this.inner.read(offsetBytes, into);
  }

  write(offsetBytes: number, data: Uint8Array): Completion {
    if (this.failure) return Promise.reject(this.failure);
    this.bytesWritten += data.length;
    return this.inner.write(offsetBytes, data)?.catch((error) => this.fail('write to', error));
  }

  /** Commits run one at a time, so none can succeed while an earlier one is taking the error. */
  commit(): Promise<void> {
    const commit = this.lastCommit.then(async () => {
      if (this.failure) throw this.failure;
      await this.inner.commit()?.catch((error) => this.fail('commit of', error));
      if (this.failure) throw this.failure;
      this.commits++;
    });
    this.lastCommit = commit.catch(() => undefined);
    return commit;
  }

  async close(): Promise<void> {
    this.failure ??= new BlockError('ESHUTDOWN', 'the cache is closed');
    await this.lastCommit;
    await this.inner.close();
  }

  private fail(action: string, cause: unknown): never {
    if (!this.failure) {
      this.failure = new BlockError('EIO', `a ${action} the cache device failed: ${messageOf(cause)}`, { cause });
      this.onFailure?.(this.failure);
    }
    throw this.failure;
  }
}
