/** A host that writes or misses less often than this leaves its array nearly all of its time. */
const LIGHT_REQUESTS_PER_SECOND = 2;
/** A few requests in a row are no load yet. */
const BURST_REQUESTS = 8;

/**
 * Tells how long one array has had time to spare. Read hits never count, since they leave the array alone. Writes do,
 * even those that the cache absorbs: cleaning beside a busy writer would write the same pages again and again.
 */
export class Idleness {
  idleMs = 0;
  private backlog = 0;

  /** A host wrote, or its read reached the array. */
  noteWork(): void {
    if (++this.backlog <= BURST_REQUESTS) return;
    this.backlog = BURST_REQUESTS;
    this.idleMs = 0;
  }

  /** The caller keeps the time. */
  advance(elapsedMs: number): void {
    this.idleMs += elapsedMs;
    this.backlog = Math.max(0, this.backlog - (elapsedMs / 1000) * LIGHT_REQUESTS_PER_SECOND);
  }
}
