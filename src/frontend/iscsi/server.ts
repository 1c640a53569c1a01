import { type Address, formatAddress, isLocal } from '../../net/address.js';
import { UsageError } from '../../base/errors.js';
import type { ExportTable } from '../../block/export.js';
import { SILENT_LOG } from '../../base/log.js';
import { resolveSettings } from '../../base/setting.js';
import { listen } from '../../net/listener.js';
import { LocalUsers } from '../../net/local-users.js';
import { MemoryBudget, peakServerBytes } from '../../net/memory-budget.js';
import type { FrontEnd, FrontEndOptions, RunningFrontEnd } from '../contract/front-end.js';
import { ScsiTarget } from '../scsi/target.js';
import { AllowList } from './allow-list.js';
import { BACKLOG_BYTES } from './command-queue.js';
import { Connection, CONNECTION_BYTES } from './connection.js';
import { parseTargetName, targetPort } from './names.js';
import { type Portal, SessionTable } from './session-table.js';
import { checkChap, ISCSI_SETTINGS, type IscsiTargetOptions, loadIscsiOptions } from './settings.js';

export interface IscsiServerOptions extends IscsiTargetOptions, Omit<FrontEndOptions, 'settings'> {
  readonly exports: ExportTable;
}

/** Its addresses are the portals. After a close, initiators send unanswered commands again at their next login. */
export type IscsiServer = RunningFrontEnd;

export const ISCSI_FRONT_END: FrontEnd = {
  name: 'iscsi',
  title: 'iSCSI',
  settings: ISCSI_SETTINGS,
  check({ addresses, settings, localUsers, log }) {
    checkIscsiAccess(addresses, loadIscsiOptions(settings, log));
    new LocalUsers(localUsers);
  },
  peakMemoryBytes(options) {
    const settings = resolveSettings(ISCSI_SETTINGS, options.settings);
    return (
      BACKLOG_BYTES + peakServerBytes(settings['iscsi-memory'], settings['iscsi-max-connections'], CONNECTION_BYTES)
    );
  },
  start: (exports, options) => startIscsiServer({ ...options, ...loadIscsiOptions(options.settings), exports }),
};

/** Throws a `UsageError` for portals that these options may not serve. `startIscsiServer` checks this too. */
export function checkIscsiAccess(addresses: readonly Address[], { chap, allow, openAccess }: IscsiTargetOptions): void {
  const guarded = chap !== undefined || (allow !== undefined && !new AllowList(allow).hasWildcard);
  for (const address of addresses) {
    if ('path' in address) {
      throw new UsageError(`iSCSI initiators cannot reach ${formatAddress(address)}: give --iscsi a HOST:PORT`);
    }
    if (guarded || openAccess || isLocal(address)) continue;
    throw new UsageError(
      `anyone who can reach ${formatAddress(address)} could overwrite the volumes: set --chap-user and --chap-secret-file, or name each initiator in --iscsi-allow-file, or accept that with --iscsi-open-access`,
    );
  }
}

/** Serves the volumes as the LUNs of one iSCSI target. */
export async function startIscsiServer(options: IscsiServerOptions): Promise<IscsiServer> {
  const defaults = loadIscsiOptions();
  const { exports, addresses, chap, log = SILENT_LOG, maxConnections = defaults.maxConnections } = options;
  const { loginTimeoutMs = defaults.loginTimeoutMs, silenceTimeoutMs = defaults.silenceTimeoutMs } = options;
  const iqn = parseTargetName(options.iqn ?? defaults.iqn);
  checkIscsiAccess(addresses, options);
  if (chap) checkChap(chap);
  const allowList = options.allow && new AllowList(options.allow);
  const volumes = allowList?.unknownVolumes(exports.list().map(({ name }) => name)) ?? [];
  if (volumes.length > 0) log.warn({ volumes }, 'the iSCSI allow list names volumes that are not being served');

  const localUsers = chap ? undefined : new LocalUsers(options.localUsers);
  const sharedBytes = options.memoryBytes ?? defaults.memoryBytes;
  const budget = new MemoryBudget({ sharedBytes, stallTimeoutMs: silenceTimeoutMs / 4 });
  const scsi = new ScsiTarget(exports, targetPort(iqn), log);
  const sessions = new SessionTable(scsi, iqn, chap, allowList);
  const busyPoll = options.busyPoll ?? defaults.busyPoll;
  const backlog = { freeBytes: BACKLOG_BYTES };
  const shared = { sessions, localUsers, budget, backlog, log, loginTimeoutMs, silenceTimeoutMs, busyPoll };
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
    hosts: (name) => sessions.initiatorsOf(name).map((initiator) => `iSCSI initiator ${initiator}`),
    async close() {
      listener.close();
      scsi.close();
      const open = [...connections];
      for (const connection of open) connection.end('the server is stopping');
      await Promise.all(open.map(({ left }) => left));
    },
  };
}
