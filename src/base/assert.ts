/** A broken invariant: a fault of this program, which no input or device can cause. */
export class InvariantError extends Error {}

/** Always on. Stopping is safe at any moment, and going on with a broken invariant may not be. */
export function assert(condition: boolean, invariant: string): asserts condition {
  if (!condition) throw new InvariantError(`internal error, please report it: ${invariant}`);
}
