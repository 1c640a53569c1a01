import { hostname } from 'node:os';
import { type Address, formatAddress, isLocal } from '../../net/address.js';
import { UsageError } from '../../base/errors.js';
import type { Export, ExportTable } from '../../block/export.js';
import { SILENT_LOG } from '../../base/log.js';
import { formatNbdUri } from '../../net/nbd/uri.js';
import { resolveSettings } from '../../base/setting.js';
import { BufferPool } from '../../base/buffer-pool.js';
import type { LinkOptions } from '../../net/link.js';
import { listen } from '../../net/listener.js';
import type { FrontEnd, FrontEndOptions, RunningFrontEnd } from '../contract/front-end.js';
import { Connection, type ServerContext } from './connection.js';
import { MemoryBudget } from '../../net/memory-budget.js';
import { NBD_SETTINGS } from './settings.js';
import { loadTls } from './tls.js';

export interface NbdServerOptions extends FrontEndOptions, Pick<LinkOptions, 'reuseReadBuffer'> {
  readonly exports: ExportTable;
}

export interface NbdServer extends RunningFrontEnd {
  /** Answers the requests in flight, for at most `graceMs` (5 s unless given), and closes every connection. */
  close(graceMs?: number): Promise<void>;
}

const GRACE_MS = 5000;
const INSPECT_INTERVAL_MS = 1000;

export const NBD_FRONT_END: FrontEnd = {
  name: 'nbd',
  title: 'NBD',
  settings: NBD_SETTINGS,
  check: checkNbdOptions,
  peakMemoryBytes: (options) => resolveSettings(NBD_SETTINGS, options.settings)['nbd-memory'],
  start: (exports, options) => startNbdServer({ ...options, exports }),
};

/** Throws what `startNbdServer` would for its settings and TLS files, so that a program can refuse before it recovers. */
export function checkNbdOptions(options: Pick<NbdServerOptions, 'addresses' | 'settings'>): void {
  configure(options);
}

function configure(
  options: Pick<NbdServerOptions, 'addresses' | 'settings'>,
): Pick<ServerContext, 'settings' | 'acceptTls' | 'tls'> {
  const settings = resolveSettings(NBD_SETTINGS, options.settings);
  const acceptTls = loadTls(settings);
  if (!acceptTls && options.settings?.tls !== undefined && settings.tls === 'require') {
    throw new UsageError('--tls require needs --tls-certificates or --tls-psk');
  }
  const tls = acceptTls ? settings.tls : 'off';
  const exposed = options.addresses.find((address) => !isLocal(address));
  if (exposed && tls !== 'require' && !settings.insecure) {
    const remedy = acceptTls ? 'use --tls require' : 'add --tls-psk or --tls-certificates';
    throw new UsageError(
      `anyone who reaches ${formatAddress(exposed)} could read and write the volumes: ${remedy}, or allow it with --insecure`,
    );
  }
  return { settings, acceptTls, tls };
}

/** Serves every export of the table over NBD, following it as volumes come and go. */
export async function startNbdServer(options: NbdServerOptions): Promise<NbdServer> {
  const { exports, log = SILENT_LOG } = options;
  const { settings, acceptTls, tls } = configure(options);
  const maxConnections = settings['nbd-max-connections'];
  /** A closed connection stays here while requests of its own hang in the device. */
  const connections = new Set<Connection>();
  const usersOf = (volume: Export | undefined): Connection[] => [...connections].filter((c) => c.volume === volume);
  const context: ServerContext = {
    exports,
    settings,
    acceptTls,
    tls,
    log,
    reuseReadBuffer: options.reuseReadBuffer,
    busyPoll: settings['nbd-busy-poll'],
    pool: new BufferPool(),
    budget: new MemoryBudget(settings['nbd-memory']),
    hasRoom: (volume) => usersOf(volume).length < 2 * maxConnections,
    onAgreed(newcomer) {
      for (const connection of usersOf(newcomer.volume)) if (connection !== newcomer) connection.noteNewcomer();
    },
    onFinished: (connection) => void connections.delete(connection),
  };

  const listener = await listen({
    addresses: options.addresses,
    maxConnections,
    log,
    serve(socket) {
      const connection = new Connection(socket, context);
      connections.add(connection);
      return connection.closed;
    },
  });
  const inspector = setInterval(
    () => connections.forEach((connection) => connection.inspect(performance.now())),
    Math.min(INSPECT_INTERVAL_MS, settings['nbd-stall-timeout'] / 2),
  );
  const stopFollowing = exports.onChange(() => {
    const served = new Set(exports.list());
    for (const connection of connections) {
      if (connection.volume && !served.has(connection.volume)) connection.shutDown(GRACE_MS);
    }
  });

  return {
    addresses: listener.addresses,
    uris: (exportName) =>
      listener.addresses.map((address) =>
        formatNbdUri({ address: reachable(address), exportName, tls: acceptTls && {} }),
      ),
    hosts: (name) => [
      ...new Set([...connections].filter((each) => each.isOpen && each.volume?.name === name).map(({ host }) => host)),
    ],
    async close(graceMs = GRACE_MS) {
      listener.close();
      stopFollowing();
      clearInterval(inspector);
      const open = [...connections];
      for (const connection of open) connection.shutDown(graceMs);
      await Promise.all(open.map((connection) => connection.closed));
    },
  };
}

/** "Every interface" is nothing that a client can connect to. */
function reachable(address: Address): Address {
  return 'host' in address && ['0.0.0.0', '::'].includes(address.host) ? { ...address, host: hostname() } : address;
}
