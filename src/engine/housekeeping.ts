/** What the engine does unasked: by the clock, and when writes wait for room. Every step is short, and none waits. */
import { type Clock, sleep } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { ignore } from '../base/steps.js';
import { PAGES_PER_TURN } from '../block/page.js';
import type { Store } from '../store/store.js';
import type { Placement } from './memory/placement.js';
import { MODES } from './requests/writer.js';
import type { EngineSettings } from './settings.js';
import type { Service } from './volumes/service.js';
import { DAY_MS } from './volumes/settings.js';
import { shareBuffer } from './volumes/shares.js';
import type { VolumeSet } from './volumes/volume-set.js';
import type { Volume } from './volumes/volume.js';
import { WarmListKeeper } from './volumes/warm-list.js';

const TICK_MS = 100;
/** Bounds what a power cut takes of unflushed writes, and the data that recovery has to read. */
const COMMIT_EVERY_TICKS = 20;
/** Queued pages wait this long for a batch to fill. */
const LINGER_TICKS = 30;
const PROBE_EVERY_TICKS = 10;
/** While anything is written, the generation rises this often. */
const CHECKPOINT_TICKS = 30;
const GATHER_EVERY_TICKS = 50;
/** A volume that is missing for this long gives its clean pages' room to the others. */
const MISSING_TICKS = 600;
/** The scrub reads about a MiB at each step. */
const SCRUB_PAUSES_MS = { first: 60_000, step: 1000, pass: DAY_MS };
/** Small, so that a host that wakes finds the array free at once. */
const IDLE_STEP_PAGES = 256;
/** Writes wait at `max-dirty` itself. Cleaning starts at this share of it, so that they seldom reach it. */
const CLEAN_FROM_SHARE = 0.75;
const RELEASE_PER_TICK = 2 * PAGES_PER_TURN;

type Job = 'probe' | 'gather' | 'clean' | 'record' | 'stamp' | 'drop' | 'list' | 'scrub';

/** What is remembered of a volume from tick to tick. Ticks are counted: a process that was stopped has seen nothing. */
class Watch {
  /** Pages from before the start have an unknown age, so the first look releases them. */
  agedAtMs = -Infinity;
  /** Aged pages are being released, a turn at a time. */
  expiring = false;
  lingeringTicks = 0;
  holdingTicks = 0;
  lastCheckpointTick = -Infinity;
  readonly running = new Set<Job>();
}

export interface HousekeepingOptions {
  readonly store: Store;
  readonly placement: Placement;
  readonly volumes: VolumeSet;
  readonly settings: () => EngineSettings;
  readonly clock: Clock;
  readonly log: Log;
  /** Overrides every pause of the scrub. */
  readonly scrubPauseMs?: number;
}

export class Housekeeping {
  private ticks = 0;
  private stopTimer: (() => void) | undefined;
  private stopped = false;
  private reclaimPlanned = false;
  private readonly watches = new WeakMap<Service, Watch>();
  /** For the jobs that belong to no served volume. */
  private readonly cacheWatch = new Watch();
  private readonly warmLists: WarmListKeeper;
  private scrubAtMs: number;

  constructor(private readonly options: HousekeepingOptions) {
    const { placement, store, clock, scrubPauseMs } = options;
    this.warmLists = new WarmListKeeper(placement, store.catalog, clock);
    this.scrubAtMs = clock.nowMs() + (scrubPauseMs ?? SCRUB_PAUSES_MS.first);
  }

  start(): void {
    this.stopTimer = this.options.clock.after(TICK_MS, () => {
      this.start();
      this.tick();
    });
  }

  stop(): void {
    this.stopped = true;
    this.stopTimer?.();
  }

  /** Later, since a shortage can be noticed in the middle of a policy's call. */
  reclaimSoon(): void {
    if (this.reclaimPlanned || this.options.store.waitingWrites === 0) return;
    this.reclaimPlanned = true;
    queueMicrotask(() => {
      this.reclaimPlanned = false;
      if (!this.stopped) this.reclaim();
    });
  }

  /** Keeps clean pages out of a cache device that is past its budget of wear. */
  applyWearBudget(): void {
    const { store, placement, settings } = this.options;
    const { dwpd } = settings();
    placement.policy.holdAdmissions(dwpd !== undefined && store.usage().driveWritesPerDay > dwpd);
  }

