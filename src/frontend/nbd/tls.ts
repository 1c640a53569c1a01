import { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { createSecureContext, createServer, type TlsOptions, type TLSSocket } from 'node:tls';
import { HibachiError, messageOf, UsageError } from '../../base/errors.js';
import { PSK_CIPHERS, readCredential, readPskFile } from '../../net/nbd/credentials.js';
import type { NbdSettings } from './settings.js';

/** Runs the server's side of a TLS handshake. Rejects if the client fails it, or is not admitted. */
export type TlsAcceptor = (plain: Socket) => Promise<Socket>;

/** Reads the credentials now, so that a mistake stops the start. `undefined` if there are none. */
export function loadTls(settings: NbdSettings): TlsAcceptor | undefined {
  const { 'tls-certificates': folder, 'tls-psk': pskFile, 'tls-verify-peer': verifyPeer } = settings;
  if (folder && pskFile) throw new UsageError('give --tls-certificates or --tls-psk, not both');
  if (verifyPeer && !folder) throw new UsageError('--tls-verify-peer needs --tls-certificates');
  if (!folder && !pskFile) return;
  const options = folder ? certificateOptions(folder, verifyPeer) : pskOptions(pskFile!);
  // A server for each connection ties its events to that connection, and lets no session be resumed.
  return (plain) =>
    new Promise((resolve, reject) => {
      createServer({ ...options, minVersion: 'TLSv1.2' })
        .on('secureConnection', (secure: TLSSocket) => {
          secure.disableRenegotiation();
          resolve(secure);
        })
        .on('tlsClientError', (error: Error & { reason?: string }) => {
          reject(new Error(`TLS failed: ${error.reason ?? error.message}`));
        })
        .emit('connection', plain);
    });
}

function pskOptions(path: string): TlsOptions {
  const keys = readPskFile(path);
  return { ciphers: PSK_CIPHERS, pskCallback: (_, identity) => keys.get(identity) ?? null };
}

function certificateOptions(folder: string, verifyPeer: boolean): TlsOptions {
  const read = (name: string): string => readCredential(join(folder, name));
  const [cert, key] = [read('server-cert.pem'), read('server-key.pem')];
  const ca = verifyPeer ? read('ca-cert.pem') : undefined;
  try {
    // OpenSSL takes an empty or garbled authority without a word, and would then refuse every client.
    for (const pem of [cert, ca]) if (pem !== undefined) new X509Certificate(pem);
    if (key.trim() === '') throw new Error('the key is empty');
    createSecureContext({ cert, key, ca });
  } catch (error) {
    const need = 'they must be PEM, and the key must match the certificate and have no passphrase';
    throw new HibachiError(`cannot use the TLS files in ${folder} (${messageOf(error)}): ${need}`);
  }
  return { cert, key, ca, requestCert: verifyPeer, rejectUnauthorized: verifyPeer };
}
