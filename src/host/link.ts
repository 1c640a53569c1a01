/** One connection to a volume, made ready for the kernel. */
import { closeSync } from 'node:fs';
import { Socket } from 'node:net';
import { pipeline } from 'node:stream';
import { Cancellation } from '../base/cancellation.js';
import { HibachiError, messageOf } from '../base/errors.js';
import { ignore } from '../base/steps.js';
import { formatSize } from '../base/units.js';
import { checked, systemError } from '../linux/errno.js';
import { native } from '../linux/native.js';
import { formatAddress } from '../net/address.js';
import { shakeHands, type Stay } from '../net/nbd/client-handshake.js';
import type { NbdLocation } from '../net/nbd/uri.js';
import { ExportFlag } from '../net/nbd/wire.js';
import { descriptorOf } from '../net/socket-handle.js';

const HANDSHAKE_LIMIT_MS = 30_000;
/** TCP tries ever more rarely, so a fresh attempt finds a returning machine sooner. */
const REACH_LIMIT_MS = 2500;
/** Node then probes once a second, and gives up after ten probes. */
const PROBE_AFTER_MS = 1000;

export interface Volume {
  /** The server's words for it, which no other volume shares. */
  readonly identity: string;
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly flags: number;
}

export interface Link {
  /** A socket that takes NBD requests in plain text. Nothing in this process reads it. */
  readonly fd: number;
  readonly volume: Volume;
  /** Ends the connection, for the kernel too. */
  cut(): void;
}

/** Why a device that was `known` cannot go on with what was `found`, if it cannot. */
export function mismatchOf(known: Volume, found: Volume): string | undefined {
  if (found.identity !== known.identity) return `it is another volume (${found.identity}, not ${known.identity})`;
  if (found.sectorBytes !== known.sectorBytes)
    return `its sectors have ${found.sectorBytes} bytes, not ${known.sectorBytes}`;
  if (found.sizeBytes < known.sizeBytes)
    return `it has shrunk from ${formatSize(known.sizeBytes)} to ${formatSize(found.sizeBytes)}`;
  return found.flags & ~known.flags & ExportFlag.READ_ONLY ? 'it has become read-only' : undefined;
}

/**
 * `linkId` stays the same for a device, so that the server drops what is left of its earlier connections.
 *
 * Over TCP, even on loopback, which may be a tunnel, the server's machine can die while this one lives. So writes are
 * answered only once they are durable, and a second, idle connection watches that machine. The busy one could not: TCP
 * tries it ever more rarely, and a time limit there would also drop a server that is merely slow.
 */
export async function openLink(location: NbdLocation, linkId: Buffer): Promise<Link> {
  const isTcp = 'host' in location.address;
  const sentinel = isTcp ? (await reach(location)).socket.setKeepAlive(true, PROBE_AFTER_MS).resume() : undefined;
  try {
    const { socket, remote } = await reach(location, { linkId, durable: isTcp });
    const fd = location.tls ? relay(socket) : checked(native().duplicate(descriptorOf(socket)));
    if (!location.tls) socket.destroy();
    let isCut = false;
    const cut = (): void => {
      if (isCut) return;
      isCut = true;
      native().shutDownSocket(fd);
      closeSync(fd);
      socket.destroy();
      sentinel?.destroy();
    };
    // The descriptor stays open, since the kernel may be about to take it. It then finds it dead, and says so.
    const onSentinelLost = (): void => void (isCut || native().shutDownSocket(fd));
    if (sentinel?.destroyed) onSentinelLost();
    sentinel?.on('close', onSentinelLost);
    const { description, sizeBytes, sectorBytes, flags } = remote;
    return { fd, volume: { identity: description!, sizeBytes, sectorBytes, flags }, cut };
  } catch (error) {
    sentinel?.destroy();
    throw error;
  }
}

async function reach(location: NbdLocation, stay?: Stay): ReturnType<typeof shakeHands> {
  try {
    return await shakeHands(location, HANDSHAKE_LIMIT_MS, new Cancellation(), { stay, reachLimitMs: REACH_LIMIT_MS });
  } catch (cause) {
    throw new HibachiError(`cannot connect to ${formatAddress(location.address)}: ${messageOf(cause)}`, { cause });
  }
}

/** The kernel speaks no TLS, so its bytes pass through this process. Gives the kernel's end. */
function relay(secure: Socket): number {
  const pair = native().socketPair();
  if (typeof pair === 'number') throw systemError(pair);
  const plain = new Socket({ fd: pair[0] });
  pipeline(plain, secure, ignore);
  pipeline(secure, plain, ignore);
  secure.on('close', () => plain.destroy());
  return pair[1];
}
