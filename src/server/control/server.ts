import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { Cancellation } from '../../base/cancellation.js';
import { HibachiError, messageOf, UsageError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { encodeMessage, MAX_REQUEST_BYTES, readMessage, type Reply, type Request } from './message.js';
import { makeSocketPath, removeSocketPath } from './rendezvous.js';
import { checkRequest } from './requests.js';
import type { DrainReport } from '../../engine/management.js';
import type { CacheService } from './service.js';

const MAX_CONNECTIONS = 64;
/** For a client to send its request, and again to take the reply. The call between them may take hours. */
const CLIENT_TIMEOUT_MS = 10_000;
const LAST_REPLIES_MS = 500;
/** The calls that change something, each with the command that makes it. */
const CHANGES: Partial<Record<keyof CacheService, string>> = {
  attach: 'attach',
  detach: 'detach',
  drain: 'flush',
  freeze: 'freeze',
  resize: 'resize',
  set: 'set',
  reload: 'reload',
};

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
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket)).on('timeout', () => socket.destroy());
    void answer(socket, service, log);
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

async function answer(socket: Socket, service: Promise<CacheService>, log: Log): Promise<void> {
  let reply: Reply;
  // A client withdraws its call by ending its side of the connection, or by dying.
  const cancellation = new Cancellation();
  socket.on('end', () => cancellation.cancel()).on('close', () => cancellation.cancel());
  try {
    socket.setTimeout(CLIENT_TIMEOUT_MS);
    const { call, fields } = checkRequest(await readMessage(socket, MAX_REQUEST_BYTES));
    socket.setTimeout(0);
    const notify = (notice: unknown): void => void socket.write(encodeMessage({ notice }));
    const work = async (): Promise<unknown> => (await service)[call](fields as never, cancellation, notify);
    const command = CHANGES[call];
    reply = { result: await (command ? logged(log, command, fields, work) : work()) };
  } catch (error) {
    reply = { error: messageOf(error), usage: error instanceof UsageError };
  }
  if (!socket.destroyed) socket.setTimeout(CLIENT_TIMEOUT_MS).end(encodeMessage(reply), () => socket.destroy());
}

/** Logs an operator's change when it is asked for, since it may take long, and again with its outcome. */
async function logged(
  log: Log,
  command: string,
  { name, ...rest }: Request['fields'],
  work: () => Promise<unknown>,
): Promise<unknown> {
  // Log viewers take `name` for the logger's own.
  const fields = { volume: name, ...rest };
  log.info(fields, `${command} was asked for`);
  try {
    const result = (await work()) as DrainReport | undefined;
    log.info(fields, `${command} ${result?.complete === false ? 'is incomplete' : 'is done'}`);
    return result;
  } catch (error) {
    log.info({ ...fields, error: messageOf(error) }, `${command} was not done`);
    throw error;
  }
}
