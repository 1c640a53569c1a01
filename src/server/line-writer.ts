/** Standard output and error for a process that must never wait for them. */
import { constants, fstatSync, openSync, write } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isatty } from 'node:tty';
import { promisify } from 'node:util';

const MAX_BACKLOG_BYTES = 1024 * 1024;
const RETRY_MS = 50;
const CLOSE_TIMEOUT_MS = 1000;
const writeTo = promisify(write);

/** Lines wait in a bounded backlog while the reader is slow. Those beyond it, and those that fail, are dropped. */
export class LineWriter {
  readonly isTerminal: boolean;
  private readonly fd: number;
  private backlog: Buffer[] = [];
  private backlogBytes = 0;
  private writing: Promise<void> | undefined;
  private closed = false;

  constructor(stream: { readonly fd: number }) {
    this.isTerminal = isatty(stream.fd);
    this.fd = nonBlocking(stream.fd);
  }

  /** False if the line was dropped for want of room. */
  writeLine(text: string): boolean {
    const line = Buffer.from(`${text}\n`);
    if (this.closed || this.backlogBytes + line.length > MAX_BACKLOG_BYTES) return false;
    this.backlog.push(line);
    this.backlogBytes += line.length;
    this.writing ??= this.writeBacklog();
    return true;
  }

  /** Waits a moment for the last lines. */
  async close(): Promise<void> {
    await Promise.race([this.writing, sleep(CLOSE_TIMEOUT_MS, undefined, { ref: false })]);
    this.closed = true;
  }

  private async writeBacklog(): Promise<void> {
    while (this.backlog.length > 0 && !this.closed) {
      const bytes = Buffer.concat(this.backlog.splice(0));
      await this.writeOrDrop(bytes);
      this.backlogBytes -= bytes.length;
    }
    this.writing = undefined;
  }

  private async writeOrDrop(bytes: Buffer): Promise<void> {
    for (let done = 0; done < bytes.length && !this.closed;) {
      try {
        done += (await writeTo(this.fd, bytes, done)).bytesWritten;
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') return;
        await sleep(RETRY_MS);
      }
    }
  }
}

/**
 * A thread that waits in a write would keep the process from exiting. Terminals and pipes are opened anew, since the
 * inherited descriptor shares its blocking mode with other processes. Node has made a socket non-blocking already.
 */
function nonBlocking(fd: number): number {
  const ownName = `/proc/self/fd/${fd}`;
  // After `su`, the terminal belongs to another user, and opens only as the controlling one.
  const names = isatty(fd) ? [ownName, '/dev/tty'] : fstatSync(fd).isFIFO() ? [ownName] : [];
  for (const name of names) {
    try {
      return openSync(name, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
    } catch {
      continue;
    }
  }
  return fd;
}
