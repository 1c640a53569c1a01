import { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import {
  createSecureContext,
  createServer,
  type DetailedPeerCertificate,
  type TlsOptions,
  type TLSSocket,
} from 'node:tls';
import { HibachiError, messageOf, UsageError } from '../../base/errors.js';
import { refusePublicSecret } from '../../base/text-file.js';
import { PSK_CIPHERS, readCredential, readPskFile } from '../../net/nbd/credentials.js';
import type { NbdSettings } from './settings.js';

/** What a client showed in its handshake, kept so that a reload can ask whether that still admits it. */
export interface TlsProof {
  readonly psk?: { readonly name: string; readonly key: Buffer };
  /** Its own certificate first, then the issuers. */
  readonly chain?: readonly X509Certificate[];
  readonly commonNames?: readonly string[];
}

export interface Tls {
  /** Whether a client that passes the handshake has proved who it is. */
  readonly authenticates: boolean;
  /** Runs the server's side of a handshake. Rejects if the client fails it. */
  accept(plain: Socket): Promise<{ socket: Socket; proof: TlsProof }>;
  /** The client's names in an allow list; `undefined` unless these credentials vouch for it. */
  namesProvedBy(proof: TlsProof): string[] | undefined;
}

/** Reads the credentials now, so that a mistake stops the start. `undefined` if there are none. */
export function loadTls(settings: NbdSettings): Tls | undefined {
  const { 'tls-certificates': folder, 'tls-psk': pskFile, 'tls-verify-peer': verifyPeer } = settings;
  if (folder && pskFile) throw new UsageError('give --tls-certificates or --tls-psk, not both');
  if (verifyPeer && !folder) throw new UsageError('--tls-verify-peer needs --tls-certificates');
  if (folder) return certificateTls(folder, verifyPeer);
  return pskFile ? pskTls(pskFile) : undefined;
}

/** A server for each connection ties its events to that connection, and lets no session be resumed. */
function handshake(plain: Socket, options: TlsOptions): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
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

function pskTls(path: string): Tls {
  const keys = readPskFile(path);
  refusePublicSecret(path);
  return {
    authenticates: true,
    async accept(plain) {
      // A client may offer several names, and proves only one. So only one is ever given a key.
      let psk: TlsProof['psk'];
      const pskCallback = (_: TLSSocket, name: string): Buffer | null => {
        const key = keys.get(name);
        psk ??= key && { name, key };
        return psk?.name === name ? psk.key : null;
      };
      const socket = await handshake(plain, { ciphers: PSK_CIPHERS, pskCallback });
      return { socket, proof: { psk } };
    },
    namesProvedBy: ({ psk }) => (psk && keys.get(psk.name)?.equals(psk.key) ? [`psk:${psk.name}`] : undefined),
  };
}

function certificateTls(folder: string, verifyPeer: boolean): Tls {
  const read = (name: string): string => readCredential(join(folder, name));
  const [cert, key] = [read('server-cert.pem'), read('server-key.pem')];
  refusePublicSecret(join(folder, 'server-key.pem'));
  const ca = verifyPeer ? read('ca-cert.pem') : undefined;
  let authorities: X509Certificate[];
  try {
    // OpenSSL takes an empty or garbled authority without a word, and would then refuse every client.
    new X509Certificate(cert);
    const pems = ca === undefined ? [] : (ca.match(/-----BEGIN[^]+?-----END.*/g) ?? [ca]);
    authorities = pems.filter((pem) => !/^-+BEGIN.*(KEY|CRL)/.test(pem)).map((pem) => new X509Certificate(pem));
    if (verifyPeer && authorities.length === 0) throw new Error('ca-cert.pem holds no certificate');
    if (key.trim() === '') throw new Error('the key is empty');
    createSecureContext({ cert, key, ca });
  } catch (error) {
    const need = 'they must be PEM, and the key must match the certificate and have no passphrase';
    throw new HibachiError(`cannot use the TLS files in ${folder} (${messageOf(error)}): ${need}`);
  }
  // Signatures take long to check, and a handshake asks for each of its options.
  const vouched = new WeakMap<TlsProof, boolean>();
  return {
    authenticates: verifyPeer,
    async accept(plain) {
      const socket = await handshake(plain, { cert, key, ca, requestCert: verifyPeer, rejectUnauthorized: verifyPeer });
      return { socket, proof: verifyPeer ? proofOf(socket.getPeerCertificate(true)) : {} };
    },
    namesProvedBy(proof) {
      if (!vouched.has(proof)) vouched.set(proof, leadsTo(proof.chain ?? [], authorities));
      return vouched.get(proof) ? proof.commonNames?.map((name) => `cn:${name}`) : undefined;
    },
  };
}

function proofOf(own: DetailedPeerCertificate): TlsProof {
  const chain = new Set([own]);
  // A root is its own issuer, which ends this.
  for (const { issuerCertificate } of chain) if (issuerCertificate) chain.add(issuerCertificate);
  return { chain: [...chain].map(({ raw }) => new X509Certificate(raw)), commonNames: [own.subject?.CN ?? []].flat() };
}

/** OpenSSL has checked the rest in the handshake. This asks only whether the chain's authority is still one of ours. */
function leadsTo([own, ...issuers]: readonly X509Certificate[], authorities: readonly X509Certificate[]): boolean {
  const signed = (issuer: X509Certificate): boolean => own.verify(issuer.publicKey);
  if (own === undefined) return false;
  return authorities.some(signed) || (issuers.length > 0 && signed(issuers[0]) && leadsTo(issuers, authorities));
}
