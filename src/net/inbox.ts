/** The most that a parser may wait for in the inbox itself. Anything longer is taken with `fill`. */
export const MAX_PEEK_BYTES = 64 * 1024;

const READ_BYTES = 160 * 1024;
export const INBOX_BYTES = MAX_PEEK_BYTES + 2 * READ_BYTES;
/** The rest of a payload is worth a read of its own from this size on. */
const DIRECT_BYTES = 32 * 1024;
/** One large payload is mostly followed by another, and whatever comes in with its header has to be copied. */
const READ_AFTER_DIRECT_BYTES = 1024;

/**
 * Received bytes that wait for a parser. It knows no socket. Headers are read in place, from `bytes` or `view` at
 * `start`, and are gone once the parser returns. Payloads go to buffers of their own, large ones without a copy.
 */
export class Inbox {
  readonly bytes = Buffer.allocUnsafeSlow(INBOX_BYTES);
  readonly view = new DataView(this.bytes.buffer);
  start = 0;
  private end = 0;
  private readonly wholeSpace = this.bytes.subarray(0, READ_BYTES);
  private target: Uint8Array | undefined;
  private targetFilled = 0;
  private spaceIsTarget = false;

  get available(): number {
    return this.end - this.start;
  }

  /** True while the buffer given to `fill` lacks bytes. Nothing is available until then. */
  get filling(): boolean {
    return this.target !== undefined;
  }

  skip(lengthBytes: number): void {
    this.start += lengthBytes;
  }

  /** Sends the stream's next bytes to `target`. Returns true if it is full already; else watch `filling`. */
  fill(target: Uint8Array): boolean {
    this.target = target;
    this.targetFilled = 0;
    this.moveToTarget(target);
    return !this.filling;
  }

  /** Where the next bytes from the socket must be put. Call `received` when they are there. */
  space(): Uint8Array {
    const wasTarget = this.spaceIsTarget;
    const { target, targetFilled } = this;
    this.spaceIsTarget = target !== undefined && (wasTarget || target.length - targetFilled >= DIRECT_BYTES);
    if (target && this.spaceIsTarget) return target.subarray(targetFilled);
    if (this.available > 0 && this.start > 0) this.bytes.copyWithin(0, this.start, this.end);
    this.end = this.available;
    this.start = 0;
    if (this.end === 0 && !wasTarget) return this.wholeSpace;
    // Never all that is free: a socket that has been paused may still deliver a read, and needs room for it.
    const length = Math.min(wasTarget ? READ_AFTER_DIRECT_BYTES : READ_BYTES, (INBOX_BYTES - this.end) >> 1);
    return this.bytes.subarray(this.end, this.end + length);
  }

  received(lengthBytes: number): void {
    if (this.spaceIsTarget) return this.advanceTarget(lengthBytes);
    this.end += lengthBytes;
    if (this.target) this.moveToTarget(this.target);
  }

  /** Copies in as much of a chunk as one read would bring, and returns that count. */
  push(chunk: Uint8Array): number {
    const space = this.space();
    const length = Math.min(space.length, chunk.length);
    space.set(chunk.subarray(0, length));
    this.received(length);
    return length;
  }

  private moveToTarget(target: Uint8Array): void {
    const length = Math.min(this.available, target.length - this.targetFilled);
    target.set(new Uint8Array(this.view.buffer, this.start, length), this.targetFilled);
    this.start += length;
    this.advanceTarget(length);
  }

  private advanceTarget(lengthBytes: number): void {
    this.targetFilled += lengthBytes;
    if (this.targetFilled === this.target?.length) this.target = undefined;
  }
}
