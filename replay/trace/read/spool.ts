import { randomUUID } from 'node:crypto';
import { open, unlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { HibachiError, messageOf } from '../../../src/base/errors.js';
import { readTrace } from './open.js';
import { TraceSource } from '../input/source.js';
import type { TraceOptions } from '../trace.js';

/**
 * Gives `work` a path and options with which the trace can be opened many times, by workers too. Standard input or a
 * pipe is first copied to a temporary file, which has no name and so goes away however the process ends.
 */
export async function withRereadableTrace<T>(
  path: string,
  options: TraceOptions,
  work: (path: string, options: TraceOptions) => Promise<T>,
): Promise<T> {
  const source = await TraceSource.open(path, options.name);
  if (source.rereadable) return work(path, options);
  const refuse = (error: unknown): never => {
    throw new HibachiError(`cannot copy ${source.name} to ${tmpdir()} (${messageOf(error)}): set TMPDIR elsewhere`);
  };
  const temporary = join(tmpdir(), `hibachi-trace-${randomUUID()}`);
  const file = await open(temporary, 'wx', 0o600).catch(refuse);
  try {
    await unlink(temporary);
    // Reading it as a trace on the way stops at once at input that is none, before it fills the disk.
    source.copyTo = (chunk) => file.writeFile(chunk).catch(refuse);

    const trace = await readTrace(source, options);
    for await (const batch of trace.batches()) void batch;
    return await work(`/proc/${process.pid}/fd/${file.fd}`, { ...options, name: source.name });
  } finally {
    await file.close();
  }
}
