/**
 * The protocols that hosts can use. A new one is a folder that implements `FrontEnd`, and an entry in `FRONT_ENDS`.
 *
 * The server takes these steps:
 * 1. It offers `COMMON_FRONT_END_SETTINGS` and, for each entry, the address flag `--NAME` and the entry's `settings`.
 * 2. It makes each entry's `FrontEndOptions`: the addresses of its flag, the texts of the settings, and what the
 *    common settings give.
 * 3. Before recovery, it calls every entry's `prepare`, and adds `frontEndMemoryBytes` to the memory that it needs.
 * 4. After recovery, it starts the entries that have an address.
 * 5. For a reload, it has each of those prepare one, and applies them only if none throws.
 */
import { optionalPath } from '../base/setting.js';
import { LOCAL_USER } from '../net/local-users.js';
import type { FrontEnd, FrontEndOptions } from './contract/front-end.js';
import { ISCSI_FRONT_END } from './iscsi/server.js';
import { NBD_FRONT_END } from './nbd/server.js';

export type { AccessChange, FrontEnd, FrontEndOptions, PreparedReload, RunningFrontEnd } from './contract/front-end.js';

export const FRONT_ENDS: readonly FrontEnd[] = [NBD_FRONT_END, ISCSI_FRONT_END];

/** A reload can change each of these. */
export const COMMON_FRONT_END_SETTINGS = {
  'local-user': {
    type: LOCAL_USER,
    default: '',
    repeats: true,
    help: "let this user, besides root and the server's own, connect from this machine without TLS or CHAP; * is everyone",
  },
  'allow-file': {
    type: optionalPath('FILE'),
    default: '',
    help: 'a file whose lines each name a volume, the hosts that may use it, and perhaps read-only',
  },
} as const;

/** The most memory that the front ends with an address take together. */
export function frontEndMemoryBytes(optionsOf: (frontEnd: FrontEnd) => FrontEndOptions): number {
  return FRONT_ENDS.reduce((totalBytes, frontEnd) => {
    const options = optionsOf(frontEnd);
    return totalBytes + (options.addresses.length > 0 ? frontEnd.peakMemoryBytes(options) : 0);
  }, 0);
}
