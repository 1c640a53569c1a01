import { hostname } from 'node:os';
import type { Address } from '../../net/address.js';
import type { Export, ExportTable } from '../../block/export.js';
import { SILENT_LOG } from '../../base/log.js';
import { formatNbdUri } from '../../net/nbd/uri.js';
import { resolveSettings } from '../../base/setting.js';
import { type LinkOptions, TLS_LINK_BYTES } from '../../net/link.js';
import { listen, MAX_LINGERING } from '../../net/listener.js';
import { describeHost, type FrontEnd, type FrontEndOptions, type RunningFrontEnd } from '../contract/front-end.js';
import { Admission, ADMISSION_KEYS } from './admission.js';
import { Connection, type ServerContext } from './connection.js';
import { MemoryBudget, peakServerBytes } from '../../net/memory-budget.js';
import { NBD_SETTINGS } from './settings.js';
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
  reloadable: ADMISSION_KEYS,
  prepare(options) {
    const admission = new Admission(options);
    return (exports) => serve({ ...options, exports }, admission);
  },
  peakMemoryBytes(options) {
    const settings = resolveSettings(NBD_SETTINGS, options.settings);
    const tlsBytes = (settings['tls-psk'] ?? settings['tls-certificates']) ? TLS_LINK_BYTES : 0;
    return peakServerBytes(settings['nbd-memory'], settings['nbd-max-connections'], tlsBytes);
  },
};

/** Serves every export of the table over NBD, following it as volumes come and go. */
export async function startNbdServer(options: NbdServerOptions): Promise<NbdServer> {
  return serve(options, new Admission(options));
}

async function serve(options: NbdServerOptions, admission: Admission): Promise<NbdServer> {
  const { exports, log = SILENT_LOG } = options;
  const settings = resolveSettings(NBD_SETTINGS, options.settings);
  const maxConnections = settings['nbd-max-connections'];
  /** A connection stays here after its client has gone, until the device has let go of its requests. */
  const connections = new Set<Connection>();
  const histories = new WeakMap<Export, WriteHistory>();
  const usersOf = (volume: Export): Connection[] => [...connections].filter((each) => each.volume === volume);
  const context: ServerContext = {
    settings,
    admission,
    exports,
    log,
    reuseReadBuffer: options.reuseReadBuffer,
    busyPoll: settings['nbd-busy-poll'],
    budget: new MemoryBudget({ sharedBytes: settings['nbd-memory'], stallTimeoutMs: settings['nbd-stall-timeout'] }),
    // A host that reconnects again and again to a hung volume must leave places for the other volumes' hosts.
    hasRoom: (volume) => usersOf(volume).filter((each) => !each.hasClient).length < MAX_LINGERING + maxConnections / 2,
    join(joining, { volume, stay }) {
      // The set is in the order of arrival. A handshake that was given up and ends late must not cut off its successor.
      for (const earlier of connections) {
        if (!stay || earlier === joining) break;
        if (earlier.volume === volume) earlier.giveWayTo(stay);
      }
      for (const other of usersOf(volume)) other.doubt();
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
        formatNbdUri({ address: reachable(address), exportName, tls: context.admission.tls && {} }),
      ),
    hosts(name) {
      const connected = [...connections].filter((each) => each.hasClient && each.volume?.name === name);
      return [...new Set(connected.map(({ host, readOnly }) => describeHost(host, readOnly)))];
    },
    prepareReload(nextOptions) {
      const next = new Admission({ ...nextOptions, addresses: options.addresses });
      return {
        changes: () => [...connections].flatMap((connection) => connection.changeUnder(next) ?? []),
        async apply() {
          context.admission = next;
          await Promise.all([...connections].map((connection) => connection.readmit(next, GRACE_MS)));
        },
      };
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
