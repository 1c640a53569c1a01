/** Compressed streams, known by their first bytes. Node has gzip; the system's programs do the rest, through pipes. */
import { spawn } from 'node:child_process';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { HibachiError, messageOf } from '../../../src/base/errors.js';
import { PeekedChunks, type Chunks } from './chunks.js';

export const CHUNK_BYTES = 128 * 1024;
const MAGIC_BYTES = 10;
const MAX_COMPLAINT_CHARACTERS = 2000;

interface Compression {
  /** Also the program's name. */
  readonly name: string;
  /** Matches the first bytes, in hexadecimal. */
  readonly magic: RegExp;
  readonly decompress: (chunks: Chunks, name: string) => AsyncIterable<Buffer>;
}

const COMPRESSIONS: readonly Compression[] = [
  { name: 'gzip', magic: /^1f8b/, decompress: gunzip },
  { name: 'xz', magic: /^fd377a585a/, decompress: (chunks, name) => filter('xz', ['-dc'], chunks, name) },
  {
    name: 'bzip2',
    magic: /^425a683[1-9](314159|177245)/,
    decompress: (chunks, name) => filter('bzip2', ['-dc'], chunks, name),
  },
  {
    name: 'zstd',
    // pzstd starts with a frame that is to be skipped.
    magic: /^(28b52ffd|5.2a4d18)/,
    // Without --long, zstd refuses a file that was packed with it.
    decompress: (chunks, name) => filter('zstd', ['-dc', '--long=31'], chunks, name),
  },
];

/** How zlib, xz, bzip2 and zstd say that their input stopped short. */
const ENDS_EARLY = /unexpected end|ends unexpectedly|premature end/i;

/** The stream's content, whether it is compressed or not. One that is cut off or damaged ends in an error. */
export async function* decompressed(chunks: Chunks, name: string): AsyncGenerator<Buffer> {
  const all = await PeekedChunks.of(chunks, MAGIC_BYTES);
  const compression = COMPRESSIONS.find(({ magic }) => magic.test(all.start.toString('hex')));
  if (!compression) return yield* all;
  try {
    yield* compression.decompress(all, name);
  } catch (error) {
    throw damagedFile(name, `${compression.name} file`, error);
  }
}

/** Puts a library's or a program's complaint in the user's terms. An error from further upstream passes unchanged. */
export function damagedFile(name: string, what: string, error: unknown): HibachiError {
  if (error instanceof HibachiError) return error;
  const complaint = messageOf(error).trim();
  const cause = ENDS_EARLY.test(complaint)
    ? 'ends early, so the trace is cut off'
    : `is damaged (${complaint.split('\n')[0].trim()})`;
  return new HibachiError(`${name}: the ${what} ${cause}: copy or download it again`, { cause: error });
}

function gunzip(chunks: Chunks): AsyncIterable<Buffer> {
  // A failure of either stream reaches the loop that reads the second.
  return pipeline(Readable.from(chunks), createGunzip({ chunkSize: CHUNK_BYTES }), () => undefined);
}

async function* filter(program: string, args: string[], chunks: Chunks, name: string): AsyncGenerator<Buffer> {
  const child = spawn(program, args, { env: { ...process.env, LC_ALL: 'C' } });
  let complaint = '';
  let failure: Error | undefined;
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    complaint = (complaint + text).slice(0, MAX_COMPLAINT_CHARACTERS);
  });
  child.on('error', (error: NodeJS.ErrnoException) => {
    const cause = error.code === 'ENOENT' ? 'is not installed: install it' : `does not start (${error.message})`;
    failure = new HibachiError(`${name} is packed with ${program}, and the program ${program} ${cause}`);
  });
  const exit = new Promise<number | string | null>((resolve) =>
    child.on('close', (code, signal) => resolve(code ?? signal)),
  );
  // A pipe that breaks is explained by the program's exit; only a failure to read its input needs keeping.
  pipeline(Readable.from(chunks), child.stdin, (error) => {
    if (error instanceof HibachiError) failure ??= error;
  });
  try {
    yield* child.stdout as AsyncIterable<Buffer>;
    const status = await exit;
    if (failure) throw failure;
    if (typeof status === 'string') throw new HibachiError(`${name}: ${program} was ended by ${status}`);
    // bzip2 exits with 0 when the start of a later stream is damaged, and leaves the rest out.
    if (status !== 0 || complaint.includes('trailing garbage')) throw new Error(complaint || `exit code ${status}`);
  } finally {
    child.stdin.destroy();
    child.kill();
  }
}
