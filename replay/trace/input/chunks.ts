/** Streams of bytes, whose start tells what they are. */

/** `return` releases the file or the program behind the stream. */
export interface Chunks extends AsyncIterableIterator<Buffer> {
  return(value: undefined): Promise<IteratorResult<Buffer>>;
}

/** A stream with its first bytes at hand. Iterating gives all of it, those bytes included. */
export class PeekedChunks implements Chunks {
  private constructor(
    /** Shorter than was asked for only if the stream is. */
    readonly start: Buffer,
    private readonly readAhead: Buffer[],
    private readonly rest: Chunks,
  ) {}

  static async of(chunks: Chunks, lengthBytes: number): Promise<PeekedChunks> {
    const readAhead: Buffer[] = [];
    let bytes = 0;
    while (bytes < lengthBytes) {
      const next = await chunks.next();
      if (next.done) break;
      readAhead.push(next.value);
      bytes += next.value.length;
    }
    return new PeekedChunks(Buffer.concat(readAhead, Math.min(bytes, lengthBytes)), readAhead, chunks);
  }

  async next(): Promise<IteratorResult<Buffer>> {
    const value = this.readAhead.shift();
    return value ? { value } : this.rest.next();
  }

  return(): Promise<IteratorResult<Buffer>> {
    return this.rest.return(undefined);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}

export function hasMagic(bytes: Buffer, atByte: number, hex: string): boolean {
  return bytes.toString('hex', atByte, atByte + hex.length / 2) === hex;
}
