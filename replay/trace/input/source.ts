/** From a path to UTF-8 text in blocks of whole lines: files and pipes, gzip, UTF-16 and byte-order marks. */
import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { HibachiError, messageOf } from '../../../src/base/errors.js';

export const STANDARD_INPUT = '-';
export const MAX_LINE_BYTES = 64 * 1024;
const LF = 0x0a;
const CR = 0x0d;

const CHUNK_BYTES = 128 * 1024;
/** Enough to reach a tar file's mark. */
const MAGIC_BYTES = 265;

const TAR_ADVICE = 'a tar archive: unpack it, and give one of its files';
const FOREIGN_FILES: readonly (readonly [atByte: number, hex: string, advice: string])[] = [
  [0, '504b0304', 'a zip file or a workbook: unpack it, or save it as CSV'],
  [0, 'd0cf11e0', 'an Excel workbook: save it as CSV'],
  [0, 'fd377a585a', 'packed with xz: pipe it in with xzcat, and give - as the trace'],
  [0, '28b52ffd', 'packed with zstd: pipe it in with zstdcat, and give - as the trace'],
  [4, '314159265359', 'packed with bzip2: pipe it in with bzcat, and give - as the trace'],
  [0, '07746165', "blktrace's binary output: turn it into text with blkparse"],
  [257, '757374617200', TAR_ADVICE],
  [257, '7573746172202000', TAR_ADVICE],
  [0, 'fffe0000', 'in UTF-32: save it as UTF-8'],
  [0, '0000feff', 'in UTF-32: save it as UTF-8'],
];

type Chunks = AsyncIterable<Buffer>;

/** Whole lines. The last byte is always a line end, so a scan needs no other bound. */
export interface TextBlock {
  readonly bytes: Buffer;
  /** The block is the file's last line, and its line end was added here. */
  readonly unterminated: boolean;
}

/** The reader knows the line's number, and puts it in the message. */
export class EndlessLine extends Error {}

export class TraceSource {
  /** Gets the text as it is read. */
  copyTo: ((chunk: Buffer) => Promise<void>) | undefined;
  private bytesRead = 0;

  private constructor(
    private readonly path: string,
    readonly name: string,
    /** Undefined for a pipe, which can be read only once. */
    private readonly sizeBytes: number | undefined,
  ) {}

  static async open(path: string, name = path === STANDARD_INPUT ? 'standard input' : path): Promise<TraceSource> {
    if (path === STANDARD_INPUT) return new TraceSource(path, name, undefined);
    const status = await stat(path).catch((error: NodeJS.ErrnoException) => {
      throw error.code === 'ENOENT' ? new HibachiError(`${name} does not exist: check the trace's path`) : error;
    });
    if (status.isDirectory()) throw new HibachiError(`${name} is a folder: give one of the traces in it`);
    return new TraceSource(path, name, status.isFile() ? status.size : undefined);
  }

  get rereadable(): boolean {
    return this.sizeBytes !== undefined;
  }

  get progress(): number {
    return this.sizeBytes ? Math.min(1, this.bytesRead / this.sizeBytes) : 0;
  }

  async *blocks(): AsyncGenerator<TextBlock> {
    for await (const block of wholeLines(this.decode(withLongStart(this.unpack(withLongStart(this.chunks())))))) {
      await this.copyTo?.(block.unterminated ? block.bytes.subarray(0, -1) : block.bytes);
      yield block;
    }
  }

  private async *chunks(): AsyncGenerator<Buffer> {
    this.bytesRead = 0;
    const stream =
      this.path === STANDARD_INPUT ? process.stdin : createReadStream(this.path, { highWaterMark: CHUNK_BYTES });
    try {
      for await (const chunk of stream as Chunks) {
        this.bytesRead += chunk.length;

        yield chunk;
      }
    } catch (error) {
      throw new HibachiError(`cannot read ${this.name}: ${messageOf(error)}`, { cause: error });
    }
  }

