/** NVRAM as memory: persistent memory, or a file through the page cache. Reads and writes complete inline. */
import { setImmediate } from 'node:timers/promises';
import { type Completion, ignore } from '../../base/steps.js';
import { BlockError, HibachiError } from '../../base/errors.js';
import type { ExclusiveHandle } from '../../linux/exclusive-handle.js';
import { deviceError, ERRNO, reasonOf } from '../../linux/errno.js';
import { GroupCommit } from '../../linux/group-commit.js';
import type { IoQueue } from '../../linux/io-queue.js';
import { isOnMemoryFileSystem, isVolatile } from '../../linux/medium.js';
import { MapMode, type Mapping, native, Operation } from '../../linux/native.js';
import type { DriverInfo, NvramDriver } from './driver.js';
import { makeRoom } from './room.js';

const FLUSH_STEP_BYTES = 16 * 2 ** 20;

const PERSISTENCE = {
  libpmem: 'MAP_SYNC and libpmem',
  dax: 'fdatasync on DAX (libpmem is not installed)',
  file: 'fdatasync',
  none: 'none (in memory)',
};
type Persistence = keyof typeof PERSISTENCE;

export async function openMappedDriver(handle: ExclusiveHandle, sizeBytes: number): Promise<NvramDriver> {
  const thread = handle.queue({ depth: 1 });
  const persistence = findPersistence(handle, sizeBytes);
  const modes = { libpmem: MapMode.Persistent, dax: MapMode.Memory, file: MapMode.PageCache, none: MapMode.Memory };
  const mode = handle.readOnly ? MapMode.Memory : modes[persistence];
  if (mode === MapMode.PageCache) {
    // Whoever read or wrote the file in bulk left large folios, and a commit would write 2 MiB for each changed page.
    await thread.sync().finally(() => thread.call(Operation.DropCache));
  }
  return new MappedDriver(handle, mode, thread, persistence, sizeBytes);
}

function map(handle: ExclusiveHandle, sizeBytes: number, mode: MapMode): Mapping {
  const mapping = native().map(handle.fd, sizeBytes, mode);
  if (typeof mapping === 'number') {
    const advice =
      handle.kind === 'devdax' ? 'Its size must be a multiple of its alignment' : 'Use a local file system';
    throw new HibachiError(`cannot map ${handle.subject}: ${reasonOf(mapping)}. ${advice}`);
  }
  return mapping;
}

/** The kernel grants `MAP_SYNC` only where a flush of the processor's caches is all that persistence takes. */
export function findPersistence(handle: ExclusiveHandle, sizeBytes: number): Persistence {
  if (handle.kind === 'file' && isOnMemoryFileSystem(handle.path)) return 'none';
  const trial = native().map(handle.fd, sizeBytes, MapMode.Persistent);
  if (typeof trial !== 'number') {
    trial.close();
    return 'libpmem';
  }
  if (handle.kind !== 'devdax') return trial === ERRNO.ELIBACC ? 'dax' : 'file';
  if (trial !== ERRNO.ELIBACC || handle.readOnly) return 'libpmem';
  throw new HibachiError(`${handle.subject} is a devdax device, which only libpmem can persist. Install libpmem1`);
}

class MappedDriver implements NvramDriver {
  readonly info: DriverInfo & { sizeBytes: number };
  private mapping: Mapping;
  private copyOut: Mapping['read'];
  private copyIn: Mapping['write'];
  private readonly commits = new GroupCommit(() => this.sync(), { failForGood: true });
  private committedOnce = false;
  private loss: string | undefined;
  private closed = false;

  constructor(
    private readonly handle: ExclusiveHandle,
    private readonly mode: MapMode,
    private readonly thread: IoQueue,
    private readonly persistence: Persistence,
    sizeBytes: number,
  ) {
    const durable = !isVolatile(handle.path);
    this.info = { driver: 'mapped', persistence: PERSISTENCE[persistence], durable, sizeBytes };
    this.mapping = map(handle, sizeBytes, mode);
    this.copyOut = this.mapping.read;
    this.copyIn = this.mapping.write;
  }

