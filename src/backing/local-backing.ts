/** A file or block device as a `Backing`. */
import { fstat } from 'node:fs';
import { promisify } from 'node:util';
import { allocateAligned } from '../linux/aligned.js';
import { type Backing, BackingGoneError, type BackingIdentity } from '../block/backing.js';
import { type CallOptions, type DeviceInfo, type Extent, refuseChange, refuseRange } from '../block/block-device.js';
import { BlockError } from '../base/errors.js';
import { type Completion, SharedRun } from '../base/steps.js';
import type { ExclusiveHandle } from '../linux/exclusive-handle.js';
import { deviceError, ERRNO } from '../linux/errno.js';
import { GroupCommit } from '../linux/group-commit.js';
import type { IoQueue } from '../linux/io-queue.js';
import { isOnMemoryFileSystem, isSolidState, isVolatile } from '../linux/medium.js';
import { Operation } from '../linux/native.js';
import { RangeLock } from '../base/range-lock.js';

/** Enough for a stripe's scattered pages to reach its disks together. They start as they are needed. */
export const THREADS = 128;
const ZERO_STEP_BYTES = 2 ** 20;
const MAX_EXTENTS = 64;
const UNSUPPORTED = [ERRNO.EOPNOTSUPP, ERRNO.ENOSYS, ERRNO.ENOTTY, ERRNO.ENODEV, ERRNO.EINVAL];

let zeroes: Buffer | undefined;

export class LocalBacking implements Backing {
  readonly info: DeviceInfo & { sizeBytes: number };
  /** The least that the system can move. Where that is more than a sector, changes lock whole units. */
  private readonly unitBytes: number;
  private readonly units = new RangeLock();
  private readonly queue: IoQueue;
  private readonly flushes = new GroupCommit(() => this.queue.sync(), { failForGood: false });
  /** It uses libuv's small pool, so it runs only after the backing's own thread has shown that nothing hangs. */
  private readonly presenceCheck = new SharedRun(async () => {
    this.departure ??= await this.handle.findDeparture();
    if (this.departure) throw new BackingGoneError(this.departure);
  });
  private departure: string | undefined;

  constructor(
    private readonly handle: ExclusiveHandle,
    readonly identity: BackingIdentity,
  ) {
    const { sizeBytes, sectorBytes } = handle.measure();
    const alignmentBytes = handle.kind === 'file' && isOnMemoryFileSystem(handle.path) ? undefined : handle.goDirect();
    this.unitBytes = alignmentBytes ?? sectorBytes;
    this.info = {
      sizeBytes: roundDown(sizeBytes, this.unitBytes),
      sectorBytes,
      readOnly: handle.readOnly,
      solidState: isSolidState(handle.path),
      volatile: isVolatile(handle.path),
    };
    this.queue = handle.queue({ depth: THREADS, alignmentBytes });
  }

  read(offsetBytes: number, into: Uint8Array, options?: CallOptions): Completion {
    const refusal = refuseRange(this.info, offsetBytes, into.length);
    if (refusal || into.length === 0) return refusal;
    if (this.isWhole(offsetBytes, into.length)) return this.queue.read(offsetBytes, into, options?.cancellation);
    const [startBytes, endBytes] = this.widen(offsetBytes, into.length);
    const wide = Buffer.allocUnsafe(endBytes - startBytes);
    const copy = (): void => void wide.copy(into, 0, offsetBytes - startBytes);
    return this.queue.read(startBytes, wide, options?.cancellation).then(copy);
  }

  write(offsetBytes: number, data: Uint8Array, options?: CallOptions): Completion {
    return this.change(offsetBytes, data.length, options, () => this.put(offsetBytes, data, options));
  }

