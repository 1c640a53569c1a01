const WINDOW_MS = 0.1;

/**
 * Keeps the event loop from sleeping while a host's next request is about to come: waking a core takes longer than a
 * hit does. A host that let the last window pass gets no other until it is prompt again, so slow hosts cost nothing.
 */
export class BusyPoll {
  private sinceMs = -Infinity;
  private wasPrompt = false;
  private awaited = false;
  private spinning = false;

  constructor(private readonly nowMs: () => number = () => performance.now()) {}

  received(): void {
    if (this.awaited) this.wasPrompt = this.nowMs() - this.sinceMs < WINDOW_MS;
    this.awaited = false;
  }

  /** After a reply, or in the middle of a payload. */
  expectInput(): void {
    this.sinceMs = this.nowMs();
    this.awaited = true;
    if (this.wasPrompt && !this.spinning) this.spin();
  }

  /** While an immediate is due, the loop looks at its sockets without blocking. */
  private readonly spin = (): void => {
    this.spinning = this.awaited && this.nowMs() - this.sinceMs < WINDOW_MS;
    if (this.spinning) setImmediate(this.spin);
  };
}
