import { type BufferPool, pooledBytes } from '../base/buffer-pool.js';

export const SLAB_BYTES = 256 * 1024;
/** Up to here, a copy costs less than one more piece in the vectored write. */
const COPY_BYTES = 16 * 1024;

/** What one vectored write sends. */
export interface Batch {
  readonly pieces: Uint8Array[];
  /** Go back to the pool once the write is over. */
  readonly pooled: Buffer[];
  /** The memory that it holds. */
  bytes: number;
}

/** Gathers outgoing messages into batches. It knows no socket. Headers and small payloads are packed into a slab. */
export class Outbox {
  /** The slab. Both change with `reserve`, so read them after it. */
  bytes: Buffer;
  view: DataView;
  /** Held by messages that are gathered or on their way: the measure for back-pressure. */
  unsentBytes = 0;
  private start = 0;
  private end = 0;
  private batch: Batch = { pieces: [], pooled: [], bytes: 0 };

  constructor(private readonly pool: BufferPool) {
    this.bytes = pool.take(SLAB_BYTES);
    this.view = new DataView(this.bytes.buffer);
  }

  /** Not yet taken as a batch. */
  get gatheredBytes(): number {
    return this.batch.bytes;
  }

  /** Room for at most 256 KiB in `bytes`, at the offset returned. It is not zeroed: write every byte, at once. */
  reserve(lengthBytes: number): number {
    if (this.end + lengthBytes > SLAB_BYTES) this.replaceSlab();
    this.count(lengthBytes);
    this.end += lengthBytes;
    return this.end - lengthBytes;
  }

  /** Adds bytes that must not change until they are sent. */
  append(data: Uint8Array): void {
    if (data.length <= COPY_BYTES) {
      const at = this.reserve(data.length);
      return this.bytes.set(data, at);
    }
    this.cutPiece();
    this.batch.pieces.push(data);
    this.count(data.length);
  }

  /** Adds a buffer from the pool, and gives it back when it is no longer needed. */
  appendPooled(buffer: Buffer): void {
    this.append(buffer);
    if (buffer.length <= COPY_BYTES) this.pool.give(buffer);
    else this.adopt(buffer, buffer.length);
  }

  /** Takes over a pooled buffer of which `appendedBytes` have just been appended in parts. */
  adopt(buffer: Buffer, appendedBytes: number): void {
    this.count(pooledBytes(buffer.length) - appendedBytes);
    this.releaseWhenSent(buffer);
  }

  /** All that was gathered. Pass batches to `sent` in the order in which they were taken. */
  takeBatch(): Batch {
    this.cutPiece();
    const { batch } = this;
    this.batch = { pieces: [], pooled: [], bytes: 0 };
    return batch;
  }

  sent(batch: Batch): void {
    for (const buffer of batch.pooled) this.pool.give(buffer);
    this.unsentBytes -= batch.bytes;
    if (this.unsentBytes > 0) return;
    this.start = this.end = 0;
    while (this.batch.pooled.length > 0) this.pool.give(this.batch.pooled.pop()!);
  }

  private releaseWhenSent(buffer: Buffer): void {
    if (this.unsentBytes === 0) this.pool.give(buffer);
    else this.batch.pooled.push(buffer);
  }

  private count(lengthBytes: number): void {
    this.batch.bytes += lengthBytes;
    this.unsentBytes += lengthBytes;
  }

  private cutPiece(): void {
    if (this.end > this.start) this.batch.pieces.push(this.bytes.subarray(this.start, this.end));
    this.start = this.end;
  }

  private replaceSlab(): void {
    this.cutPiece();
    this.releaseWhenSent(this.bytes);
    this.bytes = this.pool.take(SLAB_BYTES);
    this.view = new DataView(this.bytes.buffer);
    this.start = this.end = 0;
  }
}
