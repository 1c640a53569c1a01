import { BlockList, isIP } from 'node:net';
import { UsageError } from '../base/errors.js';

/** In the form that `listen` and `connect` of `node:net` take. */
export type Address = { readonly host: string; readonly port: number } | { readonly path: string };

/** The kernel's limit; Node cuts a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = 107;

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** `HOST:PORT`, `[::1]:PORT` or `unix:PATH`. Port 0 asks for any free one. */
export function parseAddress(text: string): Address {
  if (/^unix:./i.test(text)) {
    const path = text.slice('unix:'.length);
    if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return { path };
    throw new UsageError(`the socket path ${path} is over ${MAX_SOCKET_PATH_BYTES} bytes: choose a shorter one`);
  }
  const match = /^(?:\[([^\]]+)\]|([^:[\]\s]+)):(\d{1,5})$/.exec(text.trim());
  if (!match || Number(match[3]) > 65535) {
    throw new UsageError(`${JSON.stringify(text)} is not an address: write HOST:PORT, [::1]:PORT or unix:PATH`);
  }
  return { host: match[1] ?? match[2], port: Number(match[3]) };
}

export function formatAddress(address: Address): string {
  if ('path' in address) return `unix:${address.path}`;
  return address.host.includes(':') ? `[${address.host}]:${address.port}` : `${address.host}:${address.port}`;
}

/** True if only this machine can connect. */
export function isLocal(address: Address): boolean {
  if ('path' in address) return true;
  return address.host.toLowerCase() === 'localhost' || isLoopback(address.host);
}

/** For an IP address, also one that is mapped into IPv6. */
export function isLoopback(ip: string): boolean {
  return isIP(ip) !== 0 && LOOPBACK.check(ip, isIP(ip) === 4 ? 'ipv4' : 'ipv6');
}
