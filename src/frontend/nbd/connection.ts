import type { Socket } from 'node:net';
import { SYSTEM_CLOCK } from '../../base/clock.js';
import type { BlockError } from '../../base/errors.js';
import type { Export } from '../../block/export.js';
import type { Log } from '../../base/log.js';
import type { BufferPool } from '../../base/buffer-pool.js';
import { Link, type LinkHandler, type LinkOptions } from '../../net/link.js';
import { formatTime } from '../../base/units.js';
import { type MemoryBudget, MemoryShare } from '../../net/memory-budget.js';
import { type Agreement, Negotiation, type NegotiationOptions } from './negotiation.js';
import type { NbdSettings } from './settings.js';
import type { TlsAcceptor } from './tls.js';
import { Transmission, type TransmissionHost } from './transmission.js';

/** What all connections of a server share. */
export interface ServerContext extends NegotiationOptions, LinkOptions {
  readonly settings: NbdSettings;
  readonly log: Log;
  readonly pool: BufferPool;
  readonly budget: MemoryBudget;
  readonly acceptTls: TlsAcceptor | undefined;
  /** The connection has chosen its export. */
  onAgreed(connection: Connection): void;
  /** The socket is closed, and the device has let go of every request. */
  onFinished(connection: Connection): void;
}

/** After this much in one go, other connections get their turn. */
const TURN_REQUESTS = 256;
const TURN_BYTES = 4 * 2 ** 20;
/** Replies are sent at this size without waiting for the batch's end, so that the client has work meanwhile. */
const EARLY_SEND_BYTES = 64 * 1024;
/** Long enough for a host that has closed its socket to answer our last reply with a reset. */
const RESET_WAIT_MS = 250;

/** One client: leads it through the handshake, then decides when its socket is read. */
export class Connection implements LinkHandler, TransmissionHost {
  /** Resolves when the socket is closed. */
  readonly closed: Promise<void>;
  private resolveClosed!: () => void;
  private readonly link: Link;
  private readonly share: MemoryShare;
  private readonly negotiation: Negotiation;
  private transmission: Transmission | undefined;
  private state: 'reading' | 'held' | 'ending' | 'closed' = 'reading';
  private saidGoodbye = false;
  private mayBeReplaced = false;
  private reportedFailure = false;
  private turnRequests = 0;
  private turnBytes = 0;
  private lastProgress = { count: 0, atMs: performance.now() };
  private cancelWake: (() => void) | undefined;
  private cancelDeadline: () => void;

  constructor(
    socket: Socket,
    private readonly context: ServerContext,
  ) {
    this.closed = new Promise((resolve) => (this.resolveClosed = resolve));
    this.link = new Link(socket, context.pool, this, context);
    this.share = new MemoryShare(context.budget, () => this.wake());
    this.negotiation = new Negotiation(this.link.inbox, this.link.outbox, context);
    const timeoutMs = context.settings['nbd-handshake-timeout'];
    this.cancelDeadline = SYSTEM_CLOCK.after(timeoutMs, () => this.drop(`no handshake in ${formatTime(timeoutMs)}`));
    this.link.flush();
  }

  get volume(): Export | undefined {
    return this.transmission?.agreement.volume;
  }

  get isOpen(): boolean {
    return this.state !== 'closed';
  }

  get host(): string {
    return `NBD client ${this.link.peer}`;
  }

  onInput(): void {
    if (!this.transmission) this.negotiate();
    if (!this.transmission) return;
    this.turnRequests = this.turnBytes = 0;
    const stop = this.transmission.advance();
    this.share.shrinkTo(this.heldBytes());
    if (stop === 'disconnect') {
      this.saidGoodbye = true;
      this.stopReading();
    } else if (stop === 'limit') {
      this.state = 'held';
      this.link.pause();
      if (this.turnIsOver()) this.wake();
    }
  }

  admit(bytes: number): boolean {
    const { link, context } = this;
    if (link.outbox.gatheredBytes >= EARLY_SEND_BYTES) link.flush();
    const heldBytes = this.heldBytes();
    const full =
      this.transmission!.inFlight >= context.settings['nbd-max-requests'] ||
      (heldBytes > 0 && heldBytes + bytes > context.settings['nbd-connection-memory']);
    if (full || this.turnIsOver()) {
      this.share.stopWaiting();
      return false;
    }
    if (!this.share.growTo(heldBytes + bytes)) return false;
    this.turnRequests++;
    this.turnBytes += bytes;
    return true;
  }

