/** Opens a cache or backing for this process alone: a file under `flock`, a block device with `O_EXCL`. */
import { type BigIntStats, close, closeSync, constants, fstat, fstatSync, open, openSync, realpathSync } from 'node:fs';
import { readlink, stat } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { HibachiError } from '../base/errors.js';
import { native } from './native.js';
import { ERRNO, reasonOf } from './errno.js';
import { InUseError, inUseByProcess, kernelUseOf, kernelUseOfFile, lockHolderOf, openerOf } from './holders.js';
import { IoQueue, type QueueOptions, type RingOptions } from './io-queue.js';
import { deviceNumberText, readKernelFile, SysfsDevice } from './sysfs.js';

/** A killed server keeps its lock until its last write has landed, and `status` takes it for a moment. */
const PATIENCE_MS = 1000;
const RETRY_MS = 100;
/** How long `close` waits for calls that are running. */
const CLOSE_GRACE_MS = 1000;

/** NFS and FUSE keep a deleted file under such a name for as long as it is open. */
const HIDDEN_NAME = /\/\.(nfs|fuse_hidden)[0-9a-f]{16,}$/;

export interface HandleOptions {
  readonly role: 'cache' | 'backing' | 'member' | 'target';
  /** Several readers may share a file. */
  readonly readOnly: boolean;
}

export class ExclusiveHandle {
  readonly stats: BigIntStats;
  readonly kind: 'file' | 'device' | 'devdax';
  /** For a block device that sysfs knows. */
  readonly device: SysfsDevice | undefined;
  private readonly deviceInstance: bigint | undefined;
  /** The file that holds the data: this one, or the one behind a loop device. */
  private file: { readonly path: string; readonly fd: number } | undefined;
  private readonly descriptors: number[];
  private readonly queues: IoQueue[] = [];
  private closing: Promise<void> | undefined;

  private constructor(
    readonly path: string,
    readonly fd: number,
    private readonly options: HandleOptions,
  ) {
    this.descriptors = [fd];
    this.stats = fstatSync(fd, { bigint: true });
    this.kind = this.stats.isFile() ? 'file' : this.stats.isBlockDevice() ? 'device' : 'devdax';
    this.device = this.kind === 'device' ? SysfsDevice.byNumber(this.stats.rdev) : undefined;
    this.deviceInstance = this.device?.instance();
    if (this.kind === 'file') this.file = { path, fd };
  }

