import { type Address, formatAddress, isLocal } from '../../net/address.js';
import { type Access, NOT_LISTED } from '../../net/allow-list.js';
import { isOnAnotherMachine } from '../../net/peer.js';
import { type AccessChange, describeHost, type PreparedReload } from '../contract/front-end.js';
import type { LogicalUnit } from '../scsi/logical-unit.js';
import type { ScsiTarget } from '../scsi/target.js';
import type { Admission } from './admission.js';
import { LoginRefusal, LoginStatus } from './login-status.js';
import { initiatorPortName } from './names.js';
import { type Channel, Session, type SessionOptions } from './session.js';
import type { DurableWrites } from './settings.js';

export type Portal = Extract<Address, { host: string }>;

interface Application extends Pick<SessionOptions, 'initiator' | 'identity' | 'parameters'> {
  /** The address of ours that the initiator reached. */
  readonly localHost: string;
}

const MAX_TSIH = 0xffff;

/** Decides who gets a session, and keeps the sessions that there are. */
export class SessionTable {
  /** Set once they are bound. */
  portals: readonly Portal[] = [];
  private readonly byTsih = new Map<number, Session>();
  private lastTsih = 0;

  constructor(
    private readonly scsi: ScsiTarget,
    readonly iqn: string,
    public admission: Admission,
    private readonly durableWrites: DurableWrites,
  ) {}

  /** Throws a `LoginRefusal`. */
  open(channel: Channel, { initiator, identity, parameters, localHost }: Application): Session {
    const { initiatorName, isid, discovery } = identity;
    const refusal = this.admission.refusalOf(initiator, discovery);
    if (refusal !== undefined) throw new LoginRefusal(LoginStatus.notAuthorized, refusal);
    const name = initiatorPortName(initiatorName, isid);
    const old = discovery ? undefined : [...this.byTsih.values()].find((s) => s.options.nexus?.port.name === name);
    if (identity.tsih !== 0) {
      if (old?.options.tsih !== identity.tsih) throw new LoginRefusal(LoginStatus.noSuchSession, 'no such session');
      if (old.options.identity.connectionId !== identity.connectionId) {
        throw new LoginRefusal(LoginStatus.tooManyConnections, 'a session has one connection: use multipath instead');
      }
    }
    // This aborts the old session's tasks before the new one can send any.
    old?.channel.end('the initiator logged in again');

    const accessTo = (volumeName: string): Access => this.admission.accessOf(initiator, volumeName);
    const portals = (): string[] => (this.admission.lists(initiator) ? reachablePortals(this.portals, localHost) : []);
    const durableWrites =
      this.durableWrites === 'all' || (this.durableWrites === 'remote' && isOnAnotherMachine(initiator.peer));
    const session: Session = new Session(channel, {
      initiator,
      identity,
      tsih: identity.tsih || this.freeTsih(),
      parameters,
      listing: { iqn: this.iqn, portals },
      nexus: discovery ? undefined : this.scsi.connect({ name, accessTo, durableWrites }),
      onColdReset: () => this.endSharing(session),
    });
    this.byTsih.set(session.options.tsih, session);
    return session;
  }

  close(session: Session): void {
    this.byTsih.delete(session.options.tsih);
    session.commands?.close();
  }

  /** The initiators that are logged in and see the volume. */
  hostsOf(volumeName: string): string[] {
    const hosts = [...this.byTsih.values()].flatMap((session) => {
      const access = accessOf(
        session,
        this.scsi.allUnits().find(({ volume }) => volume.name === volumeName),
      );
      return access === 'none' ? [] : describeHost(hostOf(session), access === 'read-only');
    });
    return [...new Set(hosts)];
  }

  prepareReload(next: Admission): PreparedReload {
    const refusalOf = ({ options }: Session): string | undefined =>
      next.refusalOf(options.initiator, options.identity.discovery);
    const changesOf = (session: Session): AccessChange[] =>
      this.scsi.allUnits().flatMap((unit) => {
        const [volume, refusal] = [unit.volume.name, refusalOf(session)];
        const access = refusal === undefined ? next.accessOf(session.options.initiator, volume) : 'none';
        const cause = access === 'none' ? (refusal ?? NOT_LISTED) : undefined;
        return access === accessOf(session, unit) ? [] : { host: hostOf(session), volume, access, cause };
      });
    return {
      changes: () => [...this.byTsih.values()].filter(({ options }) => options.nexus).flatMap(changesOf),
      apply: async () => {
        this.admission = next;
        for (const session of [...this.byTsih.values()]) {
          const refusal = refusalOf(session);
          if (refusal !== undefined) session.channel.end(refusal);
        }
        this.scsi.refresh();
      },
    };
  }

  /** Ends a session, and those that see a volume which it may write. */
  private endSharing(session: Session): void {
    const units = this.scsi.allUnits().filter((unit) => accessOf(session, unit) === 'read-write');
    for (const other of [...this.byTsih.values()]) {
      const shares = units.some((unit) => accessOf(other, unit) !== 'none');
      if (shares || other === session) other.channel.end('an initiator asked for a cold reset');
    }
  }

  private freeTsih(): number {
    do this.lastTsih = (this.lastTsih % MAX_TSIH) + 1;
    while (this.byTsih.has(this.lastTsih));
    return this.lastTsih;
  }
}

function hostOf({ options }: Session): string {
  return `iSCSI initiator ${options.identity.initiatorName}`;
}

function accessOf({ options: { nexus } }: Session, unit: LogicalUnit | undefined): Access {
  if (!unit || nexus?.unit(unit.lun) !== unit) return 'none';
  return nexus.isReadOnly(unit) ? 'read-only' : 'read-write';
}

/** A wildcard becomes the address that the initiator used. One that came from afar is not sent to its own loopback. */
export function reachablePortals(portals: readonly Portal[], localHost: string): string[] {
  const reached = localHost.replace(/^::ffff:(?=\d+\.)/i, '');
  const fromAfar = !isLocal({ host: reached, port: 0 });
  const reachable = portals
    .filter((portal) => !(fromAfar && isLocal(portal)) && !(portal.host === '0.0.0.0' && reached.includes(':')))
    .map(({ host, port }) => formatAddress({ host: host === '0.0.0.0' || host === '::' ? reached : host, port }));
  return [...new Set(reachable)];
}
