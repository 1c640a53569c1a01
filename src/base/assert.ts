/**
 * Stops the process if an invariant is broken, which only a fault of this program can cause. Stopping is safe at any
 * moment, and going on may not be, so the error is also thrown where no `catch` can take it for a device's failure.
 */
export function assert(condition: boolean, invariant: string): asserts condition {
  if (condition) return;
  const error = new Error(`internal error, please report it: ${invariant}`);
  queueMicrotask(() => {
    throw error;
  });
  throw error;
}
