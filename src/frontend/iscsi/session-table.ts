import { type Address, formatAddress, isLocal } from '../../net/address.js';
import type { ScsiTarget } from '../scsi/target.js';
import type { AllowList } from './allow-list.js';
import type { ChapOptions } from './authentication.js';
import { LoginRefusal, LoginStatus } from './login-status.js';
import type { SessionIdentity } from './login.js';
import { initiatorPortName } from './names.js';
import type { Parameters } from './negotiation.js';
import { type Channel, Session } from './session.js';

export type Portal = Extract<Address, { host: string }>;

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
    readonly chap: ChapOptions | undefined,
    private readonly allowList: AllowList | undefined,
  ) {}

  /** `localHost` is the address of ours that the initiator reached. Throws a `LoginRefusal`. */
  open(channel: Channel, identity: SessionIdentity, parameters: Parameters, localHost: string): Session {
    const { initiatorName, isid, discovery } = identity;
    const listed = this.allowList?.lists(initiatorName) ?? true;
    if (!listed && !discovery) throw new LoginRefusal(LoginStatus.notAuthorized, 'the allow list lacks this initiator');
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

    const mayUse = (volumeName: string): boolean => this.allowList?.allows(initiatorName, volumeName) ?? true;
    const session: Session = new Session(channel, {
      identity,
      tsih: identity.tsih || this.freeTsih(),
      parameters,
      listing: { iqn: this.iqn, portals: listed ? reachablePortals(this.portals, localHost) : [] },
      nexus: discovery ? undefined : this.scsi.connect({ name, mayUse }),
      onColdReset: () => this.endSharing(session),
    });
    this.byTsih.set(session.options.tsih, session);
    return session;
  }

  close(session: Session): void {
    this.byTsih.delete(session.options.tsih);
    session.commands?.close();
  }

  /** The names of the initiators that are logged in and see the volume. */
  initiatorsOf(volumeName: string): string[] {
    const sessions = [...this.byTsih.values()].filter(({ options }) =>
      options.nexus?.visibleUnits().some(({ volume }) => volume.name === volumeName),
    );
    return [...new Set(sessions.map(({ options }) => options.identity.initiatorName))];
  }

  /** Ends a session, and those that have a volume in common with it. */
  private endSharing(session: Session): void {
    const units = session.options.nexus?.visibleUnits() ?? [];
    for (const other of [...this.byTsih.values()]) {
      const shares = other.options.nexus?.visibleUnits().some((unit) => units.includes(unit));
      if (shares || other === session) other.channel.end('an initiator asked for a cold reset');
    }
  }

  private freeTsih(): number {
    do this.lastTsih = (this.lastTsih % MAX_TSIH) + 1;
    while (this.byTsih.has(this.lastTsih));
    return this.lastTsih;
  }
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