  /**
   * Finds room for writes that wait. Usually the policy has let pages go, and write-back and a commit only need
   * starting. When it has not (a volume at `max-dirty`, or behind another's stuck pages) this takes pages by force.
   */
  private reclaim(): void {
    const { store, placement, volumes } = this.options;
    const { batchPages, reservePages } = store.budget;
    const served = volumes.served();
    for (const { service } of served) service.writeBack.wake();
    if (store.reclaim()) return;
    for (const volume of served) {
      if (!volume.pages.isBlocked || volume.service.writeBack.busy) continue;
      // Other volumes' pages cannot help one that is at its own limit.
      if (volume.pages.dirtyPages >= volume.pages.maxDirtyPages) {
        if (!volume.pages.stuck) placement.releaseOldest(volume.pages, batchPages);
        continue;
      }
      const donor = [volume, ...served].find(({ pages }) => pages.heldPages > 0 && !pages.stuck);
      if (donor) placement.releaseOldest(donor.pages, batchPages);
      if (donor !== volume) void store.shedClean(batchPages);
      // Pages that cannot be written may fill all other room, and mere copies must not keep a sound volume waiting.
      if (!donor && !volume.pages.stuck && store.freePages <= reservePages) placement.segments?.giveRoomBack();
    }
  }

  private tick(): void {
    const { store, placement, volumes } = this.options;
    this.ticks++;
    if (this.ticks % COMMIT_EVERY_TICKS === 0) store.commitSoon();
    this.applyWearBudget();
    for (const volume of volumes.served()) {
      const { service } = volume;
      const watch = this.watches.get(service) ?? new Watch();
      this.watches.set(service, watch);
      volume.pages.stuck = service.isStuck;
      this.releaseDuePages(volume, service, watch);
      this.watchArray(volume, service, watch);
      service.pace.idleness.advance(TICK_MS);
      watch.holdingTicks = volume.pages.heldPages > 0 ? watch.holdingTicks + 1 : 0;
      if (this.isIdle(volume)) this.once(watch, 'clean', volume, () => this.cleanWhileIdle(volume, service, watch));
    }
    const stuckPages = volumes.all.reduce((sum, volume) => sum + stuckPagesOf(volume), 0);
    placement.withhold(Math.max(stuckPages, shareBuffer(volumes.all, store.budget)));
    placement.makeRoomForSegments();
    this.stayUnderMaxDirty();
    if (this.ticks % PROBE_EVERY_TICKS === 0) for (const volume of volumes.all) void volumes.reopen(volume);
    if (!store.health.failure) this.watchCache();
    this.reclaimSoon();
  }

  private watchCache(): void {
    const { volumes, settings, clock } = this.options;
    const { cacheWatch } = this;
    if (clock.nowMs() >= this.scrubAtMs) this.once(cacheWatch, 'scrub', undefined, () => this.scrub());
    if (this.ticks % PROBE_EVERY_TICKS !== 0) return;
    if (settings()['warm-restart'] === 'on') {
      this.once(cacheWatch, 'list', undefined, () => this.warmLists.look(volumes.served()));
    }
    const missing = volumes.all.find(({ service, pages }) => !service && pages.cleanPages > 0);
    if (missing && this.ticks >= MISSING_TICKS) this.once(cacheWatch, 'drop', missing, () => missing.pages.dropClean());
  }

  private async scrub(): Promise<void> {
    const { store, clock, log, scrubPauseMs } = this.options;
    const { finished, mended } = await store.scrub();
    for (const fault of mended) log.warn({}, `on the cache device, ${fault}; that is mended, and no data was lost`);
    this.scrubAtMs = clock.nowMs() + (scrubPauseMs ?? SCRUB_PAUSES_MS[finished ? 'pass' : 'step']);
  }

