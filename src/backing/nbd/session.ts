import type { Socket } from 'node:net';
import type { CallOptions, Extent } from '../../block/block-device.js';
import { BlockError, type BlockErrorCode } from '../../base/errors.js';
import { Command, CommandFlag, Errno, ExportFlag, HeaderBytes, Magic, setUint64 } from '../../net/nbd/wire.js';
import { BufferPool } from '../../base/buffer-pool.js';
import { Link } from '../../net/link.js';
import type { RemoteExport } from '../../net/nbd/client-handshake.js';
import { type Awaited, ReplyParser } from './reply-parser.js';

/** The request got no answer: it may have been done, in part or not at all. */
export class ConnectionLost extends BlockError {
  constructor(cause: string) {
    super('EIO', `the connection to the NBD server was lost: ${cause}`);
  }
}

/** What a server answers to a request that is too long. */
const EOVERFLOW = 75;
const ERROR_CODES: Readonly<Partial<Record<number, BlockErrorCode>>> = {
  [Errno.EPERM]: 'EPERM',
  [Errno.EINVAL]: 'EINVAL',
  [Errno.ENOSPC]: 'ENOSPC',
  [EOVERFLOW]: 'EINVAL',
};
const PIECES_IN_FLIGHT = 16;
const GOODBYE_MS = 1000;
const ZEROES = new Uint8Array(2 ** 20);

/** One connection to an export. It cuts requests to the server's limits, and makes up for what the server lacks. */
export class Session {
  /** Resolves, with the cause, when the connection is gone. */
  readonly closed: Promise<string>;
  private readonly link: Link;
  private readonly replies = new ReplyParser();
  private nextCookie = 1;
  /** Why no more requests are taken. */
  private endCause: string | undefined;
  private saidGoodbye = false;

  constructor(
    socket: Socket,
    readonly remote: RemoteExport,
  ) {
    let resolveClosed: (cause: string) => void;
    this.closed = new Promise((resolve) => (resolveClosed = resolve));
    this.link = new Link(socket, new BufferPool(), {
      onInput: () => this.replies.parse(this.link.inbox),
      onClose: (error) => {
        this.endCause ??= error?.message ?? 'the server hung up';
        const unanswered = [...this.replies.awaited.values()];
        this.replies.awaited.clear();
        for (const request of unanswered) {
          request.errno = Errno.ESHUTDOWN;
          request.settle();
        }
        resolveClosed(this.endCause);
      },
    });
  }

  get usable(): boolean {
    return this.endCause === undefined;
  }

  offers(flag: number): boolean {
    return (this.remote.flags & flag) !== 0;
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return inPieces(into.length, this.remote.maxPayloadBytes, (at, length) =>
      this.request(Command.READ, 0, offsetBytes + at, length, { into: into.subarray(at, at + length) }),
    );
  }

  /** `fua` needs a server that offers it, here and in `writeZeroes`. */
  write(offsetBytes: number, data: Uint8Array, { fua }: CallOptions = {}): Promise<void> {
    const flags = this.fuaFlag(fua);
    return inPieces(data.length, this.remote.maxPayloadBytes, (at, length) =>
      this.request(Command.WRITE, flags, offsetBytes + at, length, { data: data.subarray(at, at + length) }),
    );
  }

