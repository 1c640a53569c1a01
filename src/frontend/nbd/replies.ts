import type { Extent } from '../../block/block-device.js';
import type { BlockError } from '../../base/errors.js';
import { printable } from '../../net/nbd/fields.js';
import {
  Chunk,
  CHUNK_FLAG_DONE,
  Command,
  CommandFlag,
  Errno,
  ExtentFlag,
  HeaderBytes,
  Magic,
  setUint64,
} from '../../net/nbd/wire.js';
import type { Outbox } from '../../net/outbox.js';
import type { Request } from './request.js';

export const ALLOCATION_CONTEXT_ID = 1;
/** A client asks again for the rest. */
const MAX_EXTENTS = 1024;

/** Encodes the replies of the transmission phase. A structured reply is always a single chunk. */
export class Replies {
  /** The first byte of the next reply has been sent already. */
  private isAhead = false;

  constructor(
    private readonly outbox: Outbox,
    private readonly structured: boolean,
  ) {}

  /**
   * Sends the first byte of whichever reply comes next, since NBD has no ping and the client's host must be given
   * something to acknowledge. Call it only while a reply is owed. False if that byte has gone already.
   */
  sendAhead(): boolean {
    if (this.isAhead) return false;
    const at = this.outbox.reserve(1);
    this.outbox.view.setUint8(at, (this.structured ? Magic.STRUCTURED_REPLY : Magic.SIMPLE_REPLY) >>> 24);
    return (this.isAhead = true);
  }

  done(request: Request): void {
    if (this.structured && this.isAhead) this.chunk(request, Chunk.NONE, 0, 0);
    else this.simple(request, 0);
  }

  /** Takes over the pooled buffer. */
  data(request: Request, data: Buffer): void {
    if (this.structured) {
      const at = this.chunk(request, Chunk.OFFSET_DATA, 8, data.length);
      setUint64(this.outbox.view, at, request.offsetBytes);
    } else this.simple(request, 0);
    this.outbox.appendPooled(data);
  }

  extents(request: Request, extents: readonly Extent[]): void {
    const sent = extents.slice(0, request.flags & CommandFlag.REQ_ONE ? 1 : MAX_EXTENTS);
    const at = this.chunk(request, Chunk.BLOCK_STATUS, 4 + 8 * sent.length, 0);
    const { view } = this.outbox;
    view.setUint32(at, ALLOCATION_CONTEXT_ID);
    for (const [index, { lengthBytes, hole, zero }] of sent.entries()) {
      view.setUint32(at + 4 + 8 * index, lengthBytes);
      view.setUint32(at + 8 + 8 * index, (hole ? ExtentFlag.HOLE : 0) | (zero ? ExtentFlag.ZERO : 0));
    }
  }

  error(request: Request, error: BlockError): void {
    const errno = error.code === 'ECANCELED' ? Errno.ESHUTDOWN : Errno[error.code];
    const needsChunk = this.isAhead || request.command === Command.READ || request.command === Command.BLOCK_STATUS;
    if (!this.structured || !needsChunk) return this.simple(request, errno);
    const message = Buffer.from(printable(error.message));
    const at = this.chunk(request, Chunk.ERROR, 6, message.length);
    this.outbox.view.setUint32(at, errno);
    this.outbox.view.setUint16(at + 4, message.length);
    this.outbox.append(message);
  }

  /** Reserves a reply and writes its magic. Returns where the reply starts, which may be a byte before the room. */
  private begin(magic: number, lengthBytes: number): number {
    const sentBytes = this.isAhead ? 1 : 0;
    const at = this.outbox.reserve(lengthBytes - sentBytes) - sentBytes;
    const { view } = this.outbox;
    if (this.isAhead) {
      view.setUint8(at + 1, (magic >>> 16) & 0xff);
      view.setUint16(at + 2, magic & 0xffff);
    } else view.setUint32(at, magic);
    this.isAhead = false;
    return at;
  }

  private simple(request: Request, errno: number): void {
    const at = this.begin(Magic.SIMPLE_REPLY, HeaderBytes.SIMPLE_REPLY);
    const { view } = this.outbox;
    view.setUint32(at + 4, errno);
    view.setInt32(at + 8, request.cookieHigh);
    view.setInt32(at + 12, request.cookieLow);
  }

  /** Returns where the chunk's fields go. The caller appends `trailingBytes` more. */
  private chunk(request: Request, type: number, fieldBytes: number, trailingBytes: number): number {
    const at = this.begin(Magic.STRUCTURED_REPLY, HeaderBytes.STRUCTURED_REPLY + fieldBytes);
    const { view } = this.outbox;
    view.setUint16(at + 4, CHUNK_FLAG_DONE);
    view.setUint16(at + 6, type);
    view.setInt32(at + 8, request.cookieHigh);
    view.setInt32(at + 12, request.cookieLow);
    view.setUint32(at + 16, fieldBytes + trailingBytes);
    return at + HeaderBytes.STRUCTURED_REPLY;
  }
}
