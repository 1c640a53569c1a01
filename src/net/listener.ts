import { once } from 'node:events';
import { chmodSync, lstatSync, statSync, unlinkSync } from 'node:fs';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { dirname } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { type Address, formatAddress } from './address.js';
import { HibachiError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';

export interface ListenOptions {
  readonly addresses: readonly Address[];
  /** Over all addresses. One more is closed at once. */
  readonly maxConnections: number;
  readonly log: Log;
  /** Gets a paused, half-open socket. The connection counts against the limit until the promise settles. */
  serve(socket: Socket): Promise<void>;
}

export interface Listener {
  /** With the ports that were really bound. */
  readonly addresses: readonly Address[];
  /** Stops accepting and removes the socket files. Open connections are the caller's to end. */
  close(): void;
}

/** A host that lost power sends nothing more; probing after this long frees its connection. */
const KEEP_ALIVE_MS = 30_000;
const REFUSAL_LOG_INTERVAL_MS = 10_000;

const ADVICE: Readonly<Record<string, string>> = {
  EADDRINUSE: 'another program listens there: stop it, or choose another address',
  EADDRNOTAVAIL: 'this machine has no such address: choose one that `ip address` lists',
  EACCES: 'permission denied: choose a port above 1023, or a folder that you may write to',
  ENOTFOUND: 'the host name is unknown: give an IP address',
  EAI_AGAIN: 'the host name could not be looked up: give an IP address',
};

/** Listens on every address, or on none. */
export async function listen(options: ListenOptions): Promise<Listener> {
  const { log, maxConnections } = options;
  const servers: Server[] = [];
  const addresses: Address[] = [];
  const close = (): void => servers.splice(0).forEach((server) => server.close());
  let connections = 0;
  let lastRefusalMs = -Infinity;

  async function accept(socket: Socket): Promise<void> {
    socket.on('error', () => undefined);
    if (connections >= maxConnections) {
      socket.destroy();
      if (performance.now() - lastRefusalMs < REFUSAL_LOG_INTERVAL_MS) return;
      lastRefusalMs = performance.now();
      return log.warn({ maxConnections }, 'refusing connections: the limit is reached');
    }
    connections++;
    try {
      await options.serve(socket);
    } catch (error) {
      log.error({ cause: messageOf(error) }, 'a connection failed');
      socket.destroy();
    } finally {
      connections--;
    }
  }

  for (const address of options.addresses) {
    const server = createServer(
      {
        pauseOnConnect: true,
        allowHalfOpen: true,
        noDelay: true,
        keepAlive: true,
        keepAliveInitialDelay: KEEP_ALIVE_MS,
      },
      (socket) => void accept(socket),
    );
    servers.push(server);
    try {
      if ('path' in address) await bindPrivately(server, address.path);
      else await once(server.listen(address), 'listening');
    } catch (error) {
      close();
      const cause = ADVICE[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
      throw new HibachiError(`cannot listen on ${formatAddress(address)}: ${cause}`, { cause: error });
    }
    server.on('error', (error) => log.warn({ cause: error.message }, 'could not accept a connection'));
    addresses.push('path' in address ? address : { host: address.host, port: (server.address() as AddressInfo).port });
  }
  return { addresses, close };
}

/** Node takes a path of digits alone for a port. */
export function socketPath(path: string): string {
  return Number.isNaN(Number(path)) ? path : `./${path}`;
}

async function bindPrivately(server: Server, path: string): Promise<void> {
  if (!statSync(dirname(path), { throwIfNoEntry: false })?.isDirectory()) {
    throw new Error(`the folder ${dirname(path)} does not exist: create it first`);
  }
  await removeIfStale(path);
  // The mask leaves no moment in which another user could connect. A worker thread may not set one.
  const mask = isMainThread ? process.umask(0o077) : undefined;
  try {
    server.listen({ path: socketPath(path), exclusive: true });
  } finally {
    if (mask !== undefined) process.umask(mask);
  }
  await once(server, 'listening');
  chmodSync(path, 0o600);
}

/** A socket that nobody answers on was left by a crash. One that answers stays, and makes the bind fail. */
async function removeIfStale(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  if (!found.isSocket()) throw new Error('something that is not a socket is there: move it, or choose another path');
  const probe = connect({ path: socketPath(path) });
  try {
    await once(probe, 'connect');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ECONNREFUSED') unlinkSync(path);
  } finally {
    probe.destroy();
  }
}
