/**
 * Requests to one descriptor, off the event loop and never in libuv's pool. Those of one tick are submitted together,
 * neighbours as one vectored call. A request waits for nothing but the end of its tick and a place in the queue.
 */
import type { Cancellation } from '../base/cancellation.js';
import { BlockError, HibachiError } from '../base/errors.js';
import { native, type NativeQueue, Operation, RingMode } from './native.js';
import { deviceError, ERRNO, reasonOf } from './errno.js';
import { Poller } from './poller.js';

const MAX_MERGED_BYTES = 2 ** 20;
/** Below IOV_MAX. */
const MAX_MERGED_REQUESTS = 256;
const MAX_RETRIES = 100;
/** What follows from these is submitted before the next are handled, so the device is not idle meanwhile. */
const COMPLETIONS_PER_TURN = 8;

export interface QueueOptions {
  readonly fd: number;
  /** For messages. */
  readonly name: string;
  /** Calls in flight. */
  readonly depth: number;
  /** Of direct I/O. Buffers that lack it are copied. */
  readonly alignmentBytes?: number;
}

export interface RingOptions {
  readonly mode: RingMode;
  /** Sleep before polling. */
  readonly hybrid: boolean;
}

interface Request {
  readonly operation: Operation;
  offsetBytes: number;
  lengthBytes: number;
  data: Uint8Array | undefined;
  retries: number;
  readonly cancellation: Cancellation | undefined;
  stopListening: (() => void) | undefined;
  readonly resolve: (result: number) => void;
  readonly reject: (error: BlockError) => void;
}

/** Neighbouring requests that share a system call. */
type Job = Request[];

export class IoQueue {
  /** False if io_uring was not asked for, or the kernel refused it. */
  readonly usesRing: boolean;
  private readonly queue: NativeQueue;
  private readonly poller: Poller | undefined;
  /** Never where the device is polled: the kernel cannot split such a call. */
  private readonly joins: boolean;
  private readonly results: Float64Array;
  private readonly freeTags: number[];
  private readonly running: (Job | undefined)[];
  private reapedCount = 0;
  private handledCount = 0;
  private arrived: Request[] = [];
  private waiting: Job[] = [];
  private hasRefused = false;
  private nextReap: NodeJS.Immediate | undefined;
  private closing: Promise<void> | undefined;
  private onIdle: (() => void) | undefined;

  /** A ring takes only reads and writes. */
  constructor(
    private readonly options: QueueOptions,
    ring?: RingOptions,
  ) {
    const { fd, depth, alignmentBytes = 1 } = options;
    const onSignal = (): unknown => (this.poller ? this.poller.wake() : this.reap());
    const opened = ring && native().openRing(fd, depth, alignmentBytes, onSignal, ring.mode);
    this.usesRing = typeof opened === 'object';
    const queue = typeof opened === 'object' ? opened : native().openThreads(fd, depth, alignmentBytes, onSignal);
    if (typeof queue === 'number') throw new HibachiError(`cannot start I/O on ${options.name}: ${reasonOf(queue)}`);
    this.queue = queue;
    const polled = ring && this.usesRing && ring.mode !== RingMode.Interrupt;
    this.poller = polled ? new Poller(queue, this.reap, ring.hybrid) : undefined;
    this.joins = ring?.mode !== RingMode.PollDevice;
    this.results = new Float64Array(2 * depth);
    this.freeTags = Array.from({ length: depth }, (_, tag) => tag);
    this.running = this.freeTags.map(() => undefined);
  }

  read(offsetBytes: number, into: Uint8Array, cancellation?: Cancellation): Promise<void> {
    return this.request(Operation.Read, offsetBytes, into.length, into, cancellation) as Promise<void>;
  }

  write(offsetBytes: number, data: Uint8Array, cancellation?: Cancellation): Promise<void> {
    return this.request(Operation.Write, offsetBytes, data.length, data, cancellation) as Promise<void>;
  }

  async sync(): Promise<void> {
    const result = await this.call(Operation.Sync);
    if (result < 0) throw deviceError(result, `flush ${this.options.name}`);
  }

  /** Gives the system call's result, which is below zero if it failed. */
  call(operation: Operation, offsetBytes = 0, lengthBytes = 0, cancellation?: Cancellation): Promise<number> {
    return this.request(operation, offsetBytes, lengthBytes, undefined, cancellation) as Promise<number>;
  }

  /**
   * Fails what waits, and resolves once the descriptor is out of use, which a hung call prevents. Such a call stays
   * pending, because the kernel still has its buffer, but it no longer keeps the process alive.
   */
  close(): Promise<void> {
    return (this.closing ??= new Promise((resolve) => {
      for (const request of [...this.arrived, ...this.waiting.flat()]) request.reject(this.closedError());
      this.arrived = [];
      this.waiting = [];
      this.onIdle = () => {
        this.queue.close();
        resolve();
      };
      this.queue.keepAlive(false);
      if (this.isIdle()) this.onIdle();
    }));
  }

