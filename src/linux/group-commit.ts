import type { Completion } from '../base/steps.js';

/**
 * Shares one flush of a device among all who wait. Flushes never overlap: of two on one descriptor, the kernel may
 * report a lost write to just one.
 */
export class GroupCommit {
  /** Set this when a write completes. An earlier process may have left writes, so it starts out true. */
  changed = true;
  private running: Promise<void> | undefined;
  private next: Promise<void> | undefined;
  private failed: Promise<void> | undefined;

  /**
   * With `failForGood`, one failure fails every later commit: the kernel forgets the writes that it could not make,
   * so a later success would say nothing about them.
   */
  constructor(
    private readonly flush: () => Promise<void>,
    private readonly options: { readonly failForGood: boolean },
  ) {}

  commit(): Completion {
    if (this.failed || this.next || !this.changed) return this.failed ?? this.next ?? this.running;
    const start = (): Promise<void> => this.start();
    return (this.next = (this.running ?? Promise.resolve()).then(start, start));
  }

  private start(): Promise<void> {
    this.next = undefined;
    if (this.failed) return this.failed;
    this.changed = false;
    const running: Promise<void> = this.flush().then(
      () => void (this.running = undefined),
      (error: unknown) => {
        this.running = undefined;
        this.changed = true;
        if (this.options.failForGood) this.failed = running;
        throw error;
      },
    );
    return (this.running = running);
  }
}
