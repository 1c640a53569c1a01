import { PAGE_BYTES } from '../../src/block/page.js';
import type { Policy } from '../../src/policy/contract/policy.js';

const MAX_POINTS = 256;

export interface TimelinePoint {
  readonly pageAccesses: number;
  readonly dirtyBytes: number;
  /** The paper's Ĉ, where the policy has one. */
  readonly desiredCleanBytes: number | null;
  /** As the gate saw it: 0.1 is 10%. Null before the first lookup. */
  readonly obp: number | null;
}

/** Evenly spaced looks at a policy, however long the trace: when it is full, every other point goes. */
export class Timeline {
  private points: TimelinePoint[] = [];
  private interval = 1;
  /** The count of page accesses at which `sample` wants to be called next. */
  dueAt = 1;

  constructor(private readonly policy: Policy) {}

  sample(pageAccesses: number): void {
    if (this.points.length === MAX_POINTS) {
      this.points = this.points.filter((_, index) => index % 2 === 0);
      this.interval = Math.ceil(pageAccesses / this.points.length);
    }
    const { dirtyPages, desiredCleanPages, obp } = this.policy.gauges();
    this.points.push({
      pageAccesses,
      dirtyBytes: dirtyPages * PAGE_BYTES,
      desiredCleanBytes: desiredCleanPages === undefined ? null : desiredCleanPages * PAGE_BYTES,
      obp: this.policy.counters.nvramLookups > 0 && Number.isFinite(obp) ? obp : null,
    });
    this.dueAt = pageAccesses + this.interval;
  }

  finish(pageAccesses: number): TimelinePoint[] {
    if (this.points.at(-1)?.pageAccesses !== pageAccesses) this.sample(pageAccesses);
    return this.points;
  }
}
