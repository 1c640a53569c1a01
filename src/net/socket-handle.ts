/** All that reaches beneath Node's public `Socket`, so that a new Node has one file to be checked against. */
import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';

interface Handle {
  readonly fd?: number;
  readonly writeQueueSize?: number;
  readonly useUserBuffer?: unknown;
}

const innerOf = (socket: Socket): { _handle?: Handle | null } => socket as unknown as { _handle?: Handle | null };

/** -1 once the socket is closed, which every system call refuses. */
export function descriptorOf(socket: Socket): number {
  return innerOf(socket)._handle?.fd ?? -1;
}

/** What the kernel has yet to take of the write under way. `writableLength` falls only when that write is over. */
export function unwrittenBytes(socket: Socket): number {
  return innerOf(socket)._handle?.writeQueueSize ?? 0;
}

/**
 * Node offers `onread` only to a socket that is being made, and a server makes its own. So the connection's handle,
 * which is private, moves to a new socket. Returns `undefined` where the handle is not what we know.
 */
export function readingInto(socket: Socket, onread: OnReadOpts): Socket | undefined {
  const inner = innerOf(socket);
  const handle = inner._handle;
  if (typeof handle?.useUserBuffer !== 'function' || socket.readableLength > 0 || 'encrypted' in socket) return;
  inner._handle = null;
  socket.destroy();
  return new Socket({ handle, onread } as SocketConstructorOpts);
}

/** Node closes a socket when a write fails, and all that was unread is lost. After this, such a write seems to succeed. */
export function surviveWriteErrors(socket: Socket, onError: () => void): void {
  const [write, writev] = [socket._write.bind(socket), socket._writev!.bind(socket)];
  const forgiving =
    (done: () => void) =>
    (error?: Error | null): void => {
      if (error) onError();
      done();
    };
  socket._write = (chunk, encoding, done) => write(chunk, encoding, forgiving(done));
  socket._writev = (chunks, done) => writev(chunks, forgiving(done));
}
