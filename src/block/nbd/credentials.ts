/** TLS secrets in the files that nbdkit, libnbd and QEMU use. No message here quotes a file's content. */
import { readFileSync, statSync } from 'node:fs';
import { HibachiError, messageOf } from '../errors.js';

const MAX_FILE_BYTES = 2 ** 20;
const MIN_KEY_BYTES = 16;
/** OpenSSL's limit. */
const MAX_KEY_BYTES = 512;

/** An external key goes with SHA-256 in TLS 1.3. The suites for TLS 1.2 keep past traffic secret if the key leaks. */
export const PSK_CIPHERS = [
  'TLS_AES_128_GCM_SHA256',
  'TLS_CHACHA20_POLY1305_SHA256',
  'ECDHE-PSK-CHACHA20-POLY1305',
  'ECDHE-PSK-AES128-CBC-SHA256',
].join(':');

/** The text of a certificate or key file, with plain line ends, in whichever encoding an editor saved it. */
export function readCredential(path: string): string {
  let bytes: Buffer;
  try {
    const found = statSync(path);
    if (!found.isFile() || found.size > MAX_FILE_BYTES) throw new Error('it is not a file of at most 1 MiB');
    bytes = readFileSync(path);
  } catch (error) {
    const missing = (error as NodeJS.ErrnoException).code === 'ENOENT';
    throw new HibachiError(`cannot read ${path} for TLS: ${missing ? 'there is no such file' : messageOf(error)}`);
  }
  const bigEndian = bytes[0] === 0xfe || bytes[0] === 0;
  const encoding = bigEndian ? 'utf-16be' : bytes[0] === 0xff || bytes[1] === 0 ? 'utf-16le' : 'utf-8';
  return new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n');
}

/** Keys by user name, from lines of `NAME:HEX`. */
export function readPskFile(path: string): Map<string, Buffer> {
  const advice = `make one with: echo "NAME:$(openssl rand -hex 32)"`;
  const keys = new Map<string, Buffer>();
  for (const [index, text] of readCredential(path).split('\n').entries()) {
    const line = text.trim();
    if (line === '' || line.startsWith('#')) continue;
    const refuse = (cause: string): Error => new HibachiError(`${path}, line ${index + 1}: ${cause}`);
    const colon = line.lastIndexOf(':');
    const [name, hex] = [line.slice(0, colon).trim(), line.slice(colon + 1).trim()];
    if (colon < 1 || hex.length % 2 !== 0 || /[^0-9a-f]/i.test(hex)) throw refuse(`it is not NAME:HEX; ${advice}`);
    const key = Buffer.from(hex, 'hex');
    if (key.length < MIN_KEY_BYTES || key.length > MAX_KEY_BYTES) {
      throw refuse(`a key has ${MIN_KEY_BYTES} to ${MAX_KEY_BYTES} bytes; ${advice}`);
    }
    if (keys.get(name)?.equals(key) === false) throw refuse('this user has another key above: remove one');
    keys.set(name, key);
  }
  if (keys.size === 0) throw new HibachiError(`${path} holds no key: ${advice}`);
  return keys;
}