  read(offsetBytes: number, into: Uint8Array): Completion {
    const failure = this.copyOut(offsetBytes, into);
    return failure === undefined
      ? undefined
      : this.reject(failure, `read ${into.length} bytes at offset ${offsetBytes} of`);
  }

  write(offsetBytes: number, data: Uint8Array): Completion {
    const failure = this.copyIn(offsetBytes, data);
    this.commits.changed = true;
    return failure === undefined
      ? undefined
      : this.reject(failure, `write ${data.length} bytes at offset ${offsetBytes} of`);
  }

  commit(): Completion {
    if (this.closed) return this.reject(ERRNO.ESHUTDOWN, 'commit');
    if (this.handle.readOnly) return undefined;
    this.loss ??= this.handle.findFileLoss(this.info.sizeBytes);
    if (this.loss) return Promise.reject(new BlockError('EIO', this.loss));
    if (!this.committedOnce || this.persistence === 'file' || this.persistence === 'dax') return this.commits.commit();
    // libpmem started each write's flush as it copied, on this thread. A fence waits for them all.
    const result = this.persistence === 'libpmem' ? this.mapping.persist(0, 0) : 0;
    return result === 0 ? undefined : this.reject(result, 'commit');
  }

  measure(): number {
    return this.closed ? this.info.sizeBytes : this.handle.measure().sizeBytes;
  }

  async grow(sizeBytes: number): Promise<void> {
    await makeRoom(this.handle, sizeBytes);
    // Only a system call makes a file's size durable, and one that is running may be too early.
    await this.commit()?.catch(ignore);
    [this.committedOnce, this.commits.changed] = [false, true];
    if (sizeBytes <= this.info.sizeBytes || this.closed) return;
    const smaller = this.mapping;
    this.mapping = map(this.handle, sizeBytes, this.mode);
    [this.copyOut, this.copyIn, this.info.sizeBytes] = [this.mapping.read, this.mapping.write, sizeBytes];
    smaller.close();
  }

  close(): Promise<void> {
    this.closed = true;
    this.mapping.close();
    return this.handle.close();
  }

  private async sync(): Promise<void> {
    // A sparse copy of a cache gets its blocks now, not at open: until it is used, the file might be someone's backing.
    // If they do not fit, what it holds can still be drained, and a write that finds no room fails.
    if (
      !this.committedOnce &&
      this.handle.kind === 'file' &&
      Number(this.handle.stats.blocks) * 512 < this.info.sizeBytes
    ) {
      await this.thread.call(Operation.Allocate, 0, this.info.sizeBytes);
    }
    if (this.handle.kind === 'devdax') await this.flushEveryLine();
    else await this.thread.sync();
    if (this.persistence === 'libpmem') this.mapping.persist(0, 0);
    this.committedOnce = true;
  }

  /** devdax has no `fdatasync`, and nothing records which lines a killed process left in the processor's caches. */
  private async flushEveryLine(): Promise<void> {
    for (let offsetBytes = 0; offsetBytes < this.info.sizeBytes; offsetBytes += FLUSH_STEP_BYTES) {
      const result = this.mapping.persist(offsetBytes, Math.min(FLUSH_STEP_BYTES, this.info.sizeBytes - offsetBytes));
      // A poisoned page has nothing to flush. Reading it reports the damage.
      if (result < 0 && result !== ERRNO.EIO) await this.reject(result, 'commit');
      await setImmediate();
    }
  }

  private reject(result: number, verb: string): Promise<never> {
    const doing = `${verb} ${this.handle.subject}`;
    const refusals: Record<number, [BlockError['code'], string] | undefined> = {
      [ERRNO.EINVAL]: ['EINVAL', 'that is unaligned, or past its end'],
      [ERRNO.EPERM]: ['EPERM', 'it is open read-only'],
      [ERRNO.ESHUTDOWN]: ['ESHUTDOWN', 'it was closed'],
      [ERRNO.EIO]: ['EIO', 'its media failed, its file system is full, or it was cut short'],
    };
    const refusal = refusals[result];
    return Promise.reject(
      refusal ? new BlockError(refusal[0], `cannot ${doing}: ${refusal[1]}`) : deviceError(result, doing),
    );
  }
}
