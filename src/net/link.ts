import type { Socket } from 'node:net';
import type { BufferPool } from '../base/buffer-pool.js';
import { native, type SocketState } from '../linux/native.js';
import { formatAddress, isLoopback } from './address.js';
import { BusyPoll } from './busy-poll.js';
import { Inbox, INBOX_BYTES } from './inbox.js';
import { type Batch, Outbox, SLAB_BYTES } from './outbox.js';
import { descriptorOf, readingInto, surviveWriteErrors, unwrittenBytes } from './socket-handle.js';

export interface LinkHandler {
  /** Parse all that the inbox holds, or call `pause`. What is put in the outbox is sent on return. A throw closes. */
  onInput(): void;
  /** `outbox.unsentBytes` fell. */
  onSent?(): void;
  /**
   * The peer can be sent nothing more. A handler that has this method still gets all that the peer had sent, while
   * its output is thrown away. Without it, the link closes at once.
   */
  onOutputLost?(): void;
  /** Called once. Nothing more can be sent or received. */
  onClose(error: Error | undefined): void;
}

export interface LinkOptions {
  /** False reads through Node's streams, as TLS does, and any Node whose sockets are built differently. */
  readonly reuseReadBuffer?: boolean;
  readonly busyPoll?: boolean;
}

/** What a link holds besides `outbox.unsentBytes`: its inbox, and the unused parts of its first and last slab. */
export const LINK_BYTES = INBOX_BYTES + 2 * SLAB_BYTES;
/** Node encrypts a whole write into a copy, so TLS is given this much at a time. */
const TLS_SLICE_BYTES = 128 * 1024;
/** What TLS adds to `LINK_BYTES`: the copies of a slice, and the input that waits in the stream. */
export const TLS_LINK_BYTES = 4 * TLS_SLICE_BYTES;

const NOTHING = new Uint8Array(0);
const UNIX_SEND_BUFFER_BYTES = 512 * 1024;
const BROKEN: SocketState = { unreadBytes: 0, unacknowledgedBytes: 0, peerEnded: true };

/** Joins a socket to an inbox and an outbox: no allocation for a read, and one vectored write for all its replies. */
export class Link {
  readonly inbox = new Inbox();
  readonly outbox: Outbox;
  /** For logs. */
  readonly peer: string;
  /** `loopback` and `network` are TCP. */
  readonly route: 'unix' | 'loopback' | 'network';
  /** Counts the reads of the socket. */
  reads = 0;
  private socket: Socket;
  private readonly poll: BusyPoll | undefined;
  /** Chunks from a stream that the inbox has yet to take. */
  private readonly backlog: Buffer[] = [];
  private paused = false;
  private inputEnded = false;
  private outputLost = false;
  private ending = false;
  private closed = false;
  private sending: Batch | undefined;
  private writesDone = 0;
  private lastSeen = { writesDone: 0, pendingBytes: 0 };
  private flushScheduled = false;

  /** The socket must be connected. It is the link's from here on, and may be replaced: do not use it again. */
  constructor(
    socket: Socket,
    pool: BufferPool,
    private readonly handler: LinkHandler,
    { reuseReadBuffer = true, busyPoll = false }: LinkOptions = {},
  ) {
    const { remoteAddress: host, remotePort: port = 0 } = socket;
    this.peer = host === undefined ? 'unix' : formatAddress({ host, port });
    this.route = host === undefined ? 'unix' : isLoopback(host) ? 'loopback' : 'network';
    if (host === undefined) widenSendBuffer(socket);
    this.outbox = new Outbox(pool);
    this.poll = busyPoll ? new BusyPoll() : undefined;
    const onread = { buffer: () => this.inbox.space(), callback: (length: number) => this.onRead(length) };
    this.socket = (reuseReadBuffer && readingInto(socket, onread)) || socket;
    this.watch(this.socket);
  }

  /** False from the moment that no more input will be delivered, which can be before `onClose`. */
  get open(): boolean {
    if (this.handler.onOutputLost) return !this.closed;
    return !this.socket.destroyed && !this.socket.errored;
  }

  /** Asks the kernel, which knows of the peer's end before the input that precedes it has been read. */
  socketState(): SocketState {
    const state = this.outputLost ? BROKEN : native().describeSocket(descriptorOf(this.socket));
    return typeof state === 'number' ? BROKEN : state;
  }

  /** True if output has waited ever since the last call, and the peer has taken none of it. */
  outputIsStuck(): boolean {
    const { lastSeen, writesDone } = this;
    const pendingBytes = this.sending ? unwrittenBytes(this.socket) + this.socketState().unacknowledgedBytes : 0;
    this.lastSeen = { writesDone, pendingBytes };
    return pendingBytes > 0 && pendingBytes === lastSeen.pendingBytes && writesDone === lastSeen.writesDone;
  }

  /** Stops `onInput` and the reading of the socket. */
  pause(): void {
    this.paused = true;
    this.socket.pause();
  }

  /** Calls `onInput` at once for what has waited, so never call it from there. */
  resume(): void {
    if (!this.paused || this.ending) return;
    this.paused = false;
    this.deliver();
    this.deliverBacklog();
    if (this.paused) return;
    if (this.inputEnded) this.destroy();
    else this.socket.resume();
  }

  /** Sends what the outbox has gathered. While a write is under way, more gathers behind it. */
  flush(): void {
    if (this.sending || this.outbox.gatheredBytes === 0) return;
    const batch = this.outbox.takeBatch();
    if (this.outputLost || !this.socket.writable) return this.outbox.sent(batch);
    this.sending = batch;
    this.send(batch);
  }

