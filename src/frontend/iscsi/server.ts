import { formatAddress } from '../../net/address.js';
import { UsageError } from '../../base/errors.js';
import type { ExportTable } from '../../block/export.js';
import { SILENT_LOG } from '../../base/log.js';
import { resolveSettings } from '../../base/setting.js';
import { listen } from '../../net/listener.js';
import { MemoryBudget, peakServerBytes } from '../../net/memory-budget.js';
import type { FrontEnd, FrontEndOptions, RunningFrontEnd } from '../contract/front-end.js';
import { ScsiTarget } from '../scsi/target.js';
import { Admission, ADMISSION_KEYS } from './admission.js';
import { BACKLOG_BYTES } from './command-queue.js';
import { Connection, CONNECTION_BYTES } from './connection.js';
import { parseTargetName, targetPort } from './names.js';
import { type Portal, SessionTable } from './session-table.js';
import { ISCSI_SETTINGS, type IscsiTargetOptions, loadIscsiOptions } from './settings.js';

export interface IscsiServerOptions extends IscsiTargetOptions, Omit<FrontEndOptions, 'settings' | 'allow'> {
  readonly exports: ExportTable;
}

/** Its addresses are the portals. After a close, initiators send unanswered commands again at their next login. */
export type IscsiServer = RunningFrontEnd;

export const ISCSI_FRONT_END: FrontEnd = {
  name: 'iscsi',
  title: 'iSCSI',
  settings: ISCSI_SETTINGS,
  reloadable: ADMISSION_KEYS,
  prepare(options) {
    const loaded = load(options);
    const admission = new Admission(loaded);
    return (exports) => {
      // The server itself speaks of the list that all protocols share.
      const volumes = (!options.allow && admission.allow?.unknownVolumes(exports.list().map(({ name }) => name))) || [];
      if (volumes.length > 0)
        options.log?.warn({ volumes }, 'the iSCSI allow list names volumes that are not being served');
      return serve({ ...loaded, exports }, admission);
    };
  },
  peakMemoryBytes(options) {
    const settings = resolveSettings(ISCSI_SETTINGS, options.settings);
    return (
      BACKLOG_BYTES + peakServerBytes(settings['iscsi-memory'], settings['iscsi-max-connections'], CONNECTION_BYTES)
    );
  },
};

function load(options: FrontEndOptions): Omit<IscsiServerOptions, 'exports'> {
  const own = loadIscsiOptions(options.settings);
  if (own.allow && options.allow) throw new UsageError('give --allow-file or --iscsi-allow-file, not both');
  return { ...options, ...own, allow: own.allow ?? options.allow };
}

/** Serves the volumes as the LUNs of one iSCSI target. */
export async function startIscsiServer(options: IscsiServerOptions): Promise<IscsiServer> {
  return serve(options, new Admission(options));
}

async function serve(options: IscsiServerOptions, admission: Admission): Promise<IscsiServer> {
  const defaults = loadIscsiOptions();
  const { exports, addresses, log = SILENT_LOG, maxConnections = defaults.maxConnections } = options;
  const { loginTimeoutMs = defaults.loginTimeoutMs, silenceTimeoutMs = defaults.silenceTimeoutMs } = options;
  const iqn = parseTargetName(options.iqn ?? defaults.iqn);
  const sharedBytes = options.memoryBytes ?? defaults.memoryBytes;
  const budget = new MemoryBudget({ sharedBytes, stallTimeoutMs: silenceTimeoutMs / 4 });
  const scsi = new ScsiTarget(exports, targetPort(iqn), log);
  const sessions = new SessionTable(scsi, iqn, admission, options.durableWrites ?? defaults.durableWrites);
  const busyPoll = options.busyPoll ?? defaults.busyPoll;
  const backlog = { freeBytes: BACKLOG_BYTES };
  const shared = { sessions, budget, backlog, log, loginTimeoutMs, silenceTimeoutMs, busyPoll };
  const connections = new Set<Connection>();
  const listener = await listen({
    addresses,
    maxConnections,
    log,
    serve(socket) {
      const connection = new Connection(socket, shared);
      connections.add(connection);
      void connection.left.then(() => connections.delete(connection));
      return connection;
    },
  }).catch((error: unknown) => {
    scsi.close();
    throw error;
  });
  sessions.portals = listener.addresses as readonly Portal[];

  return {
    addresses: listener.addresses,
    uris(exportName) {
      const lun = exports.find(exportName)?.scsi.lun;
      return lun === undefined ? [] : listener.addresses.map((at) => `iscsi://${formatAddress(at)}/${iqn}/${lun}`);
    },
    hosts: (name) => sessions.hostsOf(name),
    prepareReload: (next) => sessions.prepareReload(new Admission(load({ ...next, addresses }))),
    async close() {
      listener.close();
      scsi.close();
      const open = [...connections];
      for (const connection of open) connection.end('the server is stopping');
      await Promise.all(open.map(({ left }) => left));
    },
  };
}
