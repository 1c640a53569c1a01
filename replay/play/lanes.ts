import { allocateAligned } from '../../src/linux/aligned.js';

const MIN_BUFFER_BYTES = 64 * 1024;

/** The memory of one request in flight, aligned for direct I/O. */
export class Lane {
  words = new Int32Array(0);

  /** The first `lengthBytes` of `words`, which grow to fit. */
  bytes(lengthBytes: number): Uint8Array {
    if (lengthBytes > this.words.byteLength) {
      const memory = allocateAligned(Math.max(MIN_BUFFER_BYTES, 2 ** Math.ceil(Math.log2(lengthBytes))));
      this.words = new Int32Array(memory.buffer as ArrayBuffer, 0, memory.length / 4);
    }
    return new Uint8Array(this.words.buffer, 0, lengthBytes);
  }
}

/** Keeps up to `depth` jobs running for one caller. After a failure it starts no more. */
export class Lanes {
  private readonly free: Lane[];
  private failure: { readonly error: unknown } | undefined;
  private wake: (() => void) | undefined;

  constructor(private readonly depth: number) {
    this.free = Array.from({ length: depth }, () => new Lane());
  }

  /** Resolves once the job has begun. */
  async start(job: (lane: Lane) => Promise<void>): Promise<void> {
    while (this.free.length === 0) await this.jobEnded();
    if (this.failure) return this.finish();
    void this.run(this.free.pop()!, job);
  }

  /** Waits for every job, then throws the first failure if there was one. */
  async finish(): Promise<void> {
    while (this.free.length < this.depth) await this.jobEnded();
    if (this.failure) throw this.failure.error;
  }

  private async run(lane: Lane, job: (lane: Lane) => Promise<void>): Promise<void> {
    try {
      await job(lane);
    } catch (error) {
      this.failure ??= { error };
    }
    this.free.push(lane);
    this.wake?.();
  }

  private jobEnded(): Promise<void> {
    return new Promise((resolve) => (this.wake = resolve));
  }
}
