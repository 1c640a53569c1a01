import { hostname } from 'node:os';
import { type Address, formatAddress, isLocal } from '../../net/address.js';
import { UsageError } from '../../base/errors.js';
import type { Export, ExportTable } from '../../block/export.js';
import { SILENT_LOG } from '../../base/log.js';
import { formatNbdUri } from '../../net/nbd/uri.js';
import { resolveSettings } from '../../base/setting.js';
import { type LinkOptions, TLS_LINK_BYTES } from '../../net/link.js';
import { listen, MAX_LINGERING } from '../../net/listener.js';
import { LocalUsers } from '../../net/local-users.js';
import type { FrontEnd, FrontEndOptions, RunningFrontEnd } from '../contract/front-end.js';
import { Connection, type ServerContext } from './connection.js';
import { MemoryBudget, peakServerBytes } from '../../net/memory-budget.js';
import { NBD_SETTINGS } from './settings.js';
import { loadTls } from './tls.js';
import { WriteHistory } from './write-order.js';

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
  check: (options) => void configure(options),
  peakMemoryBytes(options) {
    const settings = resolveSettings(NBD_SETTINGS, options.settings);
    const tlsBytes = (settings['tls-psk'] ?? settings['tls-certificates']) ? TLS_LINK_BYTES : 0;
    return peakServerBytes(settings['nbd-memory'], settings['nbd-max-connections'], tlsBytes);
  },
  start: (exports, options) => startNbdServer({ ...options, exports }),
};

function configure(
  options: FrontEndOptions,
): Pick<ServerContext, 'settings' | 'acceptTls' | 'tls' | 'tlsAuthenticates' | 'localUsers'> {
  const settings = resolveSettings(NBD_SETTINGS, options.settings);
  const acceptTls = loadTls(settings);
  if (!acceptTls && options.settings?.tls !== undefined && settings.tls === 'require') {
    throw new UsageError('--tls require needs --tls-certificates or --tls-psk');
  }
  const tls = acceptTls ? settings.tls : 'off';
  const tlsAuthenticates = settings['tls-psk'] !== undefined || settings['tls-verify-peer'];
  const exposed = options.addresses.find((address) => !isLocal(address));
  if (exposed && !(tls === 'require' && tlsAuthenticates) && !settings.insecure) {
    const missing = [tls === 'optional' && '--tls require', !tlsAuthenticates && '--tls-verify-peer'].filter(Boolean);
    const remedy = acceptTls
      ? `use ${missing.join(' and ')}`
      : 'add --tls-psk, or --tls-certificates and --tls-verify-peer';
    throw new UsageError(
      `anyone who reaches ${formatAddress(exposed)} could read and write the volumes: ${remedy}, or allow it with --insecure`,
    );
  }
  return { settings, acceptTls, tls, tlsAuthenticates, localUsers: new LocalUsers(options.localUsers) };
}

/** Serves every export of the table over NBD, following it as volumes come and go. */
export async function startNbdServer(options: NbdServerOptions): Promise<NbdServer> {
  const { exports, log = SILENT_LOG } = options;
  const configuration = configure(options);
  const { settings, acceptTls } = configuration;
  const maxConnections = settings['nbd-max-connections'];
  /** A connection stays here after its client has gone, until the device has let go of its requests. */
  const connections = new Set<Connection>();
  const histories = new WeakMap<Export, WriteHistory>();
  const usersOf = (volume: Export): Connection[] => [...connections].filter((each) => each.volume === volume);
  const context: ServerContext = {
    ...configuration,
    exports,
    log,
    reuseReadBuffer: options.reuseReadBuffer,
    busyPoll: settings['nbd-busy-poll'],
    assumeAligned: settings['nbd-assume-aligned'],
    budget: new MemoryBudget({ sharedBytes: settings['nbd-memory'], stallTimeoutMs: settings['nbd-stall-timeout'] }),
    // A host that reconnects again and again to a hung volume must leave places for the other volumes' hosts.
    hasRoom: (volume) => usersOf(volume).filter((each) => !each.hasClient).length < MAX_LINGERING + maxConnections / 2,
    join(volume) {
      for (const older of usersOf(volume)) older.doubt();
      if (!histories.has(volume)) histories.set(volume, new WriteHistory());
      return histories.get(volume)!;
    },
  };

  const listener = await listen({
    addresses: options.addresses,
    maxConnections,
    log,
    serve(socket) {
      const connection = new Connection(socket, context);
      connections.add(connection);
      void connection.finished.then(() => connections.delete(connection));
      return connection;
    },
  });
  const inspector = setInterval(
    () => connections.forEach((connection) => connection.inspect(performance.now())),
    Math.min(INSPECT_INTERVAL_MS, settings['nbd-stall-timeout'] / 2),
  );
  const stopFollowing = exports.onChange(() => {
    const served = new Set(exports.list());
    for (const connection of connections) {
      if (connection.volume && !served.has(connection.volume)) void connection.shutDown(GRACE_MS);
    }
  });

  return {
    addresses: listener.addresses,
    uris: (exportName) =>
      listener.addresses.map((address) =>
        formatNbdUri({ address: reachable(address), exportName, tls: acceptTls && {} }),
      ),
    hosts(name) {
      const connected = [...connections].filter((each) => each.hasClient && each.volume?.name === name);
      return [...new Set(connected.map(({ host }) => host))];
    },
    async close(graceMs = GRACE_MS) {
      listener.close();
      stopFollowing();
      clearInterval(inspector);
      await Promise.all([...connections].map((connection) => connection.shutDown(graceMs)));
    },
  };
}

/** "Every interface" is nothing that a client can connect to. */
function reachable(address: Address): Address {
  return 'host' in address && ['0.0.0.0', '::'].includes(address.host) ? { ...address, host: hostname() } : address;
}
