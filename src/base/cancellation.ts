/** Withdraws waiting requests. It costs far less than an `AbortController`, so each command can have its own. */
export class Cancellation {
  cancelled = false;
  private listeners: Set<() => void> | undefined;

  cancel(): void {
    if (this.cancelled) return;
    this.cancelled = true;
    for (const listener of this.listeners ?? []) listener();
    this.listeners = undefined;
  }

  /** Returns the function that stops listening. Check `cancelled` first: a past cancellation calls nobody. */
  onCancel(listener: () => void): () => void {
    (this.listeners ??= new Set()).add(listener);
    return () => this.listeners?.delete(listener);
  }
}