  private async *unpack(chunks: AsyncGenerator<Buffer>): AsyncGenerator<Buffer> {
    const first = await chunks.next();
    if (first.done) return;
    const all = startingWith(first.value, chunks);
    if (!hasMagic(first.value, 0, '1f8b')) return yield* all;
    try {
      // A failure of either stream reaches the loop that reads the second.
      yield* pipeline(Readable.from(all), createGunzip({ chunkSize: CHUNK_BYTES }), () => undefined) as Chunks;
    } catch (error) {
      if (error instanceof HibachiError) throw error;
      const early = (error as NodeJS.ErrnoException).code === 'Z_BUF_ERROR';
      const cause = early ? 'ends early, so the trace is cut off' : `is damaged (${messageOf(error)})`;
      throw new HibachiError(`${this.name}: the gzip file ${cause}: copy or download it again`);
    }
  }

  private async *decode(chunks: Chunks): AsyncGenerator<Buffer> {
    let toUtf8: ((chunk: Buffer) => Buffer) | undefined;
    for await (let chunk of chunks) {
      if (!toUtf8) {
        const foreign = FOREIGN_FILES.find(([atByte, hex]) => hasMagic(chunk, atByte, hex));
        if (foreign) throw new HibachiError(`${this.name} is ${foreign[2]}`);
        toUtf8 = converterFor(chunk);
        if (hasMagic(chunk, 0, 'efbbbf')) chunk = chunk.subarray(3);
      }
      yield toUtf8(chunk);
    }
  }
}

function hasMagic(bytes: Buffer, atByte: number, hex: string): boolean {
  return bytes.toString('hex', atByte, atByte + hex.length / 2) === hex;
}

/** A tenth of random bytes are control characters; a stray one in a text is its line's problem. */
export function isBinary(bytes: Buffer): boolean {
  const start = bytes.subarray(0, 4096);
  return start.filter((byte) => byte < 0x09 || (byte > CR && byte < 0x20)).length > start.length / 20;
}

/** Without a byte-order mark, UTF-16 shows by the zero in each ASCII character. */
function converterFor(start: Buffer): (chunk: Buffer) => Buffer {
  const zeroes = [0, 1, 2, 3].map((index) => Number(start[index] === 0)).join('');
  const little = hasMagic(start, 0, 'fffe') || zeroes === '0101';
  if (!little && !hasMagic(start, 0, 'feff') && zeroes !== '1010') return (chunk) => chunk;
  const decoder = new TextDecoder(little ? 'utf-16le' : 'utf-16be');
  return (chunk) => Buffer.from(decoder.decode(chunk, { stream: true }));
}

async function* startingWith<T>(first: T, rest: AsyncGenerator<T>): AsyncGenerator<T> {
  try {
    yield first;
    yield* rest;
  } finally {
    await rest.return(undefined);
  }
}

/** A pipe may bring a few bytes at a time, too few to know the file's kind by. */
async function* withLongStart(chunks: Chunks): AsyncGenerator<Buffer> {
  let start: Buffer | undefined = Buffer.alloc(0);
  for await (const chunk of chunks) {
    if (!start) {
      yield chunk;
    } else if ((start = Buffer.concat([start, chunk])).length >= MAGIC_BYTES) {
      yield start;
      start = undefined;
    }
  }
  if (start?.length) yield start;
}

async function* wholeLines(chunks: Chunks): AsyncGenerator<TextBlock> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    const bytes = rest.length === 0 ? chunk : Buffer.concat([rest, chunk]);
    // A CR at the very end waits, since its LF may come next.
    const end = bytes.lastIndexOf(LF) + 1 || bytes.subarray(0, -1).lastIndexOf(CR) + 1;
    if (end > 0) yield { bytes: bytes.subarray(0, end), unterminated: false };
    rest = bytes.subarray(end);
    if (rest.length > MAX_LINE_BYTES && !rest.subarray(0, -1).includes(CR)) throw new EndlessLine();
  }
  const end = rest.lastIndexOf(CR) + 1;
  if (end > 0) yield { bytes: rest.subarray(0, end), unterminated: false };
  if (end < rest.length) yield { bytes: Buffer.concat([rest.subarray(end), Buffer.of(LF)]), unterminated: true };
}
