/** What the engine does by the clock. Every step is short, and none waits for a device. */
import { sleep } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { type Cache, PAGES_PER_TURN } from './memory/placement.js';
import type { Service } from './volumes/service.js';
import type { SettingsStack } from './settings-stack.js';
import { NO_SLOT, SlotState } from '../store/space/slot-table.js';
import type { VolumeSet } from './volumes/volume-set.js';
import { isOverBudget } from '../store/format/wear.js';

const TICK_MS = 100;
/** Bounds what a power cut takes of unflushed writes, and the data that recovery has to read. */
const COMMIT_EVERY_TICKS = 20;
/** Queued pages and the end of a stream wait this long for a batch to fill. */
const LINGER_TICKS = 30;
const LOOK_AT_BACKINGS_EVERY_TICKS = 10;
/** Small, so that a host that wakes finds the array free at once. */
const IDLE_STEP_PAGES = 256;

interface Watch {
  agedAtMs: number;
  /** Old pages are being released, a turn at a time. */
  expiring: boolean;
  lingeringTicks: number;
  streamHead: number;
  refreshing: boolean;
}

export class Housekeeping {
  private ticks = 0;
  private stopTimer: (() => void) | undefined;
  private requests = 0;
  /** Counted in ticks, not read off the clock: a process that was stopped has not seen its hosts be quiet. */
  private quietTicks = 0;
  private cleaningWhileIdle = false;
  private readonly watches = new WeakMap<Service, Watch>();

  constructor(
    private readonly cache: Cache,
    private readonly volumes: VolumeSet,
    private readonly settings: SettingsStack,
    private readonly log: Log,
  ) {}

  start(): void {
    this.stopTimer = this.cache.clock.after(TICK_MS, () => {
      this.start();
      this.tick();
    });
  }

  stop(): void {
    this.stopTimer?.();
    this.stopTimer = undefined;
  }

  private tick(): void {
    const { cache, volumes } = this;
    const { committer, media, pool } = cache.buffer;
    this.ticks++;
    this.quietTicks++;
    if (this.ticks % COMMIT_EVERY_TICKS === 0 && committer.hasWork) committer.start();
    cache.policy.holdAdmissions(isOverBudget(media, this.settings.current.dwpd));
    for (const service of volumes.services.values()) this.tend(service);
    this.withholdStuckPages();
    cache.tendStore();
    this.stayUnderMaxDirty();
    if (this.isIdle() && !this.cleaningWhileIdle) void this.cleanWhileIdle();
    if (this.ticks % LOOK_AT_BACKINGS_EVERY_TICKS === 0) {
      for (const volume of volumes.all) void volumes.reopen(volume);
    }
    pool.noteShortage();
  }

  private tend(service: Service): void {
    const { cache } = this;
    const { volume, writeBack } = service;
    const { dirty, settings } = volume;
    const watch = this.watchOf(service);
    volume.account.stuck = volume.problem !== undefined || writeBack.isStalled;

    if (settings.mode !== 'write-back' || cache.buffer.media.driver.failure) {
      if (cache.releaseOldest(volume, 2 * PAGES_PER_TURN) > 0) writeBack.hurry();
    }

    // A page turns old within a third of the limit and is released within two, which leaves one for the array.
    const maxAgeMs = settings['max-dirty-age'];
    if (maxAgeMs !== undefined && (watch.expiring || cache.clock.nowMs() - watch.agedAtMs >= maxAgeMs / 3)) {
      watch.expiring = cache.release(volume, dirty.old, 2 * PAGES_PER_TURN) === 2 * PAGES_PER_TURN;
      if (!watch.expiring) {
        cache.release(volume, dirty.stream, 2 * PAGES_PER_TURN);
        dirty.age();
        watch.agedAtMs = cache.clock.nowMs();
      }
      writeBack.hurry();
    }

    // A stream that still moves starts a new stripe, and so a new list, every so often.
    const streamHead = dirty.first(dirty.stream);
    const streamRests = streamHead !== NO_SLOT && streamHead === watch.streamHead;
    const waits = streamRests || (!writeBack.busy && dirty.count(SlotState.Queued) > 0);
    watch.streamHead = streamHead;
    watch.lingeringTicks = waits ? watch.lingeringTicks + 1 : 0;
    if (watch.lingeringTicks >= LINGER_TICKS) {
      watch.lingeringTicks = 0;
      if (streamRests) cache.release(volume, dirty.stream, 2 * PAGES_PER_TURN);
      writeBack.hurry();
    }

    if (this.ticks % LOOK_AT_BACKINGS_EVERY_TICKS === 0 && !watch.refreshing) {
      watch.refreshing = true;
      void this.volumes
        .refresh(service)
        .catch((error) => this.log.debug({ volume: volume.name }, `cannot read the size: ${messageOf(error)}`))
        .finally(() => (watch.refreshing = false));
    }
  }

  private watchOf(service: Service): Watch {
    // Pages from before the start have an unknown age, so the first look releases them.
    const watch = this.watches.get(service) ?? {
      agedAtMs: -Infinity,
      expiring: false,
      lingeringTicks: 0,
      streamHead: NO_SLOT,
      refreshing: false,
    };
    this.watches.set(service, watch);
    return watch;
  }

  private withholdStuckPages(): void {
    let pages = 0;
    for (const volume of this.volumes.all) {
      const { dirty, account } = volume;
      if (!this.volumes.services.has(volume)) pages += dirty.total;
      else if (account.stuck) pages += dirty.total - dirty.count(SlotState.Held);
      else pages += dirty.count(SlotState.Damaged);
    }
    this.cache.withhold(pages);
  }

  /** The pool holds writes back at the limit itself. Cleaning starts earlier, so that they seldom reach it. */
  private stayUnderMaxDirty(): void {
    const services = [...this.volumes.services.values()];
    const held = services.reduce((sum, { volume }) => sum + volume.dirty.count(SlotState.Held), 0);
    const excess = held - Math.floor(0.75 * this.cache.buffer.pool.dirtyLimit);
    if (excess <= 0) return;
    this.cache.cleanNext(Math.min(excess, 2 * PAGES_PER_TURN));
    for (const { writeBack } of services) writeBack.hurry();
  }

  private isIdle(): boolean {
    const { requests } = this.cache;
    if (requests !== this.requests) [this.requests, this.quietTicks] = [requests, 0];
    const limitMs = this.settings.current['idle-flush'] ?? Infinity;
    return this.stopTimer !== undefined && this.quietTicks * TICK_MS >= limitMs;
  }

  private async cleanWhileIdle(): Promise<void> {
    const { cache } = this;
    this.cleaningWhileIdle = true;
    while (this.isIdle()) {
      const healthy = [...this.volumes.services.values()].filter(({ volume }) => !volume.account.stuck);
      const holding = healthy.filter(({ volume }) => volume.dirty.count(SlotState.Held) > 0);
      if (holding.length === 0) break;
      if (!cache.cleanNext(IDLE_STEP_PAGES)) cache.releaseOldest(holding[0].volume, IDLE_STEP_PAGES);
      await Promise.all([sleep(cache.clock, 0), ...healthy.map(({ writeBack }) => writeBack.finishQueued())]);
    }
    this.cleaningWhileIdle = false;
  }
}