  writeZeroes(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    return this.change(offsetBytes, lengthBytes, options, async () => {
      for (const operation of options?.keepAllocated ? [Operation.Zero] : [Operation.Punch, Operation.Zero]) {
        const result = await this.queue.call(operation, offsetBytes, lengthBytes, options?.cancellation);
        if (result === 0) return;
        if (!UNSUPPORTED.includes(result)) throw this.failure(result, 'zero', offsetBytes, lengthBytes);
      }
      zeroes ??= allocateAligned(ZERO_STEP_BYTES);
      for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += ZERO_STEP_BYTES) {
        await this.put(offsetBytes + doneBytes, zeroes.subarray(0, lengthBytes - doneBytes), options);
      }
    });
  }

  trim(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    return this.change(offsetBytes, lengthBytes, options, async () => {
      const operation = this.handle.kind === 'file' ? Operation.Punch : Operation.Discard;
      const result = await this.queue.call(operation, offsetBytes, lengthBytes, options?.cancellation);
      if (result < 0 && !UNSUPPORTED.includes(result)) throw this.failure(result, 'trim', offsetBytes, lengthBytes);
    });
  }

  flush(): Completion {
    if (this.info.readOnly) return undefined;
    return Promise.resolve(this.flushes.commit()).finally(() => this.presenceCheck.run());
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    await refuseRange(this.info, offsetBytes, lengthBytes);
    if (this.handle.kind !== 'file' || lengthBytes === 0) return [{ lengthBytes, hole: false, zero: false }];
    const extents: Extent[] = [];
    const endBytes = offsetBytes + lengthBytes;
    for (let atBytes = offsetBytes; atBytes < endBytes && extents.length < MAX_EXTENTS;) {
      const extent = await this.extentAt(atBytes, endBytes);
      extents.push(extent);
      atBytes += extent.lengthBytes;
    }
    return extents;
  }

  async refresh(): Promise<void> {
    const sizeBytes = await this.queue.call(Operation.Size);
    await this.presenceCheck.run();
    const { subject, device } = this.handle;
    if (sizeBytes < 0) throw deviceError(sizeBytes, `measure ${subject}`);
    if (sizeBytes === 0 && device) throw new BackingGoneError(`${subject} has lost its medium or its connection`);
    if (device?.disk().attribute('device/state')?.endsWith('offline')) {
      throw new BlockError('EIO', `the kernel has taken ${subject} offline: see dmesg`);
    }
    this.info.sizeBytes = roundDown(sizeBytes, this.unitBytes);
  }

  async changeStamp(): Promise<string | undefined> {
    if (this.handle.kind !== 'file') return undefined;
    return String((await promisify(fstat)(this.handle.fd, { bigint: true })).ctimeNs);
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private change(
    offsetBytes: number,
    lengthBytes: number,
    options: CallOptions | undefined,
    work: () => Promise<void>,
  ): Completion {
    const refusal = refuseChange(this.info, offsetBytes, lengthBytes);
    if (refusal || lengthBytes === 0) return refusal;
    const shared = this.unitBytes > this.info.sectorBytes;
    const done = shared ? this.units.run(...this.widen(offsetBytes, lengthBytes), work, options?.cancellation) : work();
    return done.then(() => {
      this.flushes.changed = true;
      // A write with RWF_DSYNC would use up the report of an error that a flush has to see.
      return options?.fua ? this.flush() : undefined;
    });
  }

  private put(offsetBytes: number, data: Uint8Array, options: CallOptions | undefined): Promise<void> {
    if (this.isWhole(offsetBytes, data.length)) return this.queue.write(offsetBytes, data, options?.cancellation);
    return this.putWidened(offsetBytes, data);
  }

  /** Carries the rest of the first and last unit along. */
  private async putWidened(offsetBytes: number, data: Uint8Array): Promise<void> {
    const [startBytes, endBytes] = this.widen(offsetBytes, data.length);
    const wide = Buffer.allocUnsafe(endBytes - startBytes);
    const edges = new Set<number>();
    if (offsetBytes > startBytes) edges.add(0);
    if (offsetBytes + data.length < endBytes) edges.add(wide.length - this.unitBytes);
    await Promise.all([...edges].map((at) => this.queue.read(startBytes + at, wide.subarray(at, at + this.unitBytes))));
    wide.set(data, offsetBytes - startBytes);
    await this.queue.write(startBytes, wide);
  }

  /** In doubt it says data, which is always safe. */
  private async extentAt(atBytes: number, endBytes: number): Promise<Extent> {
    const { sectorBytes } = this.info;
    const dataBytes = await this.queue.call(Operation.SeekData, atBytes);
    const holeEndBytes = dataBytes === ERRNO.ENXIO ? endBytes : Math.min(endBytes, roundDown(dataBytes, sectorBytes));
    if (holeEndBytes > atBytes) return { lengthBytes: holeEndBytes - atBytes, hole: true, zero: true };
    const holeBytes = await this.queue.call(Operation.SeekHole, atBytes);
    const dataEndBytes = holeBytes > atBytes ? Math.min(endBytes, roundUp(holeBytes, sectorBytes)) : endBytes;
    return { lengthBytes: dataEndBytes - atBytes, hole: false, zero: false };
  }

  private isWhole(offsetBytes: number, lengthBytes: number): boolean {
    return offsetBytes % this.unitBytes === 0 && lengthBytes % this.unitBytes === 0;
  }

  private widen(offsetBytes: number, lengthBytes: number): [startBytes: number, endBytes: number] {
    return [roundDown(offsetBytes, this.unitBytes), roundUp(offsetBytes + lengthBytes, this.unitBytes)];
  }

  private failure(result: number, verb: string, offsetBytes: number, lengthBytes: number): Error {
    return deviceError(result, `${verb} ${lengthBytes} bytes at offset ${offsetBytes} of ${this.handle.subject}`);
  }
}

function roundDown(bytes: number, unitBytes: number): number {
  return Math.floor(bytes / unitBytes) * unitBytes;
}

function roundUp(bytes: number, unitBytes: number): number {
  return Math.ceil(bytes / unitBytes) * unitBytes;
}