  /** For replies made outside `onInput`: those of one turn of the event loop share a write. */
  flushSoon(): void {
    if (this.flushScheduled) return;
    this.flushScheduled = true;
    process.nextTick(() => {
      this.flushScheduled = false;
      this.flush();
      // No write will end and report it.
      if (this.outputLost || this.closed) this.afterSent();
    });
  }

  /** A paused socket learns only by writing that its peer has gone; an empty write is enough. */
  probe(): void {
    if (!this.sending && !this.outputLost && this.socket.writable) this.socket.write(NOTHING);
  }

  /** Sends what is gathered, then goes on through the socket that `wrap` lays over the present one, as for TLS. */
  upgrade(wrap: (plain: Socket) => Promise<Socket>): void {
    this.flush();
    this.socket.removeAllListeners('data').removeAllListeners('end');
    wrap(this.socket).then(
      (socket) => {
        this.socket = socket;
        this.watch(socket);
        if (this.closed) socket.destroy();
      },
      (error: Error) => this.destroy(error),
    );
  }

  /** Reads no more, and closes when all is sent. That takes a peer that reads: follow it with `destroy` in time. */
  end(): void {
    this.ending = true;
    this.pause();
    this.flush();
    if (this.outputLost) this.destroy();
    else if (this.outbox.unsentBytes === 0 && !this.socket.writableEnded) this.socket.end(() => this.destroy());
  }

  /** From here on the socket touches no buffer, so all can be used again. */
  destroy(error?: Error): void {
    if (this.closed) return;
    this.closed = true;
    this.socket.destroy();
    this.finishSending();
    this.flush();
    this.handler.onClose(error);
  }

  private send(batch: Batch): void {
    const { socket } = this;
    const pieces = 'encrypted' in socket ? takeFront(batch.pieces, TLS_SLICE_BYTES) : batch.pieces;
    const isLast = pieces === batch.pieces || batch.pieces.length === 0;
    const onWritten = (error?: Error | null): void => {
      if (error) return this.destroy(error);
      this.writesDone++;
      if (this.sending === batch) {
        if (!isLast && !this.outputLost) return this.send(batch);
        this.finishSending();
      }
      this.flush();
      this.afterSent();
    };
    const last = pieces.length - 1;
    if (last > 0) socket.cork();
    for (let index = 0; index < last; index++) socket.write(pieces[index]);
    socket.write(pieces[last], onWritten);
    if (last > 0) socket.uncork();
    // Mostly the kernel takes it all at once. The buffers can then be used again while they are in the CPU's cache.
    if (isLast && socket.writableLength === 0) this.finishSending();
  }

  private finishSending(): void {
    if (!this.sending) return;
    this.outbox.sent(this.sending);
    this.sending = undefined;
    if (!this.closed) this.poll?.expectInput();
  }

  private afterSent(): void {
    this.handler.onSent?.();
    if (this.ending) this.end();
  }

  private watch(socket: Socket): void {
    socket.allowHalfOpen = true;
    if (this.handler.onOutputLost) surviveWriteErrors(socket, () => this.loseOutput());
    socket.on('error', (error) => this.onBroken(error));
    socket.on('close', () => this.onBroken(undefined));
    socket.on('end', () => {
      this.inputEnded = true;
      if (!this.paused) this.destroy();
    });
    socket.on('data', (chunk: Buffer) => {
      this.reads++;
      this.backlog.push(chunk);
      this.deliverBacklog();
    });
    socket.resume();
  }

  private loseOutput(): void {
    if (this.outputLost || this.closed) return;
    this.outputLost = true;
    this.handler.onOutputLost?.();
  }

  private onBroken(error: Error | undefined): void {
    if (!this.handler.onOutputLost || this.ending || this.closed) return this.destroy(error);
    this.inputEnded = true;
    this.loseOutput();
    this.socket.removeAllListeners('data').destroy();
    this.finishSending();
    this.flush();
    while (this.socket.readableLength > 0) {
      const chunk = this.socket.read() as Buffer | null;
      if (!chunk) break;
      this.backlog.push(chunk);
    }
    this.deliverBacklog();
    if (this.paused) this.afterSent();
    else this.destroy(error);
  }

  private onRead(lengthBytes: number): boolean {
    this.reads++;
    this.inbox.received(lengthBytes);
    if (!this.paused) this.deliver();
    return !this.paused;
  }

  private deliverBacklog(): void {
    const { backlog } = this;
    while (backlog.length > 0 && !this.paused && this.open) {
      const usedBytes = this.inbox.push(backlog[0]);
      if (usedBytes === backlog[0].length) backlog.shift();
      else backlog[0] = backlog[0].subarray(usedBytes);
      this.deliver();
    }
  }

  private deliver(): void {
    if (!this.open) return;
    this.poll?.received();
    try {
      this.handler.onInput();
      this.flush();
      if (this.inbox.filling) this.poll?.expectInput();
    } catch (error) {
      this.flush();
      this.destroy(error as Error);
    }
  }
}

/** Removes and returns the first `maxBytes` of the pieces. */
function takeFront(pieces: Uint8Array[], maxBytes: number): Uint8Array[] {
  let count = 0;
  let leftBytes = maxBytes;
  while (count < pieces.length && pieces[count].length <= leftBytes) leftBytes -= pieces[count++].length;
  const front = pieces.splice(0, count);
  if (pieces.length > 0 && leftBytes > 0) {
    front.push(pieces[0].subarray(0, leftBytes));
    pieces[0] = pieces[0].subarray(leftBytes);
  }
  return front;
}

/** TCP sizes its own buffer. A Unix socket's 208 KiB stay as they are, and do not hold even one large reply. */
function widenSendBuffer(socket: Socket): void {
  try {
    native().setSendBuffer(descriptorOf(socket), UNIX_SEND_BUFFER_BYTES);
  } catch {
    // The trace lab's client works without the addon, and is then only slower.
  }
}