  writeZeroes(offsetBytes: number, lengthBytes: number, { fua, keepAllocated }: CallOptions = {}): Promise<void> {
    if (!this.offers(ExportFlag.SEND_WRITE_ZEROES)) {
      return inPieces(lengthBytes, Math.min(ZEROES.length, this.remote.maxPayloadBytes), (at, length) =>
        this.write(offsetBytes + at, ZEROES.subarray(0, length), { fua }),
      );
    }
    const flags = this.fuaFlag(fua) | (keepAllocated ? CommandFlag.NO_HOLE : 0);
    return this.overRange(Command.WRITE_ZEROES, flags, offsetBytes, lengthBytes);
  }

  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    if (this.offers(ExportFlag.SEND_TRIM)) await this.overRange(Command.TRIM, 0, offsetBytes, lengthBytes);
  }

  /** A server that offers neither flush nor FUA is taken to have no volatile cache. */
  async flush(): Promise<void> {
    if (this.offers(ExportFlag.SEND_FLUSH)) await this.request(Command.FLUSH, 0, 0, 0);
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const { allocationContext, sectorBytes } = this.remote;
    if (allocationContext === undefined || lengthBytes === 0) return [{ lengthBytes, hole: false, zero: false }];
    const reported: Extent[] = [];
    let leftBytes = Math.min(lengthBytes, this.remote.maxRangeBytes);
    await this.request(Command.BLOCK_STATUS, 0, offsetBytes, leftBytes, { extents: reported });
    const extents: Extent[] = [];
    for (const extent of reported) {
      const length = Math.min(leftBytes, extent.lengthBytes - (extent.lengthBytes % sectorBytes));
      if (length > 0) extents.push({ ...extent, lengthBytes: length });
      if (length !== extent.lengthBytes) break;
      leftBytes -= length;
    }
    // A sector that is part hole and part data is data.
    return extents.length > 0 ? extents : [{ lengthBytes: sectorBytes, hole: false, zero: false }];
  }

  /** Takes no more requests, and disconnects once the server has answered those it has: none can land later. */
  retire(cause: string): void {
    this.endCause ??= cause;
    if (this.replies.awaited.size === 0) this.disconnect();
  }

  /** Requests that wait fail. */
  disconnect(): void {
    this.endCause ??= 'it was closed';
    if (this.saidGoodbye || !this.link.open) return;
    this.saidGoodbye = true;
    this.sendHeader(Command.DISC, 0, 0, 0);
    this.link.end();
    const timer = setTimeout(() => this.link.destroy(), GOODBYE_MS);
    void this.closed.then(() => clearTimeout(timer));
  }

  /** Where there is no flush, FUA on every change is the only way to make it durable. */
  private fuaFlag(asked: boolean | undefined): number {
    return asked || (this.offers(ExportFlag.SEND_FUA) && !this.offers(ExportFlag.SEND_FLUSH)) ? CommandFlag.FUA : 0;
  }

  private overRange(command: number, flags: number, offsetBytes: number, lengthBytes: number): Promise<void> {
    const { maxRangeBytes, maxPayloadBytes } = this.remote;
    const send = (at: number, length: number): Promise<void> => this.request(command, flags, offsetBytes + at, length);
    return inPieces(lengthBytes, maxRangeBytes, (at, length) =>
      send(at, length).catch((error: BlockError) => {
        // A server that states no maximum may have one all the same. The protocol has every server take a payload's.
        if (length <= maxPayloadBytes || error.code !== 'EINVAL') throw error;
        return inPieces(length, maxPayloadBytes, (within, part) => send(at + within, part));
      }),
    );
  }

  private request(
    command: number,
    flags: number,
    offsetBytes: number,
    lengthBytes: number,
    { data, into, extents }: Pick<Awaited, 'into' | 'extents'> & { data?: Uint8Array } = {},
  ): Promise<void> {
    if (this.endCause !== undefined) return Promise.reject(new ConnectionLost(this.endCause));
    return new Promise((resolve, reject) => {
      const settle = (): void => {
        const { errno, message } = awaited;
        if (errno === Errno.ESHUTDOWN) this.endCause ??= 'the server is shutting down';
        if (this.endCause !== undefined) this.retire(this.endCause);
        if (errno === 0) return resolve();
        if (errno === Errno.ESHUTDOWN) return reject(new ConnectionLost(this.endCause!));
        const code = ERROR_CODES[errno] ?? 'EIO';
        const what = command === Command.FLUSH ? 'a flush' : `${lengthBytes} bytes at offset ${offsetBytes}`;
        reject(new BlockError(code, `the NBD server answered ${code} for ${what}${message && `: ${message}`}`));
      };
      const awaited: Awaited = { offsetBytes, into, extents, covered: [], errno: 0, message: '', settle };
      this.replies.awaited.set(this.sendHeader(command, flags, offsetBytes, lengthBytes), awaited);
      if (data) this.link.outbox.append(data);
      this.link.flushSoon();
    });
  }

  /** Returns the cookie. */
  private sendHeader(command: number, flags: number, offsetBytes: number, lengthBytes: number): number {
    const at = this.link.outbox.reserve(HeaderBytes.REQUEST);
    const { view } = this.link.outbox;
    view.setUint32(at, Magic.REQUEST);
    view.setUint16(at + 4, flags);
    view.setUint16(at + 6, command);
    setUint64(view, at + 8, this.nextCookie);
    setUint64(view, at + 16, offsetBytes);
    view.setUint32(at + 24, lengthBytes);
    return this.nextCookie++;
  }
}

/** Runs `work` over a length in steps, a few at once. It fails only when none is running, as they hold buffers. */
export async function inPieces(
  length: number,
  step: number,
  work: (at: number, length: number) => Promise<void>,
): Promise<void> {
  if (length <= step) return length > 0 ? work(0, length) : undefined;
  const failures: unknown[] = [];
  let next = 0;
  const takeTurns = async (): Promise<void> => {
    while (next < length && failures.length === 0) {
      const at = next;
      next += step;
      await work(at, Math.min(step, length - at)).catch((error) => failures.push(error));
    }
  };
  await Promise.all(Array.from({ length: PIECES_IN_FLIGHT }, takeTurns));
  if (failures.length > 0) throw failures[0];
}