  /** Gives the handle to `build`, and lets it go if that fails. */
  static async open<T>(
    path: string,
    options: HandleOptions,
    build: (handle: ExclusiveHandle) => Promise<T>,
  ): Promise<T> {
    const deadlineMs = performance.now() + PATIENCE_MS;
    let handle = await ExclusiveHandle.attempt(path, options);
    while (typeof handle === 'function') {
      if (performance.now() > deadlineMs) throw handle();
      await setTimeout(RETRY_MS);
      handle = await ExclusiveHandle.attempt(path, options);
    }
    try {
      return await build(handle);
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  /** While another process has it, this gives the function that finds out which. */
  private static async attempt(path: string, options: HandleOptions): Promise<ExclusiveHandle | (() => InUseError)> {
    const subject = `the ${options.role} ${path}`;
    const stats = await stat(path, { bigint: true }).catch((error) => refuseOpen(subject, error));
    // Opening a FIFO or a terminal could wait for ever.
    if (!stats.isFile() && !stats.isBlockDevice() && !(options.role === 'cache' && devdaxSize(stats))) {
      const what = stats.isDirectory() ? 'a folder' : 'not storage';
      throw new HibachiError(`${subject} is ${what}. Name a regular file or a block device`);
    }
    const flags =
      (options.readOnly ? constants.O_RDONLY : constants.O_RDWR) | (stats.isBlockDevice() ? constants.O_EXCL : 0);
    const fd = await promisify(open)(path, flags).catch((error: NodeJS.ErrnoException) =>
      error.code === 'EBUSY' ? undefined : refuseOpen(subject, error),
    );
    if (fd === undefined) {
      const device = SysfsDevice.byNumber(stats.rdev);
      refuseKernelUse(subject, device && kernelUseOf(device));
      return () => inUseByProcess(subject, device && openerOf(device));
    }
    const handle = new ExclusiveHandle(path, fd, options);
    let held = false;
    try {
      const busy = handle.lock();
      held = !busy;
      return busy ? () => inUseByProcess(subject, lockHolderOf(busy)) : handle;
    } finally {
      if (!held) for (const descriptor of handle.descriptors) closeSync(descriptor);
    }
  }

  /** `the cache /dev/nvme0n1`, for messages. */
  get subject(): string {
    return `the ${this.options.role} ${this.path}`;
  }

  get readOnly(): boolean {
    return this.options.readOnly;
  }

  /** The size now, and the logical sector: 512 for anything but a block device. */
  measure(): { sizeBytes: number; sectorBytes: number } {
    if (this.kind !== 'device')
      return { sizeBytes: devdaxSize(this.stats) ?? fstatSync(this.fd).size, sectorBytes: 512 };
    const facts = native().describeDevice(this.fd);
    if (typeof facts === 'number') throw new HibachiError(`cannot measure ${this.subject}: ${reasonOf(facts)}`);
    if (facts.readOnly && !this.readOnly) {
      throw new HibachiError(
        `${this.subject} is read-only. Make it writable with blockdev --setrw or mdadm --readwrite`,
      );
    }
    if (facts.sectorBytes > 4096) {
      throw new HibachiError(`${this.subject} has sectors of ${facts.sectorBytes} bytes. Format it with 512 or 4096`);
    }
    return facts;
  }

  /**
   * Why a file can no longer keep `sizeBytes`, if so. Writes do not show it: a deleted file takes them, and one that was
   * cut short just grows again. It costs one system call, for use in every commit.
   */
  findFileLoss(sizeBytes: number): string | undefined {
    if (!this.file || this.closing) return undefined;
    try {
      const { nlink, size } = fstatSync(this.file.fd);
      if (nlink === 0) return `${this.fileSubject} was deleted or replaced`;
      const isShort = this.kind === 'file' && size < sizeBytes;
      return isShort ? `${this.subject} was cut short from ${sizeBytes} to ${size} bytes` : undefined;
    } catch (error) {
      return `${this.fileSubject} is out of reach: ${reasonOf(error)}`;
    }
  }

  /** Why what is open is no longer the storage that its user named, if so. A file may be renamed. */
  async findDeparture(): Promise<string | undefined> {
    if (this.device?.instance() !== this.deviceInstance) return `${this.subject} was removed from the system`;
    if (!this.file || this.closing) return undefined;
    const { path, fd } = this.file;
    const [opened, named] = await Promise.all([
      promisify(fstat)(fd, { bigint: true }).catch(() => undefined),
      stat(path, { bigint: true }).catch(() => undefined),
    ]);
    if (!opened) return this.closing ? undefined : `${this.fileSubject} is out of reach`;
    if (named) {
      const isSame = named.dev === opened.dev && named.ino === opened.ino;
      return isSame ? undefined : `${this.fileSubject} was replaced by another file`;
    }
    const isHidden = HIDDEN_NAME.test(await readlink(`/proc/self/fd/${fd}`).catch(() => ''));
    return opened.nlink === 0n || isHidden ? `${this.fileSubject} was deleted` : undefined;
  }

  private get fileSubject(): string {
    return this.kind === 'file' ? this.subject : `the file ${this.file?.path} behind ${this.subject}`;
  }

  /** Turns direct I/O on, and gives the alignment that it needs. Undefined if it cannot reach every whole sector. */
  goDirect(): number | undefined {
    const { sizeBytes, sectorBytes } = this.measure();
    // A trial read proves nothing, since a hole is read at any alignment. Where the kernel does not say, a page is safe.
    const ofFile = (): number => native().describeFile(`/proc/self/fd/${this.fd}`).directAlignmentBytes ?? 4096;
    const alignmentBytes = this.kind === 'device' ? sectorBytes : ofFile();
    if (alignmentBytes === 0 || alignmentBytes > 4096 || sizeBytes % alignmentBytes !== 0) return undefined;
    return native().setDirect(this.fd, true) < 0 ? undefined : Math.max(512, alignmentBytes);
  }

  /** A queue that ends with the handle. */
  queue(options: Omit<QueueOptions, 'fd' | 'name'>, ring?: RingOptions): IoQueue {
    const queue = new IoQueue({ ...options, fd: this.fd, name: this.subject }, ring);
    this.queues.push(queue);
    return queue;
  }

  /** Returns even if a call hangs. The lock then stays until that call ends, since its write could still land. */
  close(): Promise<void> {
    return (this.closing ??= this.release());
  }

  private async release(): Promise<void> {
    const released = Promise.all(this.queues.map((queue) => queue.close())).then(() =>
      Promise.allSettled(this.descriptors.map((fd) => promisify(close)(fd))),
    );
    const grace = new AbortController();
    await Promise.race([released, setTimeout(CLOSE_GRACE_MS, undefined, { signal: grace.signal })]);
    grace.abort();
  }

  /** Gives the file that is locked already, if one is. A loop device is another name for its file, so that counts. */
  private lock(): BigIntStats | undefined {
    const loop = this.device?.disk();
    const file = this.kind === 'device' ? loop?.loopFile() : realpathSync(this.path);
    const fd = this.kind === 'device' ? this.openLoopFile(file) : this.fd;
    if (fd === undefined && file?.endsWith(' (deleted)')) {
      throw new HibachiError(
        `${this.subject} is a loop device over ${file}, so what is written to it is lost when it is detached. ` +
          'Copy it to a file with dd, and use that',
      );
    }
    if (file === undefined || fd === undefined) return undefined;
    const isWhole =
      loop === this.device && !Number(loop?.attribute('loop/offset')) && !Number(loop?.attribute('loop/sizelimit'));
    if (isWhole) refuseKernelUse(this.subject, kernelUseOfFile(file));
    const result = native().lockFile(fd, isWhole && !this.readOnly);
    if (result === ERRNO.EWOULDBLOCK) return fstatSync(fd, { bigint: true });
    if (result === 0) return undefined;
    throw new HibachiError(`cannot lock ${this.subject}: ${reasonOf(result)}. Put it on a file system that has locks`);
  }

  private openLoopFile(path: string | undefined): number | undefined {
    if (path === undefined) return undefined;
    try {
      this.file = { path, fd: openSync(path, constants.O_RDONLY | constants.O_NONBLOCK) };
      this.descriptors.push(this.file.fd);
      return this.file.fd;
    } catch {
      // It is outside this container, or deleted.
      return undefined;
    }
  }
}

function devdaxSize(stats: BigIntStats): number | undefined {
  if (!stats.isCharacterDevice()) return undefined;
  const folder = `/sys/dev/char/${deviceNumberText(stats.rdev)}`;
  const isDax = /^DEVNAME=dax\d/m.test(readKernelFile(`${folder}/uevent`) ?? '');
  return isDax ? Number(readKernelFile(`${folder}/size`)) : undefined;
}

function refuseKernelUse(subject: string, use: string | undefined): void {
  if (use) throw new InUseError(`${subject} is in use: ${use}`);
}

function refuseOpen(subject: string, error: NodeJS.ErrnoException): never {
  if (error.code === 'ENOENT') {
    const advice = subject.startsWith('the cache') ? 'make one with hibachi format' : 'assemble or create it first';
    throw new HibachiError(`${subject} does not exist. Check the path, or ${advice}`, { cause: error });
  }
  const denied = error.code === 'EACCES' || error.code === 'EPERM';
  const advice = denied ? 'Run as its owner or as root' : 'Check the path and the device';
  throw new HibachiError(`cannot open ${subject}: ${reasonOf(error)}. ${advice}`, { cause: error });
}
