/** TLS secrets in the files that nbdkit, libnbd and QEMU use. No message here quotes a file's content. */
import { HibachiError } from '../../base/errors.js';
import { readLines } from '../../base/text-file.js';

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

/** A certificate or its key, with plain line ends. */
export function readCredential(path: string): string {
  return readLines(path, 'TLS file', 'the folder given as tls-certificates').join('\n');
}

/** Keys by user name, from lines of `NAME:HEX`. */
export function readPskFile(path: string): Map<string, Buffer> {
  const advice = `make one with: echo "NAME:$(openssl rand -hex 32)"`;
  const keys = new Map<string, Buffer>();
  for (const [index, text] of readLines(path, 'file of pre-shared keys', 'its path').entries()) {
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
