const SMALLEST_CLASS = 12;
export const MAX_IDLE_BYTES = 64 * 2 ** 20;

function classOf(lengthBytes: number): number {
  return lengthBytes <= 2 ** SMALLEST_CLASS ? SMALLEST_CLASS : 32 - Math.clz32(lengthBytes - 1);
}

/** The memory behind a pooled buffer of this length. */
export function pooledBytes(lengthBytes: number): number {
  return 1 << classOf(lengthBytes);
}

/** Payload buffers of up to 1 GiB in powers of two, so that steady traffic allocates nothing. */
export class BufferPool {
  private readonly idle: Buffer[][] = Array.from({ length: 31 }, () => []);
  private idleBytes = 0;

  /** `release` frees the memory of a buffer that the pool lets go, which would else stay until it is collected. */
  constructor(private readonly release?: (memory: Uint8Array) => unknown) {}

  /** It holds another request's bytes: send only what you have filled. One that is never given back is collected. */
  take(lengthBytes: number): Buffer {
    const sizeClass = classOf(lengthBytes);
    const buffer = this.idle[sizeClass].pop();
    if (buffer === undefined) return Buffer.allocUnsafeSlow(1 << sizeClass).subarray(0, lengthBytes);
    this.idleBytes -= 1 << sizeClass;
    return buffer.length === lengthBytes ? buffer : Buffer.from(buffer.buffer, 0, lengthBytes);
  }

  /** For a buffer that cannot be used again, because something may still write to a part of it. */
  discard(buffer: Buffer): void {
    this.release?.(new Uint8Array(buffer.buffer));
  }

  /** Takes back the very object that `take` returned, once. */
  give(buffer: Buffer): void {
    const sizeClass = classOf(buffer.length);
    this.idle[sizeClass].push(buffer);
    this.idleBytes += 1 << sizeClass;
    // The largest go first: a burst of huge requests must not crowd out the everyday sizes.
    for (let largest = this.idle.length - 1; this.idleBytes > MAX_IDLE_BYTES;) {
      const surplus = this.idle[largest].pop();
      if (surplus) {
        this.idleBytes -= 1 << largest;
        this.discard(surplus);
      } else largest--;
    }
  }
}
