import { once } from 'node:events';
import { chmodSync, lstatSync, statSync, unlinkSync } from 'node:fs';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { dirname } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { type Address, formatAddress } from './address.js';
import { HibachiError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { native } from '../linux/native.js';
import { descriptorOf } from './socket-handle.js';

export interface ListenOptions {
  readonly addresses: readonly Address[];
  /** Over all addresses. One more is closed at once. */
  readonly maxConnections: number;
  readonly log: Log;
  /** Gets a paused, half-open socket. A promise stands for both moments of `Served`. */
  serve(socket: Socket): Served | Promise<void>;
}

export interface Served {
  /** The client has gone. Its place is free, unless too many connections linger already. */
  readonly left: Promise<void>;
  /** The connection holds no more memory: a device has let go of its last request. */
  readonly finished: Promise<void>;
}

/** So many connections may outlast their clients without keeping a new one out. */
export const MAX_LINGERING = 16;

export interface Listener {
  /** With the ports that were really bound. */
  readonly addresses: readonly Address[];
  /** Stops accepting and removes the socket files. Open connections are the caller's to end. */
  close(): void;
}

/**
 * Probes free the connection of a host that lost power, but must outlast a network that is out for some minutes.
 * Node's own option gives up after ten seconds.
 */
const KEEP_ALIVE_INTERVAL_SECONDS = 30;
const KEEP_ALIVE_PROBES = 10;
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
  let lingering = 0;
  let lastRefusalMs = -Infinity;

  async function accept(socket: Socket): Promise<void> {
    socket.on('error', () => undefined);
    if (connections - Math.min(lingering, MAX_LINGERING) >= maxConnections) {
      socket.destroy();
      if (performance.now() - lastRefusalMs < REFUSAL_LOG_INTERVAL_MS) return;
      lastRefusalMs = performance.now();
      return log.warn({ maxConnections }, 'refusing connections: the limit is reached');
    }
    connections++;
    try {
      if (socket.localAddress !== undefined) {
        native().setKeepAlive(descriptorOf(socket), KEEP_ALIVE_INTERVAL_SECONDS, KEEP_ALIVE_PROBES);
      }
      const served = options.serve(socket);
      if (served instanceof Promise) return await served;
      await served.left;
      lingering++;
      await served.finished.finally(() => lingering--);
    } catch (error) {
      log.error({ cause: messageOf(error) }, 'a connection failed');
      socket.destroy();
    } finally {
      connections--;
    }
  }

  for (const address of options.addresses) {
    const server = createServer(
      { pauseOnConnect: true, allowHalfOpen: true, noDelay: true },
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
