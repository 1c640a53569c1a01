import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { HibachiError, messageOf, UsageError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { VERSION } from '../../base/version.js';
import { encodeMessage, MAX_REQUEST_BYTES, readMessage, type Reply, type Request } from './message.js';
import { makeSocketPath, removeSocketPath } from './rendezvous.js';
import { CALLS, type CacheService } from './service.js';

const MAX_CONNECTIONS = 64;
/** For a client to send its request, and again to take the reply. The call between them may take hours. */
const CLIENT_TIMEOUT_MS = 10_000;
const LAST_REPLIES_MS = 500;

export interface ControlServer {
  readonly socketPath: string;
  close(): Promise<void>;
}

/** Answers for a cache that this process holds. Calls wait for `service`, so clients can connect during recovery. */
export async function startControlServer(
  cachePath: string,
  service: Promise<CacheService>,
  log: Log,
): Promise<ControlServer> {
  const socketPath = await makeSocketPath(cachePath);
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket)).on('timeout', () => socket.destroy());
    void answer(socket, service);
  });
  server.maxConnections = MAX_CONNECTIONS;
  try {
    await once(server.listen(socketPath), 'listening');
    chmodSync(socketPath, 0o600);
  } catch (error) {
    removeSocketPath(socketPath);
    throw new HibachiError(`cannot listen on the control socket ${socketPath}: ${messageOf(error)}`);
  }
  server.on('error', (error) => log.warn({ error: error.message }, 'the control socket could not accept a client'));
  return {
    socketPath,
    async close() {
      const cutOff = setTimeout(() => sockets.forEach((socket) => socket.destroy()), LAST_REPLIES_MS);
      await new Promise((resolve) => server.close(resolve));
      clearTimeout(cutOff);
      removeSocketPath(socketPath);
    },
  };
}

async function answer(socket: Socket, service: Promise<CacheService>): Promise<void> {
  let reply: Reply;
  try {
    socket.setTimeout(CLIENT_TIMEOUT_MS);
    const { call, fields } = checkRequest(await readMessage(socket, MAX_REQUEST_BYTES));
    socket.setTimeout(0);
    reply = { result: await (await service)[call](fields as never) };
  } catch (error) {
    reply = { error: messageOf(error), usage: error instanceof UsageError };
  }
  if (!socket.destroyed) socket.setTimeout(CLIENT_TIMEOUT_MS).end(encodeMessage(reply), () => socket.destroy());
}

/** An unknown field is refused, not ignored: it may be a newer client's safeguard. */
function checkRequest(message: unknown): Request & { call: keyof CacheService } {
  const { call, fields } = (message ?? {}) as Partial<Request>;
  const refuse = (what: string): never => {
    throw new HibachiError(`the server, version ${VERSION}, does not understand ${what}: restart it after an upgrade`);
  };
  if (typeof call !== 'string' || !Object.hasOwn(CALLS, call) || typeof fields !== 'object' || fields === null) {
    return refuse('this request');
  }
  const types = CALLS[call as keyof CacheService];
  for (const key of new Set([...Object.keys(types), ...Object.keys(fields)])) {
    const type = Object.hasOwn(types, key) ? types[key] : '';
    const fits = fields[key] === undefined ? type.endsWith('?') : typeof fields[key] === type.replace('?', '');
    if (!fits) refuse(`the field ${JSON.stringify(key.slice(0, 64))} of ${call}`);
  }
  return { call: call as keyof CacheService, fields };
}
