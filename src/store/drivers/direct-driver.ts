/** NVRAM as a block device: direct I/O in whole sectors, under a `SectorMerger`. */
import { type DeviceInfo, refuseChange, refuseRange } from '../../block/block-device.js';
import type { Completion } from '../../base/steps.js';
import { BlockError, HibachiError } from '../../base/errors.js';
import type { ExclusiveHandle } from '../../linux/exclusive-handle.js';
import { GroupCommit } from '../../linux/group-commit.js';
import type { IoQueue, RingOptions } from '../../linux/io-queue.js';
import { isVolatile } from '../../linux/medium.js';
import { RingMode } from '../../linux/native.js';
import { Scratch, slice } from '../../linux/scratch.js';
import { pageAfter, pageAt } from '../../block/page.js';
import type { DriverInfo, NvramDriver } from './driver.js';
import { makeRoom } from './room.js';
import { SectorMerger } from './sector-merger.js';

export const COMPLETION_MODES = ['interrupt', 'poll', 'hybrid'] as const;
export type CompletionMode = (typeof COMPLETION_MODES)[number];

const RING_DEPTH = 128;
const THREADS = 16;
const SPARE_BUFFER_BYTES = 8 * 2 ** 20;

export interface DirectOptions {
  /** How the direct driver learns that a request is done. Threads always use interrupts. */
  readonly completion?: CompletionMode;
  /** False keeps the direct driver on threads. It also uses them where the kernel refuses io_uring. */
  readonly ioUring?: boolean;
}

export function openDirectDriver(handle: ExclusiveHandle, sizeBytes: number, options: DirectOptions): NvramDriver {
  const sectorBytes = handle.goDirect();
  if (sectorBytes === undefined) {
    throw new HibachiError(
      `${handle.subject} does not allow direct I/O. Use the mapped driver, or another file system`,
    );
  }
  const device = { sizeBytes, sectorBytes, readOnly: handle.readOnly };
  return new SectorMerger(new DirectDriver(handle, device, options), sectorBytes);
}

/** Only a driver with queues set aside for it (`nvme.poll_queues`) can be polled. */
function ringModeFor(handle: ExclusiveHandle, completion: CompletionMode): RingMode {
  if (completion === 'interrupt') return RingMode.Interrupt;
  // Not every file system can poll, whatever its disk does.
  const disk = handle.device?.disk();
  return disk?.attribute('queue/io_poll') === '1' ? RingMode.PollDevice : RingMode.PollRing;
}

class DirectDriver implements NvramDriver {
  readonly info: DriverInfo & { sizeBytes: number };
  private readonly transfers: IoQueue;
  private readonly pageTransfers: IoQueue;
  private readonly commits: GroupCommit;
  private readonly scratch = new Scratch(SPARE_BUFFER_BYTES);
  private loss: string | undefined;
  private closed = false;

  constructor(
    private readonly handle: ExclusiveHandle,
    private readonly device: DeviceInfo & { sizeBytes: number },
    { completion = 'interrupt', ioUring = true }: DirectOptions,
  ) {
    const alignmentBytes = device.sectorBytes;
    const ring = { mode: ringModeFor(handle, completion), hybrid: completion === 'hybrid' };
    const open = (options: RingOptions): IoQueue => {
      const tried = ioUring ? handle.queue({ depth: RING_DEPTH, alignmentBytes }, options) : undefined;
      return tried?.usesRing ? tried : handle.queue({ depth: THREADS, alignmentBytes });
    };
    this.pageTransfers = open(ring);
    const pollsDevice = ring.mode === RingMode.PollDevice && this.pageTransfers.usesRing;
    this.transfers = pollsDevice ? open({ ...ring, mode: RingMode.PollRing }) : this.pageTransfers;
    // A polled ring cannot flush, and on any ring a flush would go to a kernel thread.
    const thread = handle.queue({ depth: 1 });
    this.commits = new GroupCommit(() => thread.sync(), { failForGood: true });
    const polled = pollsDevice ? 'the device' : 'the ring';
    const how = { interrupt: '', poll: `, polling ${polled}`, hybrid: `, hybrid polling of ${polled}` }[completion];
    const persistence = `O_DIRECT and ${this.transfers.usesRing ? `io_uring${how}` : 'threads'}`;
    this.info = { driver: 'direct', persistence, durable: !isVolatile(handle.path), sizeBytes: device.sizeBytes };
  }

  read(offsetBytes: number, into: Uint8Array): Completion {
    return (
      refuseRange(this.device, offsetBytes, into.length) ?? this.queueFor(offsetBytes, into).read(offsetBytes, into)
    );
  }

  write(offsetBytes: number, data: Uint8Array): Completion {
    const refusal = refuseChange(this.device, offsetBytes, data.length);
    if (refusal) return refusal;
    // The copy frees the caller's buffer at once, and is aligned.
    const copy = this.scratch.take(pageAfter(data.length));
    copy.set(data);
    return this.queueFor(offsetBytes, data)
      .write(offsetBytes, slice(copy, 0, data.length))
      .then(() => {
        this.commits.changed = true;
        this.scratch.give(copy);
      });
  }

  commit(): Completion {
    if (this.closed) return Promise.reject(new BlockError('ESHUTDOWN', `${this.handle.subject} was closed`));
    if (this.device.readOnly) return undefined;
    this.loss ??= this.handle.findFileLoss(this.device.sizeBytes);
    return this.loss ? Promise.reject(new BlockError('EIO', this.loss)) : this.commits.commit();
  }

  measure(): number {
    return this.closed ? this.info.sizeBytes : this.handle.measure().sizeBytes;
  }

  async grow(sizeBytes: number): Promise<void> {
    await makeRoom(this.handle, sizeBytes);
    this.info.sizeBytes = this.device.sizeBytes = Math.max(sizeBytes, this.info.sizeBytes);
    this.commits.changed = true;
  }

  close(): Promise<void> {
    this.closed = true;
    return this.handle.close();
  }

  /** Linux 6.1 tries a polled request without end if the device needs it split, which one within a page never is. */
  private queueFor(offsetBytes: number, { length }: Uint8Array): IoQueue {
    return pageAfter(offsetBytes + length) - pageAt(offsetBytes) > 1 ? this.transfers : this.pageTransfers;
  }
}
