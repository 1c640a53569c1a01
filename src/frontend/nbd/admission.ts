/** Who gets in over NBD, and to which volumes. A reload replaces it whole. */
import { UsageError } from '../../base/errors.js';
import { resolveSettings } from '../../base/setting.js';
import { formatAddress, isLocal } from '../../net/address.js';
import type { Access, AllowList } from '../../net/allow-list.js';
import { LocalUsers } from '../../net/local-users.js';
import { type Peer, withNames } from '../../net/peer.js';
import type { FrontEndOptions } from '../contract/front-end.js';
import { NBD_SETTINGS } from './settings.js';
import { loadTls, type Tls, type TlsProof } from './tls.js';

export const ADMISSION_KEYS = [
  'tls-certificates',
  'tls-psk',
  'tls',
  'tls-verify-peer',
  'insecure',
  'nbd-assume-aligned',
] satisfies (keyof typeof NBD_SETTINGS)[];

export interface Client {
  readonly peer: Peer;
  /** Set once it has passed a TLS handshake. */
  readonly proof?: TlsProof;
}

export class Admission {
  readonly tls: Tls | undefined;
  readonly requiresTls: boolean;
  /** Whether to serve large sectors to a client that does not ask for their size. */
  readonly assumeAligned: boolean;
  private readonly localUsers: LocalUsers;
  private readonly allow: AllowList | undefined;

  /** Throws for a mistake in the options or their files, and for an address that they would leave open to anyone. */
  constructor({ addresses, settings: texts, localUsers, allow }: FrontEndOptions) {
    const settings = resolveSettings(NBD_SETTINGS, texts);
    const tls = loadTls(settings);
    if (!tls && texts?.tls !== undefined && settings.tls === 'require') {
      throw new UsageError('--tls require needs --tls-certificates or --tls-psk');
    }
    this.tls = tls;
    this.requiresTls = tls !== undefined && settings.tls === 'require';
    this.assumeAligned = settings['nbd-assume-aligned'];
    this.localUsers = new LocalUsers(localUsers);
    this.allow = allow;

    const isGuarded = (this.requiresTls && tls?.authenticates) || (allow !== undefined && !allow.hasWildcard);
    const exposed = addresses.find((address) => !isLocal(address));
    if (!exposed || isGuarded || settings.insecure) return;
    const missing = [!this.requiresTls && '--tls require', !tls?.authenticates && '--tls-verify-peer'].filter(Boolean);
    const remedy = tls
      ? `use ${missing.join(' and ')}`
      : 'add --tls-psk, or --tls-certificates and --tls-verify-peer, or name each host in --allow-file';
    throw new UsageError(
      `anyone who reaches ${formatAddress(exposed)} could read and write the volumes: ${remedy}, or allow it with --insecure`,
    );
  }

  /** Why the client may use no volume at all. */
  refusalOf({ peer, proof }: Client): string | undefined {
    if (!proof && this.requiresTls) return 'TLS is required';
    if (!proof || !this.tls?.authenticates) return this.localUsers.refusalOf(peer);
    return this.tls.namesProvedBy(proof) ? undefined : 'its key or certificate is no longer accepted';
  }

  /** For a client that is not refused. */
  accessOf({ peer, proof }: Client, volumeName: string): Access {
    return (
      this.allow?.accessOf(withNames(peer, (proof && this.tls?.namesProvedBy(proof)) ?? []), volumeName) ?? 'read-write'
    );
  }
}
