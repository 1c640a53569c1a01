/** Who a client is, in the terms that an allow list and `--local-user` use. */
import type { Socket } from 'node:net';
import { native } from '../linux/native.js';
import { isLoopback } from './address.js';
import { descriptorOf } from './socket-handle.js';

export const MAX_ISCSI_NAME_BYTES = 223;

export interface Peer {
  /** Its IP address. */
  readonly address?: string;
  /** Over loopback: the number of its user, or the negative errno with which the kernel declined to say. */
  readonly user?: number;
  /** `unix` on a Unix socket, or what TLS has proved: `psk:NAME` or `cn:NAME`. */
  readonly names: readonly string[];
  /** An iSCSI initiator chooses its own name, so that must never pass for one of `names`. */
  readonly initiatorName?: string;
}

/** Call it when the connection has just been accepted: the kernel knows the user only while the client's socket is open. */
export function identifyPeer(socket: Socket): Peer {
  const { localAddress, remoteAddress: address } = socket;
  if (localAddress === undefined) return { names: ['unix'] };
  const isFromAfar = address !== undefined && ![localAddress, address].some(isLoopback);
  return { address, user: isFromAfar ? undefined : native().peerUser(descriptorOf(socket)), names: [] };
}

export function isOnAnotherMachine({ address, user }: Peer): boolean {
  return address !== undefined && user === undefined;
}

export function withNames(peer: Peer, names: readonly string[]): Peer {
  return { ...peer, names: [...peer.names, ...names] };
}

/** iSCSI names compare without regard to case. */
export function foldIscsiName(name: string): string {
  return name.normalize('NFKC').toLowerCase();
}

/** Looser than the standard, as initiators in the field are. A comma would blur the end of a port's name. */
export function isUsableIscsiName(name: string): boolean {
  return /^[^\s,\p{C}]+$/u.test(name) && Buffer.byteLength(name) <= MAX_ISCSI_NAME_BYTES;
}
