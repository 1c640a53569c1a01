/** The client's side of the NBD handshake. */
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect, isIP, type Socket } from 'node:net';
import { join } from 'node:path';
import { checkServerIdentity, type ConnectionOptions, connect as connectTls } from 'node:tls';
import type { Cancellation } from '../../base/cancellation.js';
import { PSK_CIPHERS, readCredential, readPskFile } from './credentials.js';
import { counted, FieldReader, printable, uint16, uint32, uint64 } from './fields.js';
import type { ClientTls, NbdLocation } from './uri.js';
import {
  ALLOCATION_CONTEXT,
  EXPORT_PADDING_BYTES,
  FIRST_OPTION_ERROR,
  HandshakeFlag,
  HeaderBytes,
  Info,
  Magic,
  MAX_PAYLOAD_BYTES,
  Option,
  OptionReply,
  ProtocolError,
  StayFlag,
} from './wire.js';
import { PAGE_BYTES } from '../../block/page.js';
import { formatTime } from '../../base/units.js';

/** What the server said of its export. */
export interface RemoteExport {
  /** Rounded down to whole sectors. */
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly maxPayloadBytes: number;
  /** For requests that carry no data. The server's maximum is meant for payloads, but some apply it to everything. */
  readonly maxRangeBytes: number;
  readonly flags: number;
  /** The server's number for `base:allocation`, if it can report holes. */
  readonly allocationContext?: number;
  /** Asked for, and then required, only by a host that stays. It is the volume's identity. */
  readonly description?: string;
}

/** What a host that stays mounted asks of a hibachi server. Such a connection has simple replies, as the kernel needs. */
export interface Stay {
  readonly linkId: Buffer;
  readonly durable: boolean;
}

export interface HandshakeOptions {
  readonly stay?: Stay;
  /** A limit of its own for TCP's handshake, after the name has been looked up. */
  readonly reachLimitMs?: number;
}

interface Answer {
  /** The replies before the last one. */
  readonly items: { readonly type: number; readonly fields: FieldReader }[];
  readonly outcome: number;
  readonly message: string;
}

const MAX_REPLY_BYTES = 16 * 1024;
const MAX_REPLIES = 64;
const MAX_RANGE_BYTES = 2 ** 30;
const KEEP_ALIVE_MS = 10_000;
const CANNOT_STAY =
  'the server cannot vouch for a volume across restarts: upgrade it if it is hibachi, or use nbd-client';

/** Connects and negotiates. The socket is then ready for requests. */
export async function shakeHands(
  location: NbdLocation,
  timeoutMs: number,
  cancellation: Cancellation,
  { stay, reachLimitMs }: HandshakeOptions = {},
): Promise<{ socket: Socket; remote: RemoteExport }> {
  const handshake = new Handshake(location, stay);
  const abort = (cause: string): void => void handshake.socket.destroy(new Error(cause));
  const timer = setTimeout(abort, timeoutMs, `no answer in ${formatTime(timeoutMs)}; does another client hold it?`);
  const stopListening = cancellation.onCancel(() => abort('the backing was closed'));
  if (reachLimitMs !== undefined) limitConnecting(handshake.socket, reachLimitMs);
  try {
    const remote = await handshake.run();
    return { socket: handshake.socket, remote };
  } catch (error) {
    handshake.socket.destroy();
    throw error;
  } finally {
    clearTimeout(timer);
    stopListening();
  }
}

function limitConnecting(socket: Socket, limitMs: number): void {
  let timer: NodeJS.Timeout | undefined;
  const giveUp = (): void => void (socket.connecting && socket.destroy(new Error('the machine does not answer')));
  // After the timer, the loop first looks whether a process that was kept waiting has its connection by now.
  const start = (): void => (
    clearTimeout(timer),
    void (timer = setTimeout(() => setImmediate(giveUp), limitMs).unref())
  );
  socket.on('connectionAttempt', start);
}

class Handshake {
  socket: Socket;

  constructor(
    private readonly location: NbdLocation,
    private readonly stay: Stay | undefined,
  ) {
    const tuning = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    this.socket = connect({ ...location.address, ...tuning }).on('error', () => undefined);
  }