  private request(
    operation: Operation,
    offsetBytes: number,
    lengthBytes: number,
    data: Uint8Array | undefined,
    cancellation: Cancellation | undefined,
  ): Promise<unknown> {
    if (this.closing) return Promise.reject(this.closedError());
    return new Promise<number>((resolve, reject) => {
      const request = {
        operation,
        offsetBytes,
        lengthBytes,
        data,
        cancellation,
        resolve,
        reject,
        retries: 0,
        stopListening: undefined,
      };
      if (this.arrived.push(request) === 1) process.nextTick(this.endTick);
    });
  }

  private readonly endTick = (): void => {
    const arrived = this.arrived.sort((a, b) => a.operation - b.operation || a.offsetBytes - b.offsetBytes);
    this.arrived = [];
    let job: Job | undefined;
    for (const request of arrived) {
      if (job && this.joins && canJoin(job, request)) job.push(request);
      else if (request.cancellation?.cancelled) request.reject(cancelledError());
      else this.lineUp((job = [request]));
    }
    this.startWaiting();
  };

  private lineUp(job: Job): void {
    this.waiting.push(job);
    job[0].stopListening = job[0].cancellation?.onCancel(() => {
      this.waiting = this.waiting.filter((other) => other !== job);
      job[0].reject(cancelledError());
    });
  }

  private startWaiting(): void {
    if (this.waiting.length === 0 || this.freeTags.length === 0) return;
    if (this.isIdle()) this.queue.keepAlive(true);
    const tags = this.waiting.splice(0, this.freeTags.length).map((job) => {
      const tag = this.freeTags.pop()!;
      const first = job[0];
      first.stopListening?.();
      this.running[tag] = job;
      const data = job.length === 1 ? first.data : job.map((request) => request.data!);
      this.queue.add(tag, first.operation, first.offsetBytes, first.lengthBytes, data);
      return tag;
    });
    if (this.queue.start()) this.hasRefused = true;
    if (this.hasRefused) this.reapSoon();
    this.poller?.started(tags);
  }

  /** For completions that the descriptor will not signal. */
  private reapSoon(): void {
    this.nextReap ??= setImmediate(() => {
      this.nextReap = undefined;
      this.reap();
    });
  }

  private readonly reap = (): number => {
    if (this.handledCount === this.reapedCount) {
      this.reapedCount = this.queue.reap(this.results);
      this.handledCount = 0;
      this.hasRefused = false;
    }
    const count = Math.min(COMPLETIONS_PER_TURN, this.reapedCount - this.handledCount);
    if (count === 0) return 0;
    for (let left = count; left > 0; left--) {
      const index = this.handledCount++;
      const tag = this.results[2 * index];
      this.finish(this.running[tag]!, this.results[2 * index + 1]);
      this.running[tag] = undefined;
      this.freeTags.push(tag);
      this.poller?.finished(tag);
    }
    this.startWaiting();
    if (this.hasRefused || this.handledCount < this.reapedCount) this.reapSoon();
    if (this.isIdle()) {
      this.queue.keepAlive(false);
      this.onIdle?.();
    }
    return count;
  };

  /** What a merged call did not move is tried again alone, so that a bad sector fails only its own request. */
  private finish(job: Job, result: number): void {
    if (!job[0].data) return job[0].resolve(result);
    const transient = (result === ERRNO.EAGAIN || result === ERRNO.EINTR) && job[0].retries++ < MAX_RETRIES;
    let movedBytes = Math.max(0, result);
    for (const request of job) {
      const bytes = Math.min(movedBytes, request.lengthBytes);
      movedBytes -= bytes;
      if (bytes === request.lengthBytes) (request.resolve as () => void)();
      else if (result <= 0 && job.length === 1 && !transient) request.reject(this.transferError(request, result));
      else if (this.closing) request.reject(this.closedError());
      else {
        request.offsetBytes += bytes;
        request.lengthBytes -= bytes;
        request.data = request.data!.subarray(bytes);
        this.waiting.unshift([request]);
      }
    }
  }

  private isIdle(): boolean {
    return this.freeTags.length === this.options.depth;
  }

  private transferError({ operation, lengthBytes, offsetBytes }: Request, result: number): BlockError {
    const verb = operation === Operation.Read ? 'read' : 'write';
    const doing = `${verb} ${lengthBytes} bytes at offset ${offsetBytes} of ${this.options.name}`;
    return result < 0 ? deviceError(result, doing) : new BlockError('EIO', `cannot ${doing}: it has shrunk`);
  }

  private closedError(): BlockError {
    return new BlockError('ESHUTDOWN', `${this.options.name} was closed`);
  }
}

function canJoin(job: Job, request: Request): boolean {
  const last = job[job.length - 1];
  return (
    request.offsetBytes === last.offsetBytes + last.lengthBytes &&
    request.operation === last.operation &&
    request.data !== undefined &&
    !request.cancellation &&
    !last.cancellation &&
    job.length < MAX_MERGED_REQUESTS &&
    request.offsetBytes + request.lengthBytes - job[0].offsetBytes <= MAX_MERGED_BYTES
  );
}

function cancelledError(): BlockError {
  return new BlockError('ECANCELED', 'the request was cancelled');
}
