/**
 * Which host may use which volume, and whether it may write. What the list does not allow is denied.
 *
 * Where several rules fit, the one that names the host most exactly decides, then one that names the volume, then a
 * read-only one. So an exception works in either direction, and the order of the lines never matters.
 */
import { isIP, isIPv4 } from 'node:net';
import { UsageError } from '../base/errors.js';
import { readLines } from '../base/text-file.js';
import { findUser } from './local-users.js';
import { foldIscsiName, isUsableIscsiName, type Peer } from './peer.js';

export type Access = 'read-write' | 'read-only' | 'none';

/** Why a host that is admitted has no access to a volume. */
export const NOT_LISTED = 'the allow list does not give it this volume';

const EVERY = '*';
const ADDRESS_BITS = 128;
/** Above that of any network, which is the length of its prefix. */
const NAME_EXACTNESS = ADDRESS_BITS + 1;

interface HostPattern {
  /** 0 if it fits any host at all. */
  readonly exactness: number;
  fits(peer: Peer): boolean;
}

interface Rule {
  readonly volume: string;
  readonly host: HostPattern;
  readonly readOnly: boolean;
}

export class AllowList {
  /** The rule that decides comes first. */
  private readonly rules: readonly Rule[];

  private constructor(rules: readonly Rule[]) {
    const rank = ({ host, volume, readOnly }: Rule): number =>
      4 * host.exactness + 2 * Number(volume !== EVERY) + Number(readOnly);
    this.rules = rules.toSorted((a, b) => rank(b) - rank(a));
  }

  /** Each entry is a volume, then the other words of its line in a file. */
  static of(entries: Iterable<readonly [volume: string, words: readonly string[]]>): AllowList {
    return new AllowList([...entries].flatMap(([volume, words]) => rulesOf(volume, words)));
  }

  /** `flag` is the one that named the file. Errors quote no text, in case the file given is a secret's. */
  static read(path: string, flag = '--allow-file'): AllowList {
    const isComment = (line: string): boolean => line.trimStart().startsWith('#');
    const rules = readLines(path, 'allow list', flag, isComment).flatMap((line, index) => {
      const [volume, ...words] = wordsOf(line);
      try {
        return volume === undefined ? [] : rulesOf(volume, words);
      } catch (error) {
        throw error instanceof UsageError ? new UsageError(`${path}, line ${index + 1}: ${error.message}`) : error;
      }
    });
    if (rules.length === 0) throw new UsageError(`${path} allows no host: add a line of a volume and its hosts`);
    return new AllowList(rules);
  }

  accessOf(peer: Peer, volumeName: string): Access {
    const rule = this.rules.find(({ volume, host }) => (volume === volumeName || volume === EVERY) && host.fits(peer));
    return rule === undefined ? 'none' : rule.readOnly ? 'read-only' : 'read-write';
  }

  /** True also if its volumes are not attached now: they may be later. */
  lists(peer: Peer): boolean {
    return this.rules.some(({ host }) => host.fits(peer));
  }

  /** True if some volume is open to any host at all. */
  get hasWildcard(): boolean {
    return this.rules.some(({ host }) => host.exactness === 0);
  }

  /** The volumes that it names and that are not among these. */
  unknownVolumes(volumeNames: readonly string[]): string[] {
    const named = new Set(this.rules.map(({ volume }) => volume));
    return [...named].filter((volume) => volume !== EVERY && !volumeNames.includes(volume));
  }
}

/** A quoted word, a comment, or a bare word. Whatever else lies between words separates them. */
const WORD = /"([^"]*)"|'([^']*)'|[“‘]([^”’]*)[”’]|#.*|([^\s,;="'#\u200b]+)/gu;

function wordsOf(line: string): string[] {
  // A colon may follow the volume, but two end an IPv6 address.
  return [...line.matchAll(WORD)]
    .map((match) => (match[4]?.replace(/(?<!:):$/, '') ?? match.slice(1).join('')).trim())
    .filter((word) => word !== '');
}

