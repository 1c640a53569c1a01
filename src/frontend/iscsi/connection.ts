import type { Socket } from 'node:net';
import type { Log } from '../../base/log.js';
import { Link, type LinkHandler } from '../../net/link.js';
import type { Served } from '../../net/listener.js';
import type { MemoryBudget } from '../../net/memory-budget.js';
import { identifyPeer } from '../../net/peer.js';
import { CommandWindow } from './command-window.js';
import { LoginRefusal, LoginStatus } from './login-status.js';
import { Login } from './login.js';
import { RECEIVE_SEGMENT_BYTES } from './negotiation.js';
import { PduReader, type PduSink } from './pdu-reader.js';
import { PduWriter } from './pdu-writer.js';
import { type Header, ProtocolError } from './pdu.js';
import type { Channel, Session } from './session.js';
import type { SessionTable } from './session-table.js';

/** How long a closing connection's last replies may take to leave. */
const LINGER_MS = 2000;
/** The timeout is counted in this many steps. A session is pinged after one that was silent. */
const STEPS = 4;

const UNBUDGETED_REPLY_BYTES = 64 * 1024;

/** What a connection holds outside the budget: those replies, a PDU that is arriving, and its echo. */
export const CONNECTION_BYTES = UNBUDGETED_REPLY_BYTES + 2 * RECEIVE_SEGMENT_BYTES;

export interface ConnectionOptions {
  readonly sessions: SessionTable;
  readonly budget: MemoryBudget;
  readonly backlog: Channel['backlog'];
  readonly log: Log;
  readonly loginTimeoutMs: number;
  readonly silenceTimeoutMs: number;
  readonly busyPoll: boolean;
}

/** One TCP connection: its login, then its session, and the limits on its time and memory. */
export class Connection implements Channel, LinkHandler, Served {
  readonly window = new CommandWindow();
  readonly writer: PduWriter;
  readonly budget: MemoryBudget;
  readonly backlog: Channel['backlog'];
  /** Resolves when the socket is closed. */
  readonly left: Promise<void>;
  readonly finished: Promise<void>;
  private readonly link: Link;
  private readonly reader: PduReader;
  private readonly login: Login;
  private session: Session | undefined;
  private sink: PduSink;
  private timer: NodeJS.Timeout;
  private silentSteps = 0;
  private ended = false;
  private onClosed = (): void => undefined;

  constructor(
    socket: Socket,
    private readonly options: ConnectionOptions,
  ) {
    const { sessions, budget } = options;
    const peer = identifyPeer(socket);
    const { chap } = sessions.admission;
    const localHost = socket.localAddress ?? '';
    this.left = new Promise((resolve) => (this.onClosed = resolve));
    this.finished = this.left.then(() => this.session?.commands?.finished);
    this.budget = budget;
    this.backlog = options.backlog;
    this.link = new Link(socket, budget.pool, this, { busyPoll: options.busyPoll });
    this.reader = new PduReader(this.link.inbox);
    this.writer = new PduWriter(this.link.outbox, this.window, () => this.link.flushSoon());
    this.login = new Login(
      {
        iqn: sessions.iqn,
        chap,
        establish: (identity, parameters) => {
          const initiator = { peer: { ...peer, initiatorName: identity.initiatorName }, account: chap?.initiator };
          this.session = sessions.open(this, { initiator, identity, parameters, localHost });
          return this.session.options.tsih;
        },
      },
      this.writer,
      this.window,
    );
    this.sink = {
      bufferFor: (header) => Buffer.alloc(header.dataBytes),
      onPdu: (header, data) => this.onLoginPdu(header, data),
    };
    this.timer = setTimeout(() => this.drop('the login took too long'), options.loginTimeoutMs);
  }

  onInput(): void {
    this.silentSteps = 0;
    const { outbox } = this.link;
    do {
      if (this.ended || outbox.unsentBytes > this.unsentLimitBytes) return this.link.pause();
    } while (this.reader.next(this.sink));
    this.session?.commands?.onHeard();
  }

  onSent(): void {
    this.session?.commands?.onSent();
    if (this.link.outbox.unsentBytes <= this.unsentLimitBytes) this.link.resume();
  }

  onClose(error: Error | undefined): void {
    // Port scans and health checks come and go all day, and never say who they are.
    const level = this.login.identity === undefined ? 'debug' : error || !this.session ? 'warn' : 'info';
    this.endSession(error?.message ?? 'the initiator closed the connection', level);
    clearTimeout(this.timer);
    this.link.flush();
    this.session?.commands?.onSent();
    this.onClosed();
  }

  outputIsStuck(): boolean {
    return this.link.outputIsStuck();
  }

  drop(reason: string): void {
    this.link.destroy(new Error(reason));
  }

  end(reason: string, level: keyof Log = 'info'): void {
    if (this.ended) return;
    this.endSession(reason, level);
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.link.destroy(), LINGER_MS);
    this.link.end();
  }

  /** Beyond this, the socket is not read: replies that the budget does not cover, such as echoes, must not pile up. */
  private get unsentLimitBytes(): number {
    return (this.session?.commands?.grantedBytes ?? 0) + UNBUDGETED_REPLY_BYTES;
  }

  private get logFields(): object {
    return { peer: this.link.peer, initiator: this.login.identity?.initiatorName };
  }

  private onLoginPdu(header: Header, data: Buffer): void {
    try {
      this.login.receive(header, data);
    } catch (error) {
      if (!(error instanceof LoginRefusal || error instanceof ProtocolError)) throw error;
      this.login.refuse(header, error instanceof LoginRefusal ? error.status : LoginStatus.initiatorError);
      return this.end(error.message, 'warn');
    }
    if (this.session) this.enterFullFeaturePhase(this.session);
  }

  private enterFullFeaturePhase(session: Session): void {
    const { parameters, identity } = session.options;
    this.sink = session;
    this.reader.digests = this.writer.digests = parameters;
    this.reader.maxDataBytes = RECEIVE_SEGMENT_BYTES;
    clearTimeout(this.timer);
    this.timer = setInterval(() => this.checkProgress(session), this.options.silenceTimeoutMs / STEPS);
    this.options.log[identity.discovery ? 'debug' : 'info'](this.logFields, 'an iSCSI session began');
  }

  private checkProgress(session: Session): void {
    this.silentSteps++;
    // A discovery session need not answer pings, and just times out.
    if (this.silentSteps === 2 && session.commands) this.writer.ping();
    if (this.silentSteps > STEPS) this.drop('the initiator stopped answering');
  }

  private endSession(reason: string, level: keyof Log): void {
    if (this.ended) return;
    this.ended = true;
    const { session } = this;
    if (session) this.options.sessions.close(session);
    const message = session ? 'an iSCSI session ended' : 'an iSCSI login failed';
    this.options.log[session?.options.identity.discovery ? 'debug' : level]({ ...this.logFields, reason }, message);
  }
}
