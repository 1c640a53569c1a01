/** Who may log in over iSCSI, and to which volumes. A reload replaces it whole. */
import { isDeepStrictEqual } from 'node:util';
import { UsageError } from '../../base/errors.js';
import { type Address, formatAddress, isLocal } from '../../net/address.js';
import { type Access, AllowList } from '../../net/allow-list.js';
import { LocalUsers } from '../../net/local-users.js';
import type { Peer } from '../../net/peer.js';
import type { ChapAccount, ChapOptions } from './authentication.js';
import { checkChap, type ISCSI_SETTINGS, type IscsiTargetOptions } from './settings.js';

export const ADMISSION_KEYS = [
  'chap-user',
  'chap-secret-file',
  'mutual-chap-user',
  'mutual-chap-secret-file',
  'iscsi-allow-file',
  'iscsi-open-access',
] satisfies (keyof typeof ISCSI_SETTINGS)[];

export interface AdmissionOptions extends Pick<IscsiTargetOptions, 'chap' | 'allow' | 'openAccess'> {
  readonly addresses: readonly Address[];
  readonly localUsers?: readonly string[];
}

export interface Initiator {
  readonly peer: Peer;
  /** The account whose secret it has proved to know. */
  readonly account: ChapAccount | undefined;
}

export class Admission {
  readonly chap: ChapOptions | undefined;
  readonly allow: AllowList | undefined;
  private readonly localUsers: LocalUsers;

  /** Throws a `UsageError` for a mistake, and for a portal that these options would leave open to anyone. */
  constructor({ addresses, chap, allow, openAccess, localUsers }: AdmissionOptions) {
    if (chap) checkChap(chap);
    this.chap = chap;
    this.allow = allow === undefined || allow instanceof AllowList ? allow : AllowList.of(allow);
    this.localUsers = new LocalUsers(localUsers);

    const isGuarded = chap !== undefined || (this.allow !== undefined && !this.allow.hasWildcard);
    for (const address of addresses) {
      if ('path' in address) {
        throw new UsageError(`iSCSI initiators cannot reach ${formatAddress(address)}: give --iscsi a HOST:PORT`);
      }
      if (isGuarded || openAccess || isLocal(address)) continue;
      throw new UsageError(
        `anyone who can reach ${formatAddress(address)} could overwrite the volumes: set --chap-user and --chap-secret-file, or name each host in --allow-file, or accept that with --iscsi-open-access`,
      );
    }
  }

  /** Why it may have no session. One that the list lacks may still ask for targets, and is told of none. */
  refusalOf(initiator: Initiator, isDiscovery: boolean): string | undefined {
    const { peer, account } = initiator;
    if (this.chap && !isDeepStrictEqual(account, this.chap.initiator)) {
      return account ? 'the CHAP user or secret has changed' : 'CHAP is now required';
    }
    const userRefusal = this.chap ? undefined : this.localUsers.refusalOf(peer);
    return userRefusal ?? (isDiscovery || this.lists(initiator) ? undefined : 'the allow list lacks this initiator');
  }

  lists({ peer }: Initiator): boolean {
    return this.allow?.lists(peer) ?? true;
  }

  accessOf({ peer }: Initiator, volumeName: string): Access {
    return this.allow?.accessOf(peer, volumeName) ?? 'read-write';
  }
}
