/** Lets one piece of code complete inline when nothing makes it wait, and later when something does. */
import type { Clock } from './clock.js';
import { asBlockError } from './errors.js';

/**
 * `undefined` when the call succeeded inline, else a promise. A call never throws: it fails by rejecting with a
 * `BlockError`. `await` handles both forms; hot paths test for `undefined` instead.
 */
export type Completion = Promise<void> | undefined;

/** Like an async function, with `yield promise` for `await`. */
export type Steps<T = void> = Generator<Promise<unknown>, T, unknown>;

export function runSteps(steps: Steps): Completion {
  try {
    const first = steps.next();
    return first.done ? undefined : resume(steps, first.value);
  } catch (error) {
    return Promise.reject(asBlockError(error));
  }
}

async function resume(steps: Steps, firstWait: Promise<unknown>): Promise<void> {
  try {
    for (let wait: Promise<unknown> | void = firstWait; wait;) {
      const step: IteratorResult<Promise<unknown>, void> = await wait.then(
        (value) => steps.next(value),
        (error) => steps.throw(error),
      );
      wait = step.value;
    }
  } catch (error) {
    throw asBlockError(error);
  }
}

/** Waits for every one, since each may hold a caller's buffer, and then fails if any did. */
export async function allDone(completions: readonly Completion[]): Promise<void> {
  for (const result of await Promise.allSettled(completions)) if (result.status === 'rejected') throw result.reason;
}

/** Settles as `work` does, or fails once the time is up. The work itself goes on. */
export function withinTime<T>(clock: Clock, limitMs: number, work: Promise<T>, tooLate: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const stopTimer = clock.after(limitMs, () => reject(tooLate()));
    void work.then(resolve, reject).finally(stopTimer);
  });
}

export function ignore(): void {}

/** Runs `work` one call at a time. Callers that arrive during a run share the next one, which starts after them. */
export class SharedRun {
  private running: Promise<void> | undefined;
  private next: Promise<void> | undefined;

  constructor(private readonly work: () => Promise<void>) {}

  run(): Promise<void> {
    return (this.next ??= (this.running ?? Promise.resolve()).then(() => {
      this.next = undefined;
      const run = this.work();
      this.running = run.catch(ignore);
      return run;
    }));
  }
}
