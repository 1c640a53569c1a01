import { resolve } from 'node:path';
import { type Address, formatAddress, parseAddress } from '../address.js';
import { UsageError } from '../../base/errors.js';
import { DEFAULT_PORT, MAX_STRING_BYTES } from './wire.js';

/** The TLS parameters of an `nbds` URI, as libnbd spells them. */
export interface ClientTls {
  /** A folder with `ca-cert.pem`, and for a server that asks, `client-cert.pem` and `client-key.pem`. */
  readonly certificates?: string;
  readonly pskFile?: string;
  readonly username?: string;
  /** The name that the server's certificate must bear, where it is not the URI's host. */
  readonly hostname?: string;
  readonly verifyPeer?: boolean;
}

export interface NbdLocation {
  readonly address: Address;
  readonly exportName: string;
  readonly tls?: ClientTls;
}

const FORMS = 'write nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH, with nbds for TLS';
const TLS_PARAMETERS = ['tls-certificates', 'tls-psk-file', 'tls-hostname', 'tls-verify-peer', 'tls-type'];

export function isNbdUri(text: string): boolean {
  return /^nbds?(\+\w+)?:\/\//i.test(text);
}

/** Paths in the result are absolute. */
export function parseNbdUri(uri: string): NbdLocation {
  try {
    return parse(uri);
  } catch (error) {
    const cause = error instanceof UsageError ? error.message : FORMS;
    throw new UsageError(`${JSON.stringify(uri)} is not a usable NBD URI: ${cause}`, { cause: error });
  }
}

function parse(uri: string): NbdLocation {
  const url = new URL(uri);
  const scheme = /^nbd(s)?(\+unix)?:$/.exec(url.protocol);
  if (!scheme || !isNbdUri(uri)) throw new UsageError(FORMS);
  const [, secure, unix] = scheme;
  if (url.password) throw new UsageError('a key belongs in a file: name it with tls-psk-file');
  if (uri.includes('#')) throw new UsageError('write # as %23');

  // Not `searchParams`, which takes a plus sign in a path for a space, nor `pathname`, which resolves dots.
  const pairs = url.search.slice(1).split(/[&;]/).filter(Boolean);
  const query = new Map(pairs.map((pair) => pair.split(/=(.*)/s, 2).map(decodeURIComponent) as [string, string]));
  const known = [...(unix ? ['socket'] : []), ...(secure ? TLS_PARAMETERS : [])];
  for (const key of query.keys()) {
    if (!known.includes(key)) throw new UsageError(`${url.protocol}// takes no parameter ${JSON.stringify(key)}`);
  }
  const exportName = decodeURIComponent(/^[^/]*\/\/[^/?]*\/([^?]*)/.exec(uri)?.[1] ?? '');
  if (Buffer.byteLength(exportName) > MAX_STRING_BYTES) throw new UsageError('the export name is too long');

  const path = (key: string): string | undefined => (query.get(key) ? resolve(query.get(key)!) : undefined);
  if (unix ? !path('socket') : !url.hostname) throw new UsageError(FORMS);
  const address = parseAddress(
    unix ? `unix:${path('socket')}` : `${url.hostname.toLowerCase()}:${url.port || DEFAULT_PORT}`,
  );
  if (!secure) return { address, exportName };
  const tls = {
    certificates: path('tls-certificates'),
    pskFile: path('tls-psk-file'),
    username: decodeURIComponent(url.username) || undefined,
    hostname: query.get('tls-hostname'),
    verifyPeer: !/^(0|false|no|off)$/i.test(query.get('tls-verify-peer') ?? ''),
  };
  return { address, exportName, tls };
}

/** One spelling for each location. */
export function formatNbdUri({ address, exportName, tls }: NbdLocation): string {
  const unix = 'path' in address;
  const parameters = Object.entries({
    socket: unix ? resolve(address.path) : undefined,
    'tls-certificates': tls?.certificates,
    'tls-psk-file': tls?.pskFile,
    'tls-hostname': tls?.hostname,
    'tls-verify-peer': tls?.verifyPeer === false ? '0' : undefined,
  }).flatMap(([key, value]) => (value === undefined ? [] : [`${key}=${escape(value)}`]));
  const scheme = `nbd${tls ? 's' : ''}${unix ? '+unix' : ''}`;
  const user = tls?.username ? `${encodeURIComponent(tls.username)}@` : '';
  // A user name needs a host after it, even where the host means nothing.
  const host = unix ? (user ? 'localhost' : '') : formatAddress(address);
  return `${scheme}://${user}${host}/${escape(exportName)}${parameters.length > 0 ? '?' : ''}${parameters.join('&')}`;
}

/** Leaves nothing that a shell would act on between quotes. */
function escape(text: string): string {
  return encodeURIComponent(text)
    .replaceAll('%2F', '/')
    .replace(/[!'()*]/g, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`);
}
