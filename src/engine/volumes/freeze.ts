/**
 * Makes the arrays hold their volumes as of one instant, and keeps them so while hosts go on into the buffer:
 *
 *   drain, and slow hosts down until little is dirty → pause their changes → drain the rest → freeze → let them go on
 */
import type { Cancellation } from '../../base/cancellation.js';
import { type Clock, sleep } from '../../base/clock.js';
import { HibachiError } from '../../base/errors.js';
import { allDone } from '../../base/steps.js';
import type { Store } from '../../store/store.js';
import type { Service } from './service.js';
import type { Volume } from './volume.js';

const STEP_MS = 100;
/** Hosts are paused once no more pages than this are dirty. At a seek each, a disk takes them in under a second. */
const REMAINDER_PAGES = 64;
/** The buffer has overflowed once a write has waited this many steps while no room came. */
const OVERFLOW_STEPS = 5;

export interface FreezeReport {
  /** How long hosts' writes waited for the instant. */
  readonly pausedMs: number;
}

export interface FreezeParts {
  readonly store: Pick<Store, 'reclaim' | 'health'>;
  readonly clock: Clock;
  /** Drains the volumes, or rejects. */
  readonly drain: () => Promise<void>;
  /** Settles as `work` does, or fails once the array's time is up. */
  readonly inTime: (volume: Volume, work: Promise<void>) => Promise<void>;
  readonly cancellation: Cancellation;
}

type Served = Volume & { readonly service: Service };

/**
 * Hosts that write faster than the array would never let a drain end, so they get half of the room that it frees. They
 * get it as each run is written: at a batch's end, they would have waited for seconds. Calling the result ends this.
 */
function halveHostsPace(volume: Served): () => void {
  const { writeBack } = volume.service;
  const start = 2 * volume.pages.dirtyPages + writeBack.writtenPages;
  const moveCeiling = (): void => {
    const leftPages = Math.floor((start - writeBack.writtenPages + writeBack.unflushedPages) / 2);
    volume.limitDirty(REMAINDER_PAGES + Math.max(0, leftPages));
  };
  moveCeiling();
  return writeBack.watch(moveCeiling);
}

export class Freeze {
  /** Why it cannot go on. */
  private interruption: string | undefined;

  constructor(
    readonly volumes: readonly Served[],
    private readonly parts: FreezeParts,
  ) {}

  /** Keeps the arrays still until it is cancelled, and resolves only if they were so all along. */
  async run(onFrozen: (report: FreezeReport) => void): Promise<FreezeReport> {
    try {
      await this.shrinkDirtyData();
      const report = { pausedMs: await this.takeInstant() };
      onFrozen(report);
      await this.keepStill();
      return report;
    } finally {
      this.thaw();
    }
  }

  /** The arrays may change as soon as this returns. */
  interrupt(reason: string): void {
    this.interruption ??= reason;
    this.thaw();
  }

  private async shrinkDirtyData(): Promise<void> {
    const stops = this.volumes.map(halveHostsPace);
    try {
      do {
        this.checkUninterrupted();
        await this.parts.drain();
      } while (this.volumes.some(({ pages }) => pages.dirtyPages > REMAINDER_PAGES));
    } finally {
      for (const stop of stops) stop();
    }
  }

  /** Resolves to the length of the pause. */
  private async takeInstant(): Promise<number> {
    const { clock, drain, inTime } = this.parts;
    const startMs = clock.nowMs();
    const pauses = this.volumes.map((volume) => ({ volume, pause: volume.service.device.pause() }));
    try {
      for (const volume of this.volumes) volume.limitDirty(Infinity);
      await allDone(pauses.map(({ volume, pause }) => pause.granted && inTime(volume, pause.granted)));
      await drain();
      await allDone(this.volumes.map((volume) => inTime(volume, volume.service.array.settle())));
      this.checkUninterrupted();
      for (const { service } of this.volumes) service.setFrozen(true);
    } finally {
      for (const { pause } of pauses) pause.release();
    }
    return clock.nowMs() - startMs;
  }

  private async keepStill(): Promise<void> {
    const { clock, store, cancellation } = this.parts;
    const waits = this.volumes.map(() => ({ steps: 0, dirtyPages: 0 }));
    for (;;) {
      this.volumes.forEach(({ name, pages, service }, index) => {
        const wait = waits[index];
        const getsNoRoom = pages.isBlocked && pages.dirtyPages === wait.dirtyPages && !store.reclaim();
        [wait.steps, wait.dirtyPages] = [getsNoRoom ? wait.steps + 1 : 0, pages.dirtyPages];
        if (wait.steps >= OVERFLOW_STEPS) this.interrupt(`hosts have filled the write buffer of volume ${name}`);
        if (service.array.gone) this.interrupt(service.array.gone.message);
      });
      if (store.health.failure) this.interrupt(store.health.failure.message);
      this.checkUninterrupted();
      if (cancellation.cancelled) return;
      await sleep(clock, STEP_MS);
    }
  }

  private checkUninterrupted(): void {
    if (this.interruption) throw new HibachiError(`the freeze has ended early: ${this.interruption}`);
  }

  private thaw(): void {
    for (const volume of this.volumes) {
      volume.limitDirty(Infinity);
      volume.service.setFrozen(false);
    }
  }
}
