import { Cancellation } from '../../base/cancellation.js';
import { BlockError, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { formatTime } from '../../base/units.js';
import { ConnectionLost, type Session } from './session.js';

export interface ReconnectorOptions {
  readonly uri: string;
  readonly timeoutMs: number;
  readonly log: Log;
  /** Makes a session that can take the last one's place. Without it, the first loss is final. */
  readonly reconnect?: (closing: Cancellation) => Promise<Session>;
}

const FIRST_DELAY_MS = 50;
const MAX_DELAY_MS = 2000;

/** Keeps a session at hand, and runs work again whose connection was lost. */
export class Reconnector {
  readonly closing = new Cancellation();
  private readonly waiters = new Set<() => void>();
  private problem = 'the connection was lost';
  private timer: NodeJS.Timeout | undefined;

  constructor(
    public session: Session,
    private readonly options: ReconnectorOptions,
  ) {
    this.watch(session);
  }

  async run<T>(work: (session: Session) => Promise<T>, cancellation?: Cancellation): Promise<T> {
    const { reconnect, timeoutMs, uri } = this.options;
    let deadlineMs: number | undefined;
    for (;;) {
      if (this.closing.cancelled) throw new BlockError('ESHUTDOWN', `${uri} was closed`);
      if (cancellation?.cancelled) throw new BlockError('ECANCELED', 'the request was cancelled');
      if (this.session.usable || !reconnect) {
        try {
          return await work(this.session);
        } catch (error) {
          if (!reconnect || !(error instanceof ConnectionLost)) throw error;
          continue;
        }
      }
      deadlineMs ??= performance.now() + timeoutMs;
      const leftMs = deadlineMs - performance.now();
      if (leftMs <= 0)
        throw new BlockError('EIO', `${uri} has been away for ${formatTime(timeoutMs)}: ${this.problem}`);
      await this.nextChange(leftMs, cancellation);
    }
  }

  /** Throws while there is no connection. */
  checkConnected(): void {
    if (!this.session.usable) throw new BlockError('EIO', `${this.options.uri} is out of reach: ${this.problem}`);
  }

  async close(): Promise<void> {
    this.closing.cancel();
    clearTimeout(this.timer);
    this.wakeWaiters();
    this.session.disconnect();
    await this.session.closed;
  }

  private watch(session: Session): void {
    void session.closed.then((cause) => {
      this.problem = cause;
      if (this.closing.cancelled || !this.options.reconnect) return;
      this.options.log.warn({ backing: this.options.uri, cause }, 'lost the NBD server; reconnecting');
      this.tryAfter(FIRST_DELAY_MS);
    });
  }

  private tryAfter(delayMs: number): void {
    const { reconnect, log, uri } = this.options;
    const succeed = (session: Session): void => {
      if (this.closing.cancelled) return session.disconnect();
      log.info({ backing: uri }, 'reconnected to the NBD server');
      this.session = session;
      this.watch(session);
      this.wakeWaiters();
    };
    const fail = (error: unknown): void => {
      if (this.closing.cancelled) return;
      if (messageOf(error) !== this.problem)
        log.warn({ backing: uri, cause: messageOf(error) }, 'cannot reconnect yet');
      this.problem = messageOf(error);
      this.tryAfter(Math.min(2 * delayMs, MAX_DELAY_MS));
    };
    this.timer = setTimeout(() => void reconnect!(this.closing).then(succeed, fail), delayMs);
  }

  private nextChange(limitMs: number, cancellation: Cancellation | undefined): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        stopListening?.();
        this.waiters.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, limitMs);
      const stopListening = cancellation?.onCancel(wake);
      this.waiters.add(wake);
    });
  }

  private wakeWaiters(): void {
    for (const wake of this.waiters) wake();
  }
}
