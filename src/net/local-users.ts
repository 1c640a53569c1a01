/** Every user of a machine can reach its loopback ports. Where nothing else authenticates, the kernel says who did. */
import { readFileSync } from 'node:fs';
import { UsageError } from '../base/errors.js';
import type { ValueType } from '../base/setting.js';
import { shellWord } from '../base/shell-word.js';
import { ERRNO, reasonOf } from '../linux/errno.js';
import { native } from '../linux/native.js';
import type { Peer } from './peer.js';

const EVERYONE = '*';

/** A user's name or number, or `*`. Whether the user exists is asked only when a server starts. */
export const LOCAL_USER: ValueType<string> = {
  placeholder: 'NAME',
  parse(text) {
    if (/^[^\p{Cc}:]+$/u.test(text.trim())) return text.trim();
    throw new UsageError(`${JSON.stringify(text)} is not a user: give a name, a number or *`);
  },
};

/** Root, the server's own user, and those who were named. */
export class LocalUsers {
  private readonly admitsEveryone: boolean;
  private readonly admitted: ReadonlySet<number>;
  private readonly namesByNumber = readUserNames();

  /** Throws a `UsageError` for a user that this machine does not know. */
  constructor(named: readonly string[] = []) {
    const users = named.map(LOCAL_USER.parse);
    this.admitsEveryone = users.includes(EVERYONE);
    const numbers = users
      .filter((user) => user !== EVERYONE)
      .map((user) => findUser(user, `--local-user ${shellWord(user)}`));
    this.admitted = new Set([0, process.geteuid!(), ...numbers]);
  }

  /**
   * Why a client must authenticate or go, and how to admit it. `undefined` for an
   * admitted user, and for what is not over loopback: a Unix socket has its mode, and a network its own flags.
   */
  refusalOf({ user }: Peer): string | undefined {
    if (this.admitsEveryone || user === undefined || this.admitted.has(user)) return undefined;
    if (user === ERRNO.ENOTCONN) return 'the client closed its socket before its user was known';
    if (user < 0) {
      return `the kernel does not say which local user connected (${reasonOf(user)}): it needs the tcp_diag module and netlink sockets; or admit every user with --local-user '*'`;
    }
    const name = this.namesByNumber.get(user) ?? String(user);
    return `the local user ${name} is not admitted: start the server with --local-user ${shellWord(name)}`;
  }
}

/** The number of a user who is given by name or number. `place` says in an error where that was written. */
export function findUser(user: string, place: string): number {
  const number = /^\d+$/.test(user) ? Number(user) : native().findUser(user);
  if (number >= 0) return number;
  const cause = number === ERRNO.ENOENT ? 'this machine has no such user' : reasonOf(number);
  throw new UsageError(`${place}: ${cause}: give a name that \`id\` knows, or a number`);
}

/** For messages alone. Asking a directory service at each refusal could hold up every request. */
function readUserNames(): Map<number, string> {
  try {
    const entries = readFileSync('/etc/passwd', 'utf8').matchAll(/^([^:\n]+):[^:\n]*:(\d+):/gm);
    return new Map([...entries].map(([, name, number]) => [Number(number), name]));
  } catch {
    return new Map();
  }
}
