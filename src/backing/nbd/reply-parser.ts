import type { Extent } from '../../block/block-device.js';
import { FieldReader, printable } from '../../net/nbd/fields.js';
import {
  Chunk,
  CHUNK_ERROR_BIT,
  CHUNK_FLAG_DONE,
  Errno,
  ExtentFlag,
  getUint64,
  HeaderBytes,
  Magic,
  ProtocolError,
} from '../../net/nbd/wire.js';
import type { Inbox } from '../../net/inbox.js';

/** A request that waits for its reply, and what has come of that so far. */
export interface Awaited {
  readonly offsetBytes: number;
  /** For a read. */
  readonly into?: Uint8Array;
  /** For block status. */
  readonly extents?: Extent[];
  /** The parts of `into` that chunks have covered, as start and end. */
  readonly covered: [number, number][];
  errno: number;
  message: string;
  settle(): void;
}

const MAX_ERROR_BYTES = 8192;
/** A server may send 2^20 descriptors. Callers need no more than a few, and ask again. */
const MAX_EXTENTS = 4096;

/** Matches a server's replies to requests. It knows no socket, and throws a `ProtocolError` at what it cannot follow. */
export class ReplyParser {
  readonly awaited = new Map<number, Awaited>();
  /** The cookie whose last payload is arriving. */
  private finishing: number | undefined;
  private discardBytes = 0;

  parse(inbox: Inbox): void {
    while (!inbox.filling) {
      const discarded = Math.min(this.discardBytes, inbox.available);
      inbox.skip(discarded);
      this.discardBytes -= discarded;
      if (this.discardBytes > 0) return;
      if (this.finishing !== undefined) this.finish(this.finishing);
      if (inbox.available < HeaderBytes.SIMPLE_REPLY) return;

      const magic = inbox.view.getUint32(inbox.start);
      const cookie = getUint64(inbox.view, inbox.start + 8);
      const request = this.awaited.get(cookie);
      if (!request || (magic !== Magic.SIMPLE_REPLY && magic !== Magic.STRUCTURED_REPLY)) {
        throw new ProtocolError('the server sent something that answers no request');
      }
      const last = magic === Magic.SIMPLE_REPLY || (inbox.view.getUint16(inbox.start + 4) & CHUNK_FLAG_DONE) !== 0;
      if (magic === Magic.SIMPLE_REPLY) this.takeSimple(inbox, request);
      else if (!this.takeChunk(inbox, request)) return;
      if (last) this.finishing = cookie;
    }
  }

  private takeSimple(inbox: Inbox, request: Awaited): void {
    request.errno ||= inbox.view.getUint32(inbox.start + 4);
    inbox.skip(HeaderBytes.SIMPLE_REPLY);
    if (request.errno === 0 && request.into) inbox.fill(cover(request, request.offsetBytes, request.into.length));
  }

  /** False if more bytes are needed first. */
  private takeChunk(inbox: Inbox, request: Awaited): boolean {
    if (inbox.available < HeaderBytes.STRUCTURED_REPLY) return false;
    const { view } = inbox;
    const type = view.getUint16(inbox.start + 6);
    const lengthBytes = view.getUint32(inbox.start + 16);
    const at = inbox.start + HeaderBytes.STRUCTURED_REPLY;
    const fieldBytes = fieldBytesOf(type, lengthBytes);
    if (inbox.available < HeaderBytes.STRUCTURED_REPLY + fieldBytes) return false;
    inbox.skip(HeaderBytes.STRUCTURED_REPLY + fieldBytes);

    if (type === Chunk.OFFSET_DATA) inbox.fill(cover(request, getUint64(view, at), lengthBytes - fieldBytes));
    else if (type === Chunk.OFFSET_HOLE) cover(request, getUint64(view, at), view.getUint32(at + 8)).fill(0);
    else if (type === Chunk.BLOCK_STATUS) {
      for (
        let next = at + 4;
        next < at + fieldBytes && request.extents && request.extents.length < MAX_EXTENTS;
        next += 8
      ) {
        const flags = view.getUint32(next + 4);
        const [hole, zero] = [(flags & ExtentFlag.HOLE) !== 0, (flags & ExtentFlag.ZERO) !== 0];
        request.extents.push({ lengthBytes: view.getUint32(next), hole, zero });
      }
      this.discardBytes = lengthBytes - fieldBytes;
    } else if (type !== Chunk.NONE) {
      const fields = new FieldReader(inbox.bytes.subarray(at, at + fieldBytes));
      request.errno = fields.uint32() || Errno.EIO;
      const messageBytes = fields.uint16();
      request.message = printable(fields.remainingText().slice(0, messageBytes));
    }
    return true;
  }

  private finish(cookie: number): void {
    const request = this.awaited.get(cookie)!;
    if (request.into && request.errno === 0) {
      let end = 0;
      for (const [from, to] of request.covered.sort((a, b) => a[0] - b[0])) end = from === end ? to : NaN;
      if (end !== request.into.length) throw new ProtocolError('the server answered a read with gaps or overlaps');
    }
    this.finishing = undefined;
    this.awaited.delete(cookie);
    request.settle();
  }
}

/** How much of a chunk's payload is read in place. */
function fieldBytesOf(type: number, lengthBytes: number): number {
  if (type === Chunk.OFFSET_DATA && lengthBytes > 8) return 8;
  if (type === Chunk.OFFSET_HOLE && lengthBytes === 12) return 12;
  if (type === Chunk.NONE && lengthBytes === 0) return 0;
  if (type === Chunk.BLOCK_STATUS && lengthBytes % 8 === 4) return Math.min(lengthBytes, 4 + 8 * MAX_EXTENTS);
  if (type & CHUNK_ERROR_BIT && lengthBytes <= MAX_ERROR_BYTES) return lengthBytes;
  throw new ProtocolError(`the server sent a chunk of type ${type} and ${lengthBytes} bytes`);
}

function cover({ into, offsetBytes, covered }: Awaited, chunkOffsetBytes: number, lengthBytes: number): Uint8Array {
  const from = chunkOffsetBytes - offsetBytes;
  if (!into || from < 0 || from + lengthBytes > into.length || lengthBytes === 0 || covered.length >= into.length) {
    throw new ProtocolError('the server sent data that was not asked for');
  }
  covered.push([from, from + lengthBytes]);
  return into.subarray(from, from + lengthBytes);
}
