import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type Server } from 'node:net';
import type { Backing, BackingIdentity, ReadableDevice } from '../block/backing.js';
import { type CallOptions, type DeviceInfo, type Extent, refuseChange, refuseRange } from '../block/block-device.js';
import type { Completion } from '../base/steps.js';
import { Cancellation } from '../base/cancellation.js';
import { HibachiError, messageOf } from '../base/errors.js';
import { type Log, SILENT_LOG } from '../base/log.js';
import { formatNbdUri, type NbdLocation, parseNbdUri } from '../net/nbd/uri.js';
import { ExportFlag } from '../net/nbd/wire.js';
import { shakeHands } from '../net/nbd/client-handshake.js';
import { KnownStart } from './nbd/known-start.js';
import { Reconnector } from './nbd/reconnector.js';
import { Session } from './nbd/session.js';
import { type Change, sendChange, UnflushedLog } from './nbd/unflushed-log.js';

export { isNbdUri } from '../net/nbd/uri.js';

export interface NbdBackingOptions {
  readonly readOnly?: boolean;
  /** False makes a plain client: a lost connection fails every request, and others on this host may open the URI too. */
  readonly reconnect?: boolean;
  /** How long a request waits for the server to come back. 30 s unless given. */
  readonly timeoutMs?: number;
  /** Writes are kept until they are flushed. At half of this the backing flushes by itself. 128 MiB unless given. */
  readonly maxUnflushedBytes?: number;
  readonly log?: Log;
}

export const MAX_UNFLUSHED_BYTES = 128 * 2 ** 20;
const HANDSHAKE_TIMEOUT_MS = 10_000;
const GROWTH_PROBE_INTERVAL_MS = 10_000;

const CAUSES: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'nothing listens there: start the NBD server, or correct the URI',
  ENOENT: 'there is no such socket: start the NBD server, or correct the URI',
  EACCES: 'permission denied: run as the owner of the socket',
  ENOTFOUND: 'the host name is unknown: correct the URI',
};

/** Opens an export by its `nbd`, `nbd+unix`, `nbds` or `nbds+unix` URI. */
export async function openNbdBacking(uri: string, options: NbdBackingOptions = {}): Promise<Backing> {
  const location = parseNbdUri(uri);
  // How the connection is secured is no part of which storage it reaches.
  const id = `uri:${formatNbdUri({ ...location, tls: undefined })}`;
  const identity: BackingIdentity = { kind: 'nbd', location: formatNbdUri(location), id };
  let lock: Server | undefined;
  try {
    if (!options.readOnly && options.reconnect !== false) lock = await lockOnThisHost(id);
    return new NbdBacking(identity, location, await openSession(location, new Cancellation()), lock, options);
  } catch (error) {
    lock?.close();
    throw new HibachiError(`cannot open ${identity.location}: ${messageOf(error)}`, { cause: error });
  }
}

async function openSession(location: NbdLocation, cancellation: Cancellation): Promise<Session> {
  try {
    const { socket, remote } = await shakeHands(location, HANDSHAKE_TIMEOUT_MS, cancellation);
    return new Session(socket, remote);
  } catch (error) {
    const { code = '', reason } = error as { code?: string; reason?: string };
    const tlsCause = code.startsWith('ERR_SSL') && `TLS failed (${reason ?? code}): check the key or the certificates`;
    throw new Error(CAUSES[code] ?? (tlsCause || messageOf(error)), { cause: error });
  }
}

/** NBD has no locks. A name in the abstract socket namespace is one that ends with its process and needs no folder. */
async function lockOnThisHost(id: string): Promise<Server> {
  // Node versions differ in whether they pad the name with zeroes, so it is given at full length.
  const name = `\0hibachi-backing-${createHash('sha256').update(id).digest('hex')}`.padEnd(107, '-');
  const lock = createServer((socket) => socket.destroy()).unref();
  try {
    await once(lock.listen({ path: name, exclusive: true }), 'listening');
    return lock;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
    throw new Error('it is in use as a backing on this host: stop that server, or detach the volume', { cause: error });
  }
}

class NbdBacking implements Backing {
  readonly info: { sizeBytes: number; readonly sectorBytes: number; readonly readOnly: boolean };
  private readonly remote: Reconnector;
  private readonly unflushed: UnflushedLog | undefined;
  private start: KnownStart | undefined;
  private check: ((found: ReadableDevice) => Promise<void>) | undefined;
  private readonly maxUnflushedBytes: number;
  private ownFlush: Promise<void> | undefined;
  private usedSinceRefresh = false;
  private probedAtMs = performance.now();

  constructor(
    readonly identity: BackingIdentity,
    private readonly location: NbdLocation,
    session: Session,
    private readonly lock: Server | undefined,
    options: NbdBackingOptions,
  ) {
    const { readOnly = false, reconnect = true, timeoutMs = 30_000, log = SILENT_LOG } = options;
    const { sizeBytes, sectorBytes } = session.remote;
    this.info = { sizeBytes, sectorBytes, readOnly: readOnly || session.offers(ExportFlag.READ_ONLY) };
    this.maxUnflushedBytes = options.maxUnflushedBytes ?? MAX_UNFLUSHED_BYTES;
    this.unflushed = reconnect ? new UnflushedLog() : undefined;
    this.start = reconnect ? new KnownStart() : undefined;
    this.remote = new Reconnector(session, {
      uri: identity.location,
      timeoutMs,
      log,
      reconnect: reconnect ? (closing) => this.reconnect(closing) : undefined,
    });
  }

