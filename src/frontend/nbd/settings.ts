import { MAX_PAYLOAD_BYTES } from '../../net/nbd/wire.js';
import { choice, integer, onOff, optionalPath, type Schema, size, time, type Values } from '../../base/setting.js';

export const NBD_SETTINGS = {
  'tls-certificates': {
    type: optionalPath('FOLDER'),
    default: '',
    help: 'serve NBD over TLS with server-cert.pem and server-key.pem from this folder',
  },
  'tls-psk': {
    type: optionalPath('FILE'),
    default: '',
    help: 'serve NBD over TLS with the pre-shared keys in this file, one NAME:HEX a line',
  },
  tls: {
    type: choice(['require', 'optional']),
    default: 'require',
    help: 'whether NBD clients must use TLS, once it has certificates or keys',
  },
  'tls-verify-peer': {
    type: onOff,
    default: 'off',
    help: "admit only NBD clients whose certificate is signed by the folder's ca-cert.pem",
  },
  insecure: {
    type: onOff,
    default: 'off',
    help: 'allow NBD beyond loopback with neither a key, a client certificate nor an allow list',
  },
  'nbd-assume-aligned': {
    type: onOff,
    default: 'off',
    help: 'serve sectors over 512 bytes to NBD clients that do not ask for their size, such as nbd-client -block-size 4096',
  },
  'nbd-max-connections': { type: integer(1, 10_000), default: '128', help: 'NBD connections at once' },
  'nbd-max-requests': {
    type: integer(1, 65_536),
    default: '1024',
    help: 'requests in flight on one NBD connection before it is no longer read',
  },
  'nbd-connection-memory': {
    type: size(2 ** 20, 2 ** 32),
    default: '64M',
    help: 'data in flight on one NBD connection before it is no longer read',
  },
  'nbd-memory': {
    type: size(MAX_PAYLOAD_BYTES, 2 ** 36),
    default: '128M',
    help: 'data in flight on all NBD connections, beyond a reserve for small requests',
  },
  'nbd-handshake-timeout': {
    type: time(10, 3_600_000),
    default: '10s',
    help: 'time for an NBD client to choose an export',
  },
  'nbd-stall-timeout': {
    type: time(10, 3_600_000),
    default: '15s',
    help: 'the longest that NBD clients which have stopped reading or sending keep another waiting for memory',
  },
  'nbd-busy-poll': {
    type: onOff,
    default: 'on',
    help: 'stay awake for 0.1 ms after a reply to an NBD client that sends requests back to back',
  },
} as const satisfies Schema;

export type NbdSettings = Values<typeof NBD_SETTINGS>;