  async run(): Promise<RemoteExport> {
    const greeting = await this.read(HeaderBytes.GREETING);
    if (greeting.uint64() !== Magic.GREETING) throw new ProtocolError('what answers there is not an NBD server');
    if (greeting.uint64() !== Magic.OPTION) throw new ProtocolError('the server is oldstyle: switch it to newstyle');
    const flags = greeting.uint16() & (HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES);
    this.socket.write(uint32(flags));
    // Without this flag, a server may hang up on any option but EXPORT_NAME.
    if (flags & HandshakeFlag.FIXED_NEWSTYLE) {
      if (this.location.tls) await this.startTls(this.location.tls);
      if (this.stay) await this.askToStay(this.stay);
      const allocationContext = this.stay ? undefined : await this.selectAllocationContext();
      const remote = await this.go();
      if (remote) return { ...remote, allocationContext };
    } else if (this.location.tls) throw new Error('the server offers no TLS');
    if (this.stay) throw new Error(CANNOT_STAY);
    this.send(Option.EXPORT_NAME, Buffer.from(this.location.exportName));
    const fields = await this.read(10 + (flags & HandshakeFlag.NO_ZEROES ? 0 : EXPORT_PADDING_BYTES));
    return describeExport(fields);
  }

  private async startTls(tls: ClientTls): Promise<void> {
    const { address } = this.location;
    const options = tlsOptions(tls, tls.hostname ?? ('host' in address ? address.host : 'localhost'));
    const { outcome } = await this.ask(Option.STARTTLS);
    if (outcome !== OptionReply.ACK) throw new Error('the server offers no TLS: turn it on there, or use nbd://');
    if (this.socket.readableLength > 0) throw new ProtocolError('the server sent plain text after agreeing to TLS');
    this.socket = connectTls({ ...options, socket: this.socket }).on('error', () => undefined);
    await once(this.socket, 'secureConnect');
  }

  private async askToStay({ linkId, durable }: Stay): Promise<void> {
    const { outcome, message } = await this.ask(Option.STAY, uint32(durable ? StayFlag.DURABLE : 0), linkId);
    if (outcome === OptionReply.ERR_UNSUP) throw new Error(CANNOT_STAY);
    if (outcome !== OptionReply.ACK) throw new Error(`the server refuses this host (${message})`);
  }

  private async selectAllocationContext(): Promise<number | undefined> {
    if ((await this.ask(Option.STRUCTURED_REPLY)).outcome !== OptionReply.ACK) return;
    const query = [counted(this.location.exportName), uint32(1), counted(ALLOCATION_CONTEXT)];
    const { items, outcome } = await this.ask(Option.SET_META_CONTEXT, ...query);
    if (outcome !== OptionReply.ACK) return;
    return items.find((item) => item.type === OptionReply.META_CONTEXT)?.fields.uint32();
  }

  /** `undefined` if the server does not know GO. */
  private async go(): Promise<RemoteExport | undefined> {
    const { exportName } = this.location;
    const wanted = [Info.BLOCK_SIZE, ...(this.stay ? [Info.DESCRIPTION] : [])];
    const { items, outcome, message } = await this.ask(
      Option.GO,
      counted(exportName),
      uint16(wanted.length),
      ...wanted.map(uint16),
    );
    if (outcome === OptionReply.ERR_UNSUP) return;
    if (outcome !== OptionReply.ACK) {
      const detail = message === '' ? '' : ` (${message})`;
      throw new Error(`the server refuses export ${JSON.stringify(exportName)}${detail}: see \`nbdinfo --list\``);
    }
    const facts = new Map(items.map(({ fields }) => [fields.uint16(), fields]));
    const fields = facts.get(Info.EXPORT);
    if (!fields) throw new ProtocolError('the server did not describe the export');
    const description = printable(facts.get(Info.DESCRIPTION)?.remainingText() ?? '').trim() || undefined;
    if (this.stay && !description) throw new Error(CANNOT_STAY);
    return { ...describeExport(fields, facts.get(Info.BLOCK_SIZE)), description };
  }

  private send(option: number, ...data: Buffer[]): void {
    this.socket.write(Buffer.concat([uint64(Magic.OPTION), uint32(option), counted(...data)]));
  }

