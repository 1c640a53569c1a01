import type { Socket } from 'node:net';
import { SYSTEM_CLOCK } from '../../base/clock.js';
import type { BlockError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { formatTime } from '../../base/units.js';
import type { Export } from '../../block/export.js';
import { NOT_LISTED } from '../../net/allow-list.js';
import { Link, type LinkHandler, type LinkOptions } from '../../net/link.js';
import type { Served } from '../../net/listener.js';
import { type Borrower, type MemoryBudget, MemoryShare, REQUEST_BYTES } from '../../net/memory-budget.js';
import { identifyPeer } from '../../net/peer.js';
import type { AccessChange } from '../contract/front-end.js';
import type { Admission, Client } from './admission.js';
import { type Agreement, type Applicant, Negotiation, type NegotiationOptions, type Stay } from './negotiation.js';
import type { NbdSettings } from './settings.js';
import { Transmission, type TransmissionHost } from './transmission.js';
import { type WriteHistory, WriteOrder } from './write-order.js';

/** What all connections of a server share. */
export interface ServerContext extends NegotiationOptions, LinkOptions {
  readonly settings: NbdSettings;
  readonly log: Log;
  readonly budget: MemoryBudget;
  /** A connection has chosen this export, and is about to use it. */
  join(connection: Connection, agreement: Agreement): WriteHistory;
}

/** After this much in one go, other connections get their turn. */
const TURN_REQUESTS = 256;
const TURN_BYTES = 4 * 2 ** 20;
/** Replies are sent at this size without waiting for the batch's end, so that the client has work meanwhile. */
const EARLY_SEND_BYTES = 64 * 1024;
/** A connection that has not been read for this long comes into doubt. Hosts wait longer before they give one up. */
const QUIET_MS = 3000;
/** The longest pause between two looks for a client's acknowledgement. */
const MAX_ACKNOWLEDGEMENT_POLL_MS = 100;

/** One client: leads it through the handshake, then decides when its socket is read. */
export class Connection implements LinkHandler, Applicant, TransmissionHost, Borrower, Served {
  readonly left: Promise<void>;
  readonly finished: Promise<void>;
  /** False once the client can get no more replies. Its requests may go on. */
  hasClient = true;
  client: Client;
  private resolveLeft!: () => void;
  private resolveFinished!: () => void;
  private readonly link: Link;
  private readonly share: MemoryShare;
  private readonly negotiation: Negotiation;
  private transmission: Transmission | undefined;
  private state: 'reading' | 'held' | 'ending' | 'closed' = 'reading';
  private saidGoodbye = false;
  private readonly reported = new Set<string>();
  private turnRequests = 0;
  private turnBytes = 0;
  /** While a write waits for a sign of the client: whether it has been sent something to acknowledge. */
  private challenge: { sent: boolean; pollMs: number } | undefined;
  private readsAtStallCheck = 0;
  private quiet = { reads: 0, sinceMs: performance.now() };
  private stuckSinceMs: number | undefined;
  private cancelWake: (() => void) | undefined;
  private cancelDeadline: () => void;

  constructor(
    socket: Socket,
    private readonly context: ServerContext,
  ) {
    this.left = new Promise((resolve) => (this.resolveLeft = resolve));
    this.finished = new Promise((resolve) => (this.resolveFinished = resolve));
    this.client = { peer: identifyPeer(socket) };
    this.link = new Link(socket, context.budget.pool, this, context);
    this.share = new MemoryShare(context.budget, this);
    this.negotiation = new Negotiation(this.link.inbox, this.link.outbox, context, this);
    const timeoutMs = context.settings['nbd-handshake-timeout'];
    this.cancelDeadline = SYSTEM_CLOCK.after(timeoutMs, () => this.drop(`no handshake in ${formatTime(timeoutMs)}`));
    this.link.flush();
  }

  get volume(): Export | undefined {
    return this.transmission?.agreement.volume;
  }

  get host(): string {
    return this.link.route === 'unix' ? 'NBD client on the Unix socket' : `NBD client ${this.link.peer}`;
  }

  get readOnly(): boolean {
    return this.transmission?.agreement.readOnly ?? false;
  }

  /** What another admission would change for it. One that is still in its handshake is asked at each option. */
  changeUnder(next: Admission): AccessChange | undefined {
    if (!this.volume || this.state === 'closed' || this.state === 'ending') return undefined;
    const [volume, refusal] = [this.volume.name, next.refusalOf(this.client)];
    const access = refusal === undefined ? next.accessOf(this.client, volume) : 'none';
    if (access === 'none') return { host: this.host, volume, access, cause: refusal ?? NOT_LISTED };
    return this.readOnly === (access === 'read-only') ? undefined : { host: this.host, volume, access };
  }

  /** NBD cannot tell a connected client that it may no longer write, so its writes just fail. */
  async readmit(next: Admission, graceMs: number): Promise<void> {
    const change = this.changeUnder(next);
    if (!change) return;
    this.transmission!.agreement.readOnly = change.access !== 'read-write';
    if (change.access !== 'none') return;
    this.stopReading();
    await this.shutDown(graceMs);
  }

  onRefused(cause: string): void {
    this.warnOnce('an NBD client was refused', cause);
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
    } else if (stop !== 'input') {
      this.state = 'held';
      this.link.pause();
      if (stop === 'doubt') this.challenge ??= { sent: false, pollMs: 1 };
      if (stop === 'doubt' || this.turnIsOver()) this.wake();
    }
  }

  admit(bytes: number): boolean {
    const { link, context } = this;
    if (link.outbox.gatheredBytes >= EARLY_SEND_BYTES) link.flush();
    const dataBytes = this.transmission!.heldBytes + link.outbox.unsentBytes;
    const full =
      this.transmission!.inFlight >= context.settings['nbd-max-requests'] ||
      (dataBytes > 0 && dataBytes + bytes > context.settings['nbd-connection-memory']);
    if (full || this.turnIsOver()) {
      this.share.stopWaiting();
      return false;
    }
    if (!this.share.growTo(this.heldBytes() + bytes + REQUEST_BYTES)) return false;
    this.turnRequests++;
    this.turnBytes += bytes;
    return true;
  }

  onAnswered(failure: BlockError | undefined): void {
    // The first is enough to name the client; the engine reports on the device.
    if (failure && failure.code !== 'ECANCELED') this.warnOnce('an NBD request failed', failure.message);
    this.link.flushSoon();
    this.onRelease();
  }

  onMisaligned(cause: string): void {
    this.warnOnce('an NBD client ignores the sector size', cause);
  }

  onSuperseded(): void {
    this.warnOnce('late writes of an NBD client that has gone were left out', 'another connection has written since');
  }

  onLeftUnanswered(): void {
    // Not at once: requests may be being read from the inbox.
    queueMicrotask(() => this.link.destroy());
  }

  onSent(): void {
    this.onRelease();
  }

  onOutputLost(): void {
    this.hasClient = false;
    this.resolveLeft();
    this.transmission?.loseClient();
    this.wake();
  }

  onClose(error: Error | undefined): void {
    const code = (error as NodeJS.ErrnoException | undefined)?.code;
    const ordinary = !error || code === 'EPIPE' || code === 'ECONNRESET';
    this.context.log[ordinary ? 'debug' : 'warn'](this.describe(error?.message), 'an NBD connection was closed');
    this.state = 'closed';
    this.cancelDeadline();
    this.cancelWake?.();
    this.share.close();
    this.onOutputLost();
    this.transmission?.abandonInput();
    if (!this.saidGoodbye) this.transmission?.cancel();
    this.onRelease();
  }

  onMemoryFreed(): void {
    this.wake();
  }

  isStalled(): boolean {
    const { link } = this;
    const owesInput = (link.inbox.filling || this.challenge?.sent === true) && link.reads === this.readsAtStallCheck;
    this.readsAtStallCheck = link.reads;
    return link.outputIsStuck() || owesInput;
  }

  evict(): void {
    this.drop('the client has held memory that others need, without reading or sending');
  }

  /** The client may have given this connection up. On this machine, an open and empty socket shows that it has not. */
  doubt(): void {
    const { link, transmission } = this;
    if (!transmission || this.state === 'closed') return;
    const socket = this.state === 'reading' && link.route !== 'network' ? link.socketState() : undefined;
    if (socket?.unreadBytes === 0 && !socket.peerEnded) transmission.order.confirm();
    else transmission.order.doubt();
  }

  /** If its host has named this link before, it has given this connection up, and sends what is unanswered again. */
  giveWayTo({ linkId }: Stay): void {
    if (this.transmission?.agreement.stay?.linkId === linkId) this.link.destroy();
  }

  /** Answers what is in flight and closes. Resolves when that is done, or when the time is up and the rest is cancelled. */
  async shutDown(graceMs: number): Promise<void> {
    if (!this.transmission) return this.link.destroy();
    // A client that has closed cannot send its unread writes again, so those are still taken.
    if (this.state !== 'closed' && !this.link.socketState().peerEnded) this.stopReading();
    const cancelGrace = SYSTEM_CLOCK.after(graceMs, () => {
      this.drop('requests or replies were still waiting');
      this.transmission?.cancel();
      giveUp();
    });
    let giveUp!: () => void;
    await Promise.race([this.finished, new Promise<void>((resolve) => (giveUp = resolve))]);
    cancelGrace();
  }

  /** Call it now and then: it finds clients that have gone or may have, and those that never take their last replies. */
  inspect(nowMs: number): void {
    const { link } = this;
    if (this.state === 'closed') return;
    if (this.state === 'held') link.probe();
    if (link.reads !== this.quiet.reads) this.quiet = { reads: link.reads, sinceMs: nowMs };
    if (nowMs - this.quiet.sinceMs >= QUIET_MS) this.doubt();
    this.stuckSinceMs = this.state === 'ending' && link.outputIsStuck() ? (this.stuckSinceMs ?? nowMs) : undefined;
    if (nowMs - (this.stuckSinceMs ?? nowMs) >= this.context.settings['nbd-stall-timeout']) {
      this.link.destroy(new Error('the client does not read its last replies'));
    }
  }

  private negotiate(): void {
    const step = this.negotiation.advance();
    if (step === 'abort') this.link.end();
    else if (step === 'start-tls') this.link.upgrade((plain) => this.startTls(plain));
    else if (step) this.beginTransmission(step);
  }

  private async startTls(plain: Socket): Promise<Socket> {
    const { socket, proof } = await this.context.admission.tls!.accept(plain);
    this.client = { ...this.client, proof };
    return socket;
  }

  private beginTransmission(agreement: Agreement): void {
    const { link, context } = this;
    this.cancelDeadline();
    const order = new WriteOrder(context.join(this, agreement));
    this.transmission = new Transmission(link.inbox, link.outbox, context.budget.pool, agreement, order, this);
    if (!this.hasClient) this.transmission.loseClient();
    context.log.debug(this.describe(), 'an NBD client connected');
  }

  private heldBytes(): number {
    const { transmission } = this;
    const requestBytes = transmission ? transmission.heldBytes + transmission.inFlight * REQUEST_BYTES : 0;
    return requestBytes + this.link.outbox.unsentBytes;
  }

  private turnIsOver(): boolean {
    return this.turnRequests >= TURN_REQUESTS || this.turnBytes >= TURN_BYTES;
  }

  /** A request or a reply has let go of its memory. */
  private onRelease(): void {
    if (!this.hasClient) this.link.flush();
    this.share.shrinkTo(this.heldBytes());
    this.wake();
    if (this.transmission?.inFlight) return;
    if (this.state === 'ending') this.link.end();
    else if (this.state === 'closed') this.resolveFinished();
  }

  /** Reads on in a later turn of the event loop, if the connection is held. */
  private wake(delayMs = 0): void {
    if (this.state !== 'held' || this.cancelWake) return;
    this.cancelWake = SYSTEM_CLOCK.after(delayMs, () => {
      this.link.probe();
      this.cancelWake = undefined;
      if (this.state !== 'held') return;
      const { challenge } = this;
      if (challenge && !this.settleDoubt(challenge)) {
        challenge.pollMs = Math.min(1.5 * challenge.pollMs, MAX_ACKNOWLEDGEMENT_POLL_MS);
        return this.wake(challenge.pollMs);
      }
      this.challenge = undefined;
      this.state = 'reading';
      this.link.resume();
    });
  }

  /**
   * Finds out whether the client is there, or returns false if that takes longer. A Unix socket knows. Over TCP the
   * client's end can be stuck behind its data, but its host acknowledges new bytes only for a socket that is open.
   */
  private settleDoubt(challenge: { sent: boolean }): boolean {
    const { link } = this;
    const transmission = this.transmission!;
    if (link.route !== 'unix' && !challenge.sent) {
      challenge.sent = transmission.replies.sendAhead();
      link.flush();
    }
    const { peerEnded, unacknowledgedBytes } = link.socketState();
    const acknowledged = challenge.sent && link.outbox.unsentBytes === 0 && unacknowledgedBytes === 0;
    if (peerEnded) transmission.order.depart();
    else if (link.route === 'unix' || acknowledged) transmission.order.confirm();
    else return false;
    return true;
  }

  private stopReading(): void {
    this.state = 'ending';
    this.link.pause();
    this.share.stopWaiting();
    this.onRelease();
  }

  private drop(cause: string): void {
    this.link.destroy(new Error(cause));
  }

  private warnOnce(message: string, cause: string): void {
    if (this.reported.has(message)) return;
    this.reported.add(message);
    this.context.log.warn(this.describe(cause), message);
  }

  private describe(cause?: string): object {
    return { peer: this.link.peer, volume: this.volume?.name, cause };
  }
}