  private releaseDuePages({ pages, settings, ownLimitPages }: Volume, { writeBack }: Service, watch: Watch): void {
    const { store, placement, clock } = this.options;
    const mayHold = MODES[settings.mode].buffersWrites && !store.health.failure;
    const excess = pages.heldPages - (mayHold ? Math.floor(CLEAN_FROM_SHARE * ownLimitPages) : 0);
    // The limit of the whole cache is every volume's too, and is better kept by the policy's choice of pages.
    const isOwnLimit = !mayHold || ownLimitPages < store.maxDirtyPages;
    if (excess > 0 && isOwnLimit) {
      placement.releaseOldest(pages, Math.min(excess, RELEASE_PER_TICK));
      writeBack.writeQueued();
    }

    // A page is aged within a third of the limit and released within two, which leaves one for the array.
    const maxAgeMs = settings['max-dirty-age'];
    if (maxAgeMs !== undefined && (watch.expiring || clock.nowMs() - watch.agedAtMs >= maxAgeMs / 3)) {
      watch.expiring = placement.releaseOldest(pages, RELEASE_PER_TICK, true) === RELEASE_PER_TICK;
      if (!watch.expiring) {
        pages.age();
        watch.agedAtMs = clock.nowMs();
      }
      writeBack.writeQueued();
    }

    // Zeroes from before the start have nobody else to wake it.
    if (pages.zeroPages > 0) writeBack.wake();
    watch.lingeringTicks = !writeBack.busy && pages.queuedPages > 0 ? watch.lingeringTicks + 1 : 0;
    if (watch.lingeringTicks >= LINGER_TICKS) writeBack.writeQueued();
  }

  private watchArray(volume: Volume, service: Service, watch: Watch): void {
    const { volumes, store } = this.options;
    if (this.ticks % PROBE_EVERY_TICKS === 0) this.once(watch, 'probe', volume, () => volumes.probe(volume, service));
    if (store.health.failure || service.hidden || service.array.gone) return;
    if (this.ticks % GATHER_EVERY_TICKS === 0 && !volume.pages.stuck) {
      this.once(watch, 'gather', volume, () => volumes.gatherWitnesses(volume, service, false));
      this.once(watch, 'stamp', volume, () => service.array.takeStamp(false));
    }
    // Just ahead of a commit, which then covers the records.
    if ((this.ticks + 2) % COMMIT_EVERY_TICKS === 0 && volume.pages.hasUnrecordedClean) {
      this.once(watch, 'record', volume, () => service.recordClean());
    }
    if (this.ticks - watch.lastCheckpointTick >= CHECKPOINT_TICKS && volume.ownership.checkpoint()) {
      watch.lastCheckpointTick = this.ticks;
    }
  }

  private stayUnderMaxDirty(): void {
    const { store, placement, volumes } = this.options;
    const served = volumes.served();
    const held = served.reduce((sum, { pages }) => sum + pages.heldPages, 0);
    const excess = held - Math.floor(CLEAN_FROM_SHARE * store.maxDirtyPages);
    if (excess <= 0) return;
    placement.cleanNext(Math.min(excess, RELEASE_PER_TICK));
    for (const { service } of served) service.writeBack.writeQueued();
  }

  /** Its array has had time to spare for `idle-flush`, and it has had dirty pages for as long. */
  private isIdle({ service, pages }: Volume): boolean {
    const watch = service && this.watches.get(service);
    if (!watch || this.stopped || service.hidden || pages.stuck || pages.heldPages === 0) return false;
    const idleMs = Math.min(service.pace.idleness.idleMs, watch.holdingTicks * TICK_MS);
    return idleMs >= (this.options.settings()['idle-flush'] ?? Infinity);
  }

  private async cleanWhileIdle(volume: Volume, { writeBack }: Service, watch: Watch): Promise<void> {
    const { placement, volumes, clock } = this.options;
    while (this.isIdle(volume)) {
      // The policy knows the best order, but may pick any volume's pages.
      const isAlone = volumes.served().every((other) => other === volume || other.pages.heldPages === 0);
      if (!isAlone || !placement.cleanNext(IDLE_STEP_PAGES)) placement.releaseOldest(volume.pages, IDLE_STEP_PAGES);
      // A page that is written before the next tick must wait its own time too.
      if (volume.pages.heldPages === 0) watch.holdingTicks = 0;
      await Promise.all([sleep(clock, 0), writeBack.finishQueued()]);
    }
  }

  /** Starts a job, unless the last one of its kind is still running. */
  private once(watch: Watch, job: Job, volume: Volume | undefined, work: () => Promise<void>): void {
    if (watch.running.has(job)) return;
    watch.running.add(job);
    work()
      .catch((error) => this.options.log.debug({ volume: volume?.name, job }, messageOf(error)))
      .then(() => watch.running.delete(job), ignore);
  }
}

/** Pages that take room in the store, and that the policy cannot get rid of. */
function stuckPagesOf({ service, pages }: Volume): number {
  if (!service) return pages.dirtyPages + pages.cleanPages;
  return pages.stuck ? pages.dirtyPages - pages.heldPages : pages.damagedPages;
}