  private async ask(option: number, ...data: Buffer[]): Promise<Answer> {
    this.send(option, ...data);
    const items: Answer['items'] = [];
    while (items.length < MAX_REPLIES) {
      const header = await this.read(HeaderBytes.OPTION_REPLY);
      const inStep = header.uint64() === Magic.OPTION_REPLY && header.uint32() === option;
      const [type, lengthBytes] = [header.uint32(), header.uint32()];
      if (!inStep || lengthBytes > MAX_REPLY_BYTES) break;
      const fields = await this.read(lengthBytes);
      if (type === OptionReply.ERR_TLS_REQD) throw new Error('the server requires TLS: use an nbds URI');
      if (type === OptionReply.ACK || type >= FIRST_OPTION_ERROR) {
        return { items, outcome: type, message: printable(fields.remainingText()) };
      }
      items.push({ type, fields });
    }
    throw new ProtocolError("the server's handshake is malformed");
  }

  private async read(lengthBytes: number): Promise<FieldReader> {
    const { socket } = this;
    const bytes = Buffer.alloc(lengthBytes);
    for (let filled = 0; filled < lengthBytes;) {
      // Part of a message is taken too: left in the socket, it would end every wait at once and starve the process.
      const part = socket.read(Math.min(lengthBytes - filled, socket.readableLength || 1)) as Buffer | null;
      if (part) filled += part.copy(bytes, filled);
      else if (socket.destroyed) throw socket.errored ?? new Error('the server hung up during the handshake');
      else await nextInput(socket);
    }
    return new FieldReader(bytes);
  }
}

function nextInput(socket: Socket): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => (socket.off('readable', wake).off('close', wake), resolve());
    socket.on('readable', wake).on('close', wake);
  });
}

function describeExport(fields: FieldReader, blockSizes?: FieldReader): RemoteExport {
  const [size, flags] = [Number(fields.uint64()), fields.uint16()];
  const [minimum, , maximum] = blockSizes ? [0, 1, 2].map(() => blockSizes.uint32()) : [1, 0, MAX_RANGE_BYTES];
  const sectorBytes = Math.max(512, minimum);
  if (!Number.isSafeInteger(size)) throw new Error('the export is too large: sizes stay below 8 PiB');
  if (PAGE_BYTES % sectorBytes !== 0 || maximum < sectorBytes) {
    throw new Error(`the server takes blocks of ${minimum} to ${maximum} bytes, but sectors of 512 to 4096 are needed`);
  }
  const whole = (bytes: number): number => bytes - (bytes % sectorBytes);
  return {
    sizeBytes: whole(size),
    sectorBytes,
    maxPayloadBytes: whole(Math.min(maximum, MAX_PAYLOAD_BYTES)),
    maxRangeBytes: whole(Math.min(maximum, MAX_RANGE_BYTES)),
    flags,
  };
}

function tlsOptions(tls: ClientTls, hostname: string): ConnectionOptions {
  const { certificates, pskFile } = tls;
  if (pskFile !== undefined) {
    const keys = readPskFile(pskFile);
    const identity = tls.username ?? (keys.size === 1 ? [...keys.keys()][0] : undefined);
    const psk = keys.get(identity ?? '');
    if (!identity || !psk) throw new Error(`name one of the users in ${pskFile}, as in nbds://USER@HOST`);
    // With no authority to trust, a server that shows a certificate in place of the key is refused.
    return {
      ciphers: PSK_CIPHERS,
      ca: [],
      pskCallback: () => ({ psk, identity }),
      checkServerIdentity: () => undefined,
    };
  }
  const optional = (name: string): string | undefined =>
    certificates && existsSync(join(certificates, name)) ? readCredential(join(certificates, name)) : undefined;
  return {
    ca: certificates && readCredential(join(certificates, 'ca-cert.pem')),
    cert: optional('client-cert.pem'),
    key: optional('client-key.pem'),
    servername: isIP(hostname) ? undefined : hostname,
    rejectUnauthorized: tls.verifyPeer !== false,
    checkServerIdentity: (_, certificate) => checkServerIdentity(hostname, certificate),
  };
}
