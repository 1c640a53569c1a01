import { setImmediate as microtasksDone } from 'node:timers/promises';

/** A new one each time: a shared promise would keep every dead engine that awaits it. */
export const never = () => new Promise(() => undefined);
const TIME_LIMIT_MS = 3_600_000;

/** One life of the process: virtual time, events in a seeded order, and a crash at a chosen device operation. */
export class World {
  now = 0;
  events = [];
  operations = 0;
  dead = false;
  /** Something that a device saw and that must never happen. */
  violation = undefined;
  onStep = undefined;

  /** With `atFlush`, only the ends of flushes count: that is when the most is at stake. */
  constructor(random, crashAt = Infinity, atFlush = false) {
    this.atFlush = atFlush;
    this.random = random;
    this.crashAt = crashAt;
  }

  nowMs() {
    return this.now;
  }

  after(delayMs, callback) {
    const event = { at: this.now + Math.max(0, delayMs), callback };
    let index = this.events.length;
    while (index > 0 && this.events[index - 1].at <= event.at) index--;
    this.events.splice(index, 0, event);
    return () => void (event.callback = undefined);
  }

  sleep(delayMs) {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Mostly near `typicalMs`, and now and then far longer, so that operations overtake each other. */
  latency(typicalMs) {
    return typicalMs * this.random.fraction() * (this.random.chance(0.08) ? 40 : 1);
  }

  /** Counts a step of a device. False once the process has died, which this very step may cause. */
  step(isFlush = false) {
    if (!this.dead) this.onStep?.();
    if (!this.dead && isFlush === this.atFlush && ++this.operations >= this.crashAt) this.dead = true;
    return !this.dead;
  }

  /** An operation that takes effect at one later time and completes at another. */
  later(typicalMs, isFlush, effect, completed = () => undefined) {
    if (!this.step()) return never();
    return new Promise((resolve, reject) =>
      this.after(this.latency(typicalMs), () => {
        if (isFlush && !this.step(true)) return;
        const error = effect();
        this.after(this.latency(typicalMs / 4), () => {
          if (!this.step()) return;
          completed();
          if (error) reject(error);
          else resolve();
        });
      }),
    );
  }

  /** Runs events until the promise settles. Gives `undefined` if the process dies first. */
  async run(promise) {
    let outcome;
    promise.then(
      (value) => (outcome = { value }),
      (error) => (outcome = { error }),
    );
    for (;;) {
      await microtasksDone();
      if (this.violation) throw this.violation;
      if (this.dead) return undefined;
      if (outcome?.error) throw outcome.error;
      if (outcome) return outcome.value;
      let event;
      do event = this.events.pop();
      while (event && !event.callback);
      if (!event || event.at > TIME_LIMIT_MS) throw new Error('the engine hangs');
      this.now = event.at;
      event.callback();
    }
  }
}
