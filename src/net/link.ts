import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import { formatAddress } from './address.js';
import { native } from '../linux/native.js';
import type { BufferPool } from '../base/buffer-pool.js';
import { BusyPoll } from './busy-poll.js';
import { Inbox } from './inbox.js';
import { Outbox } from './outbox.js';

export interface LinkHandler {
  /** Parse all that the inbox holds, or call `pause`. What is put in the outbox is sent on return. A throw closes. */
  onInput(): void;
  /** `outbox.unsentBytes` fell. */
  onSent?(): void;
  /** Called once. Nothing more can be sent or received. */
  onClose(error: Error | undefined): void;
}

export interface LinkOptions {
  /** False reads through Node's streams, as TLS does, and any Node whose sockets are built differently. */
  readonly reuseReadBuffer?: boolean;
  readonly busyPoll?: boolean;
}

const NOTHING = new Uint8Array(0);
const UNIX_SEND_BUFFER_BYTES = 512 * 1024;

/** Joins a socket to an inbox and an outbox: no allocation for a read, and one vectored write for all its replies. */
export class Link {
  readonly inbox = new Inbox();
  readonly outbox: Outbox;
  /** For logs. */
  readonly peer: string;
  /** Goes up whenever bytes come in or a batch has gone out. */
  progress = 0;
  private socket: Socket;
  private readonly poll: BusyPoll | undefined;
  private paused = false;
  private peerEnded = false;
  private ending = false;
  private closed = false;
  private writing = false;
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
    if (host === undefined) widenSendBuffer(socket);
    this.outbox = new Outbox(pool);
    this.poll = busyPoll ? new BusyPoll() : undefined;
    const onread = { buffer: () => this.inbox.space(), callback: (length: number) => this.onRead(length) };
    this.socket = (reuseReadBuffer && readingInto(socket, onread)) || socket;
    this.watch(this.socket);
  }

  /** False from the moment that the socket is known to be broken, which is before `onClose`. */
  get open(): boolean {
    return !this.socket.destroyed && !this.socket.errored;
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
    if (this.paused) return;
    if (this.peerEnded) this.destroy();
    else this.socket.resume();
  }

  /** Sends what the outbox has gathered. While a write is under way, more gathers behind it. */
  flush(): void {
    if (this.writing || this.outbox.gatheredBytes === 0) return;
    const { socket, outbox } = this;
    const batch = outbox.takeBatch();
    if (!socket.writable) return outbox.sent(batch);
    let finished = false;
    const finish = (): void => {
      finished = true;
      this.writing = false;
      this.progress++;
      outbox.sent(batch);
      this.poll?.expectInput();
    };
    const onWritten = (error?: Error | null): void => {
      if (error) return this.destroy(error);
      if (!finished) finish();
      this.flush();
      this.handler.onSent?.();
      if (this.ending) this.end();
    };
    this.writing = true;
    const last = batch.pieces.length - 1;
    if (last > 0) socket.cork();
    for (let index = 0; index < last; index++) socket.write(batch.pieces[index]);
    socket.write(batch.pieces[last], onWritten);
    if (last > 0) socket.uncork();
    // Mostly the kernel takes it all at once. The buffers can then be used again while they are in the CPU's cache.
    if (socket.writableLength === 0) finish();
  }

  /** For replies made outside `onInput`: those of one turn of the event loop share a write. */
  flushSoon(): void {
    if (this.flushScheduled) return;
    this.flushScheduled = true;
    process.nextTick(() => {
      this.flushScheduled = false;
      this.flush();
    });
  }

  /** Updates `open`. A paused socket learns only by writing that its peer has gone; an empty write is enough. */
  probe(): void {
    if (!this.writing && this.socket.writable) this.socket.write(NOTHING);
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
    if (this.outbox.unsentBytes === 0 && !this.socket.writableEnded) this.socket.end(() => this.destroy());
  }

  destroy(error?: Error): void {
    if (this.closed) return;
    this.closed = true;
    this.socket.destroy();
    this.handler.onClose(error);
  }

  private watch(socket: Socket): void {
    socket.allowHalfOpen = true;
    socket.on('error', (error) => this.destroy(error));
    socket.on('close', () => this.destroy());
    socket.on('end', () => {
      this.peerEnded = true;
      if (!this.paused) this.destroy();
    });
    socket.on('data', (chunk: Buffer) => this.onChunk(chunk)).resume();
  }

  private onRead(lengthBytes: number): boolean {
    this.progress++;
    this.inbox.received(lengthBytes);
    if (!this.paused) this.deliver();
    return !this.paused;
  }

  private onChunk(chunk: Buffer): void {
    this.progress++;
    let used = 0;
    while (used < chunk.length && !this.paused && this.open) {
      used += this.inbox.push(chunk.subarray(used));
      this.deliver();
    }
    if (used < chunk.length && this.open) this.socket.pause().unshift(chunk.subarray(used));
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

/** TCP sizes its own buffer. A Unix socket's 208 KiB stay as they are, and do not hold even one large reply. */
function widenSendBuffer(socket: Socket): void {
  const fd = (socket as unknown as { _handle?: { fd?: number } | null })._handle?.fd;
  try {
    if (fd !== undefined) native().setSendBuffer(fd, UNIX_SEND_BUFFER_BYTES);
  } catch {
    // Without the addon it is only slower.
  }
}

/**
 * Node offers `onread` only to a socket that is being made, and a server makes its own. So the connection's handle,
 * which is private, moves to a new socket. Returns `undefined` where the handle is not what we know.
 */
function readingInto(socket: Socket, onread: OnReadOpts): Socket | undefined {
  const inner = socket as unknown as { _handle?: { useUserBuffer?: unknown } | null };
  const handle = inner._handle;
  if (typeof handle?.useUserBuffer !== 'function' || socket.readableLength > 0 || 'encrypted' in socket) return;
  inner._handle = null;
  socket.destroy();
  return new Socket({ handle, onread } as SocketConstructorOpts);
}
