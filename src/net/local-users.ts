/** Every user of a machine can reach its loopback ports. Where nothing else authenticates, the kernel says who did. */
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { UsageError } from '../base/errors.js';
import type { ValueType } from '../base/setting.js';
import { shellWord } from '../base/shell-word.js';
import { ERRNO, reasonOf } from '../linux/errno.js';
import { native } from '../linux/native.js';
import { isLoopback } from './address.js';
import { descriptorOf } from './socket-handle.js';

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
    this.admitted = new Set([0, process.geteuid!(), ...users.filter((user) => user !== EVERYONE).map(findUser)]);
  }

  /**
   * Why a connection that has just been accepted must authenticate or go, and how to admit it. `undefined` for an
   * admitted user, and for what is not over loopback: a Unix socket has its mode, and a network its own flags.
   */
  refusalOf(socket: Socket): string | undefined {
    const { localAddress, remoteAddress } = socket;
    const isUnix = localAddress === undefined;
    const isFromAfar = !isUnix && remoteAddress !== undefined && ![localAddress, remoteAddress].some(isLoopback);
    if (this.admitsEveryone || isUnix || isFromAfar) return undefined;
    const user = native().peerUser(descriptorOf(socket));
    if (this.admitted.has(user)) return undefined;
    if (user === ERRNO.ENOTCONN) return 'the client closed its socket before its user was known';
    if (user < 0) {
      return `the kernel does not say which local user connected (${reasonOf(user)}): it needs the tcp_diag module and netlink sockets; or admit every user with --local-user '*'`;
    }
    const name = this.namesByNumber.get(user) ?? String(user);
    return `the local user ${name} is not admitted: start the server with --local-user ${shellWord(name)}`;
  }
}

function findUser(user: string): number {
  const number = /^\d+$/.test(user) ? Number(user) : native().findUser(user);
  if (number >= 0) return number;
  const cause = number === ERRNO.ENOENT ? 'this machine has no such user' : reasonOf(number);
  throw new UsageError(`--local-user ${shellWord(user)}: ${cause}: give a name that \`id\` knows, or a number`);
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
