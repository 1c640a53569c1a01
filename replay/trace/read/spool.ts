import { randomUUID } from 'node:crypto';
import { open, unlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { HibachiError, messageOf } from '../../../src/base/errors.js';
import { isPipe } from '../input/source.js';
import type { TraceOptions } from '../trace.js';
import { openSource, readTrace } from './open.js';

/**
 * Gives `work` a path and options with which the trace can be opened many times, by workers too. Standard input or a
 * pipe is first copied, compressed, to a temporary file, which has no name and so goes away however the process ends.
 */
export async function withRereadableTrace<T>(
  path: string,
  options: TraceOptions,
  work: (path: string, options: TraceOptions) => Promise<T>,
): Promise<T> {
  if (!isPipe(path)) return work(path, options);
  const source = await openSource(path, options);
  const refuse = (error: unknown): never => {
    throw new HibachiError(`cannot copy ${source.name} to ${tmpdir()} (${messageOf(error)}): set TMPDIR elsewhere`);
  };
  const temporary = join(tmpdir(), `hibachi-trace-${randomUUID()}`);
  const file = await open(temporary, 'wx', 0o600).catch(refuse);
  try {
    await unlink(temporary);
    const [{ name, chunks }] = source.streams();
    async function* copying(): AsyncGenerator<Buffer> {
      for await (const chunk of chunks) {
        // Each chunk is a gzip member of its own, so the copy is a whole file wherever a limit ends the reading.
        await file.writeFile(gzipSync(chunk, { level: 1 })).catch(refuse);
        yield chunk;
      }
    }
    // Reading it as a trace on the way stops at once at input that is none, before it fills the disk.
    const trace = await readTrace(source, [{ name, chunks: copying() }], options);
    for await (const batch of trace.batches()) void batch;
    return await work(`/proc/${process.pid}/fd/${file.fd}`, { ...options, name: source.name, member: undefined });
  } finally {
    await file.close();
  }
}