  onAnswered(failure: BlockError | undefined): void {
    if (failure && failure.code !== 'ECANCELED' && !this.reportedFailure) {
      // The first is enough to name the client; the engine reports on the device.
      this.reportedFailure = true;
      this.context.log.warn(this.describe(failure.message), 'an NBD request failed');
    }
    this.link.flushSoon();
    this.onRelease();
  }

  onSent(): void {
    this.onRelease();
  }

  onClose(error: Error | undefined): void {
    const code = (error as NodeJS.ErrnoException | undefined)?.code;
    const ordinary = !error || code === 'EPIPE' || code === 'ECONNRESET';
    this.context.log[ordinary ? 'debug' : 'warn'](this.describe(error?.message), 'an NBD connection was closed');
    this.state = 'closed';
    this.cancelDeadline();
    this.cancelWake?.();
    this.share.stopWaiting();
    this.transmission?.abandonInput();
    if (!this.saidGoodbye) this.transmission?.cancel();
    this.resolveClosed();
    this.onRelease();
  }

  /** Another connection has chosen the same export. It may be this client again, having given this one up. */
  noteNewcomer(): void {
    this.mayBeReplaced = true;
  }

  /** Answers what is in flight and closes. When the time is up, it closes anyway. */
  shutDown(graceMs: number): void {
    if (this.state === 'closed') return;
    if (!this.transmission) return this.link.destroy();
    this.cancelDeadline();
    this.cancelDeadline = SYSTEM_CLOCK.after(graceMs, () => this.drop('requests or replies were still waiting'));
    this.stopReading();
  }

  /** Call it now and then: it finds clients that have gone, or that hold memory and do nothing. */
  inspect(nowMs: number): void {
    const { link, context } = this;
    if (this.state === 'closed') return;
    if (this.state === 'held') link.probe();
    const waitsForClient = link.outbox.unsentBytes > 0 || link.inbox.filling;
    if (!waitsForClient || link.progress !== this.lastProgress.count) {
      this.lastProgress = { count: link.progress, atMs: nowMs };
    }
    const stalledMs = nowMs - this.lastProgress.atMs;
    const inTheWay = this.state === 'ending' || (this.share.borrowedBytes > 0 && context.budget.hasWaiters);
    if (inTheWay && stalledMs >= context.settings['nbd-stall-timeout']) {
      this.drop(`the client has held memory without reading or sending for ${formatTime(stalledMs)}`);
    }
  }

  private negotiate(): void {
    const step = this.negotiation.advance();
    if (step === 'abort') this.link.end();
    else if (step === 'start-tls') this.link.upgrade(this.context.acceptTls!);
    else if (step) this.beginTransmission(step);
  }

  private beginTransmission(agreement: Agreement): void {
    this.cancelDeadline();
    this.transmission = new Transmission(this.link.inbox, this.link.outbox, this.context.pool, agreement, this);
    this.context.log.debug(this.describe(), 'an NBD client connected');
    this.context.onAgreed(this);
  }

  private heldBytes(): number {
    return (this.transmission?.heldBytes ?? 0) + (this.state === 'closed' ? 0 : this.link.outbox.unsentBytes);
  }

  private turnIsOver(): boolean {
    return this.turnRequests >= TURN_REQUESTS || this.turnBytes >= TURN_BYTES;
  }

  /** A request or a reply has let go of its memory. */
  private onRelease(): void {
    this.share.shrinkTo(this.heldBytes());
    if (this.state === 'held') this.wake();
    if (this.transmission?.inFlight) return;
    if (this.state === 'ending') this.link.end();
    else if (this.state === 'closed') this.context.onFinished(this);
  }

  /**
   * A socket that is not being read hides that its client has gone. The writes that wait in it must then never start:
   * the client may have reconnected and written newer data. So look for signs of its end before reading on.
   */
  private wake(): void {
    if (this.state !== 'held' || this.cancelWake) return;
    const readOn = (): void => {
      this.cancelWake = undefined;
      this.link.probe();
      if (this.state !== 'held' || !this.link.open) return;
      this.state = 'reading';
      this.link.resume();
    };
    this.cancelWake = SYSTEM_CLOCK.after(0, () => {
      if (!this.mayBeReplaced || this.turnIsOver()) return readOn();
      this.mayBeReplaced = false;
      this.cancelWake = SYSTEM_CLOCK.after(RESET_WAIT_MS, readOn);
    });
  }

  private stopReading(): void {
    this.state = 'ending';
    this.link.pause();
    this.share.stopWaiting();
    this.onRelease();
  }

  private drop(cause: string): void {
    this.saidGoodbye = false;
    this.link.destroy(new Error(cause));
  }

  private describe(cause?: string): object {
    return { peer: this.link.peer, volume: this.volume?.name, cause };
  }
}