const READ_ONLY = /^(read-?only|ro)$/i;
const READ_WRITE = /^(read-?write|rw)$/i;
const INITIATOR = /^(iqn\.\d{4}-\d\d\.|(eui|naa)\.[\da-f]{16})/i;
const HOST_FORMS = 'an iSCSI name, an IP address or network, psk:NAME, cn:NAME, user:NAME, unix or *';

function rulesOf(volume: string, words: readonly string[]): Rule[] {
  const last = words.at(-1) ?? '';
  const readOnly = READ_ONLY.test(last);
  const hosts = readOnly || READ_WRITE.test(last) ? words.slice(0, -1) : words;
  if (hosts.length === 0 || INITIATOR.test(volume)) {
    throw new UsageError('it needs a volume (or *) and then a host, as in default iqn.1993-08.org.debian:01:web');
  }
  return hosts.map((word, index) => ({ volume, readOnly, host: parseHost(word, `word ${index + 2}`) }));
}

function parseHost(word: string, place: string): HostPattern {
  if (word === EVERY) return { exactness: 0, fits: () => true };
  if (isIP(word.split('/')[0]) !== 0) return parseNetwork(word, place);
  const [, kind = '', value = ''] = /^(psk|cn|user):(.+)/is.exec(word) ?? [];
  if (kind.toLowerCase() === 'user') {
    const user = findUser(value, place);
    return { exactness: NAME_EXACTNESS, fits: (peer) => peer.user === user };
  }
  const named = (name: string): HostPattern => ({
    exactness: NAME_EXACTNESS,
    fits: (peer) => peer.names.includes(name),
  });
  if (kind !== '') return named(`${kind.toLowerCase()}:${value}`);
  if (word.toLowerCase() === 'unix') return named('unix');
  if (/^(iqn|eui|naa)\./i.test(word) && isUsableIscsiName(word)) {
    const name = foldIscsiName(word);
    return { exactness: NAME_EXACTNESS, fits: (peer) => peer.initiatorName === name };
  }
  if (READ_ONLY.test(word) || READ_WRITE.test(word)) {
    throw new UsageError(`${place} applies to the whole line: put it last, and give other hosts a line of their own`);
  }
  throw new UsageError(
    `${place} is not a host: write ${HOST_FORMS}. Put a word with spaces in quotes, and # before a comment`,
  );
}

function parseNetwork(word: string, place: string): HostPattern {
  const [, address, length] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(word) ?? [];
  const width = address !== undefined && isIPv4(address) ? 32 : ADDRESS_BITS;
  const freeBits = width - Number(length ?? width);
  if (address === undefined || freeBits < 0) {
    throw new UsageError(`${place} is not a network: write it like 192.0.2.0/24 or 2001:db8::/32`);
  }
  const prefixOf = (ip: string): bigint => bitsOf(ip) >> BigInt(freeBits);
  const prefix = prefixOf(address);
  // `ip address` shows a single host in this form.
  if (prefix << BigInt(freeBits) !== bitsOf(address)) {
    throw new UsageError(
      `${place} could mean one host or its whole network: leave out the /${length}, or give the network's first address`,
    );
  }
  return {
    exactness: freeBits === width ? 0 : ADDRESS_BITS - freeBits,
    fits: (peer) => peer.address !== undefined && prefixOf(peer.address) === prefix,
  };
}

/** An IPv4 address is taken as mapped into IPv6, which is how a listener on both sees it. */
function bitsOf(ip: string): bigint {
  const { hostname } = new URL(`http://[${isIPv4(ip) ? '::ffff:' : ''}${ip.replace(/%.*/, '')}]`);
  const halves = hostname.slice(1, -1).split('::');
  const [head, tail = []] = halves.map((half) => (half === '' ? [] : half.split(':')));
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail];
  return BigInt(`0x${groups.map((group) => group.padStart(4, '0')).join('')}`);
}
