import { closeSync, openSync, realpathSync, renameSync, rmSync, statSync, writeSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { HibachiError, messageOf } from '../../src/base/errors.js';

const STANDARD_OUTPUT_FD = 1;
const BUFFERED_CHARACTERS = 256 * 1024;
const FULL_PIPE_WAIT_MS = 1;

/**
 * Writes lines without waiting on promises, so that a simulation can call it. A file gets its name only when it is
 * complete, so a failure leaves no half of a trace and harms no earlier file. A name that ends in `.gz` is gzipped.
 */
export class TextOutput {
  /** The reader of the pipe has gone, so there is no point in going on. */
  abandoned = false;
  private fd: number | undefined;
  private readonly partial: { readonly path: string; readonly finalPath: string } | undefined;
  private text = '';

  /** `path` may be `-` for standard output. */
  constructor(private readonly path: string) {
    try {
      const status = path === '-' ? undefined : statSync(path, { throwIfNoEntry: false });
      if (status?.isBlockDevice()) throw new Error('it is a block device');
      if (path !== '-' && (!status || status.isFile())) {
        const finalPath = status ? realpathSync(path) : path;
        this.partial = { path: `${finalPath}.${process.pid}.partial`, finalPath };
      }
      this.fd = path === '-' ? STANDARD_OUTPUT_FD : openSync(this.partial?.path ?? path, this.partial ? 'wx' : 'w');
    } catch (error) {
      throw this.failure(error);
    }
  }

  line(text: string): void {
    this.text += `${text}\n`;
    if (this.text.length >= BUFFERED_CHARACTERS) this.writeOut();
  }

  close(): void {
    this.writeOut();
    this.closeFile();
    if (this.partial) renameSync(this.partial.path, this.partial.finalPath);
  }

  discard(): void {
    this.closeFile();
    if (this.partial) rmSync(this.partial.path, { force: true });
  }

  private closeFile(): void {
    if (this.fd !== undefined && this.path !== '-') closeSync(this.fd);
    this.fd = undefined;
  }

  private writeOut(): void {
    // Gzip members that follow one another read as one file.
    const bytes = /\.gz$/i.test(this.path) ? gzipSync(this.text) : Buffer.from(this.text);
    this.text = '';
    for (let done = 0; done < bytes.length && !this.abandoned;) {
      try {
        done += writeSync(this.fd!, bytes, done);
      } catch (error) {
        const { code } = error as NodeJS.ErrnoException;
        if (code === 'EPIPE') this.abandoned = true;
        else if (code === 'EAGAIN') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, FULL_PIPE_WAIT_MS);
        else throw this.failure(error);
      }
    }
  }

  private failure(error: unknown): HibachiError {
    this.discard();
    const cause = messageOf(error).replace(/^\w+: |, \w+( '.*')?$/g, '');
    return new HibachiError(`cannot write ${this.path}: ${cause}. Choose another place`, { cause: error });
  }
}