  read(offsetBytes: number, into: Uint8Array, options?: CallOptions): Completion {
    this.usedSinceRefresh = true;
    return (
      refuseRange(this.info, offsetBytes, into.length) ??
      this.remote.run(async (session) => {
        await session.read(offsetBytes, into);
        this.start?.noteRead(offsetBytes, into);
      }, options?.cancellation)
    );
  }

  write(offsetBytes: number, data: Uint8Array, options?: CallOptions): Completion {
    return this.change({ offsetBytes, lengthBytes: data.length, data }, options);
  }

  writeZeroes(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    return this.change({ offsetBytes, lengthBytes, keepAllocated: options?.keepAllocated }, options);
  }

  async trim(offsetBytes: number, lengthBytes: number, options?: CallOptions): Promise<void> {
    await refuseChange(this.info, offsetBytes, lengthBytes);
    await this.remote.run((session) => {
      this.start?.forget({ offsetBytes, lengthBytes });
      return session.trim(offsetBytes, lengthBytes);
    }, options?.cancellation);
    if (options?.fua) await this.flush(options);
  }

  async flush(options?: CallOptions): Promise<void> {
    if (this.info.readOnly) return;
    const { unflushed } = this;
    const cancellation = options?.cancellation;
    if (!unflushed) return this.remote.run((session) => session.flush(), cancellation);
    await this.remote.run((session) => unflushed.flush(session, cancellation), cancellation);
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    await refuseRange(this.info, offsetBytes, lengthBytes);
    return this.remote.run((session) => session.extents(offsetBytes, lengthBytes));
  }

  /** A size is fixed for the life of a connection, so growth shows only on a new one. An idle backing makes none. */
  async refresh(): Promise<void> {
    const isDue = this.usedSinceRefresh && performance.now() - this.probedAtMs >= GROWTH_PROBE_INTERVAL_MS;
    this.usedSinceRefresh = false;
    this.remote.checkConnected();
    const { session, closing } = this.remote;
    // Other servers may keep a second client waiting.
    if (!isDue || !this.unflushed || !session.offers(ExportFlag.CAN_MULTI_CONN)) return;
    this.probedAtMs = performance.now();
    const probe = await openSession(this.location, closing).catch(() => undefined);
    probe?.disconnect();
    if (!probe || probe.remote.sizeBytes <= this.info.sizeBytes) return;
    session.retire('the export has grown');
    await this.remote.run(() => Promise.resolve());
  }

  checkReconnections(check: (found: ReadableDevice) => Promise<void>): void {
    this.check = check;
    this.start = undefined;
  }

  async close(): Promise<void> {
    await this.remote.close();
    this.lock?.close();
  }

  private async change(change: Change, options: CallOptions = {}): Promise<void> {
    const { unflushed } = this;
    const refusal = refuseChange(this.info, change.offsetBytes, change.lengthBytes);
    if (refusal) return refusal;
    this.usedSinceRefresh = true;
    while (unflushed && unflushed.bytes >= this.maxUnflushedBytes) await this.flushByItself();
    // FUA would leave older changes in the log, and sending those again would undo a durable write for a moment.
    const fua = options.fua === true && !unflushed && this.remote.session.offers(ExportFlag.SEND_FUA);
    await this.remote.run(async (session) => {
      this.start?.forget(change);
      await sendChange(session, change, fua);
      this.start?.noteWritten(change);
      unflushed?.add(change);
    }, options.cancellation);
    if (options.fua && !fua) await this.flush();
    // A failure loses nothing: the changes stay in the log, and the write that finds it full reports the cause.
    if (unflushed && unflushed.bytes >= this.maxUnflushedBytes / 2) this.flushByItself().catch(() => undefined);
  }

  private flushByItself(): Promise<void> {
    return (this.ownFlush ??= this.flush().finally(() => (this.ownFlush = undefined)));
  }

  private async reconnect(closing: Cancellation): Promise<Session> {
    const session = await openSession(this.location, closing);
    const stopListening = closing.onCancel(() => session.disconnect());
    try {
      const { sizeBytes } = session.remote;
      const info = { ...this.info, sizeBytes: sizeBytes - (sizeBytes % this.info.sectorBytes) };
      await this.recognise(session, info);
      await this.unflushed?.resend(session);
      this.info.sizeBytes = info.sizeBytes;
      return session;
    } catch (error) {
      session.disconnect();
      throw error;
    } finally {
      stopListening();
    }
  }

  /** Throws unless a new connection has reached the same export. It only reads. */
  private async recognise(session: Session, found: DeviceInfo): Promise<void> {
    const { info, check, start } = this;
    const sizes = `from ${info.sizeBytes} to ${found.sizeBytes} bytes`;
    const { sectorBytes } = session.remote;
    if (found.sizeBytes < info.sizeBytes) throw new Error(`the export shrank ${sizes}`);
    if (sectorBytes > info.sectorBytes || (sectorBytes < info.sectorBytes && !check)) {
      throw new Error(`its sectors changed from ${info.sectorBytes} to ${sectorBytes} bytes`);
    }
    if (!info.readOnly && session.offers(ExportFlag.READ_ONLY)) throw new Error('the export has become read-only');
    if (check) {
      const read: ReadableDevice['read'] = (offsetBytes, into) =>
        refuseRange(found, offsetBytes, into.length) ?? session.read(offsetBytes, into);
      return check({ info: found, read });
    }
    const isKnown = await start?.check(session, info.sizeBytes, this.unflushed?.changes ?? []);
    if (!isKnown && found.sizeBytes > info.sizeBytes) {
      throw new Error(`its size changed ${sizes}, so it may be another image: serve the right one, or open it anew`);
    }
  }
}
