/**
 * The engine moves bytes between hosts, DRAM, the store and the arrays, as the policy decides. This file builds its
 * parts, and carries out what an operator asks.
 *
 *                        host
 *                          │
 *     requests/      VolumeDevice             checks a request, and orders those that overlap
 *                    │          │
 *                 Reader      Writer          the mode and the planner's intent choose the way
 *                 │    │      │    │
 *     memory/     │    Placement   │          the policy, and clean pages in DRAM
 *                 │        │       │
 *                 │      Store ────┼───┐      dirty pages, and clean ones that DRAM has no room for
 *                 │                │   │
 *              Fetcher    DirectWriter WriteBack, at its Pace
 *                 │                │   │
 *     array/      └─── ArrayPort ──┴───┘      the only way to an array
 *                          │
 *     ownership/       Ownership              witnesses and the host's claim: is it still our array?
 *
 * **The store is the authority on what an array lacks.** The policy only says what to keep and what to write back, so no
 * mistake of a policy can lose data, and it can be replaced while hosts are served.
 *
 * **Each volume has its own parts,** apart from `Placement` and the store, and its own share of the store's reserve. So
 * an array that hangs holds up its own volume alone, and only for the time limit.
 *
 * **A call that need not wait does not.** A hit in memory, and a write to a mapped device, complete inline.
 *
 * `volumes/` builds a volume's parts once its backing is accepted, and `housekeeping.ts` does what goes by the clock.
 */
import type { Cancellation } from '../base/cancellation.js';
import { type Clock, SYSTEM_CLOCK } from '../base/clock.js';
import { BlockError, HibachiError, messageOf, UsageError } from '../base/errors.js';
import { type Log, SILENT_LOG } from '../base/log.js';
import { RangeLock } from '../base/range-lock.js';
import type { SettingTexts } from '../base/setting.js';
import { allDone, ignore, withinTime } from '../base/steps.js';
import { formatSize } from '../base/units.js';
import type { Backing } from '../block/backing.js';
import type { ExportTable } from '../block/export.js';
import type { HostClaims } from '../block/host-claim.js';
import { PAGE_BYTES, pageOf, volumeIndexOf } from '../block/page.js';
import { Scratch } from '../linux/scratch.js';
import { findPolicy } from '../policy/registry.js';
import type { NvramDriver } from '../store/devices.js';
import { type RecoveredStore, recoverStore, type Store } from '../store/store.js';
import { Housekeeping } from './housekeeping.js';
import type { AttachOptions, CheckReport, DetachOptions, DrainReport, EngineStatus, Management } from './management.js';
import { Placement } from './memory/placement.js';
import { ConflictError, type Trust } from './ownership/verdict.js';
import { MODES } from './requests/writer.js';
import { checkSetting, settingsInForce, SettingsStack } from './settings.js';
import { engineStatus } from './status.js';
import { refuseReplaced } from './succession.js';
import { Drain } from './volumes/drain.js';
import { Freeze, type FreezeReport } from './volumes/freeze.js';
import type { Service } from './volumes/service.js';
import { SERVICE_TUNING, type Tuning } from './volumes/settings.js';
import { type OpenBacking, VolumeSet } from './volumes/volume-set.js';
import type { Volume } from './volumes/volume.js';
import { listCleanPages, listHotPages, NO_LIST, warmUp } from './volumes/warm-list.js';

const MAX_DRAM_BYTES = 2 * 2 ** 40;
const SPARE_BUFFER_BYTES = 64 * 2 ** 20;
export const RUNTIME_BYTES = 96 * 2 ** 20;

export interface EngineOptions {
  /** The engine owns it, and closes it even if it cannot start. */
  readonly driver: NvramDriver;
  readonly openBacking: OpenBacking;
  readonly dramBytes: number;
  /** These override the stored ones. */
  readonly settings?: SettingTexts;
  /** This host's claims on backings. Without them, only witnesses tell whether an array has moved on. */
  readonly claims?: HostClaims;
  /** How claims name this cache to whoever they stop. */
  readonly cachePath?: string;
  /**
   * Who wins a conflict: by the volume's name, or one side for the only volume that is in conflict. It holds for the
   * start, and for a short job's `adopt`.
   */
  readonly trust?: Trust | Readonly<Record<string, Trust>>;
  /** `close` keeps the volumes held, even with nothing dirty. */
  readonly hold?: boolean;
  readonly log?: Log;
  readonly clock?: Clock;
  /** False for a short job: no timed work and no warming, and a volume that was held stays so unless it is drained. */
  readonly background?: boolean;
  /** Called again and again while recovery gets on. */
  readonly onProgress?: (fraction: number) => void;
  /** @internal */
  readonly tuning?: Tuning;
  /** @internal Starts although some records are beyond reading. */
  readonly salvage?: boolean;
}

export class Engine implements Management {
  private readonly store: Store;
  private readonly placement: Placement;
  private readonly volumes: VolumeSet;
  private readonly settings: SettingsStack;
  private readonly housekeeping: Housekeeping;
  private readonly log: Log;
  private readonly clock: Clock;
  /** Operators' changes run one at a time. */
  private readonly changes = new RangeLock();
  private readonly freezes = new Set<Freeze>();
  private closing: Promise<void> | undefined;

  /** Recovers the cache and opens its volumes. One whose backing cannot be used is reported as `missing`. */
  static async open(options: EngineOptions): Promise<Engine> {
    const { driver, dramBytes, clock = SYSTEM_CLOCK, salvage, onProgress } = options;
    try {
      if (!(dramBytes >= PAGE_BYTES && dramBytes <= MAX_DRAM_BYTES)) {
        throw new UsageError(`the DRAM size must be from 4 KiB to ${formatSize(MAX_DRAM_BYTES)}`);
      }
      const scratch = new Scratch(SPARE_BUFFER_BYTES);
      const engine = new Engine(options, await recoverStore(driver, { clock, scratch, salvage, onProgress }), scratch);
      await engine.start();
      return engine;
    } catch (error) {
      await driver.close().catch(ignore);
      throw error;
    }
  }

  /** Pages and bookkeeping, buffers in use and spare, and the runtime. */
  static memoryNeeded(cacheBytes: number, dramBytes: number): number {
    return dramBytes + Math.ceil(((dramBytes + cacheBytes) / PAGE_BYTES) * 80) + 2 * SPARE_BUFFER_BYTES + RUNTIME_BYTES;
  }

  private constructor(
    private readonly options: EngineOptions,
    recovered: RecoveredStore,
    scratch: Scratch,
  ) {
    const { clock = SYSTEM_CLOCK, log = SILENT_LOG, tuning = SERVICE_TUNING, openBacking, claims } = options;
    const { catalog } = recovered;
    refuseReplaced(catalog);
    const settings = new SettingsStack(catalog, options.settings ?? {}, log);
    const timeoutMs = (): number => settings.current['write-timeout'];
    const byIndex: Volume[] = [];

    const store = recovered.start({
      shortOfRoom: () => housekeeping.reclaimSoon(),
      becameClean: (key) => placement.keepClean(key),
      roomTimeoutMs: timeoutMs,
      noRoomError: ({ index }) => byIndex[index].noRoomError(),
      damaged(key) {
        const place = { volume: byIndex[volumeIndexOf(key)].name, offsetBytes: pageOf(key) * PAGE_BYTES };
        log.error({ ...place, lengthBytes: PAGE_BYTES }, 'a dirty page is damaged on the cache device');
      },
      failed({ message }) {
        log.error({}, `${message}. Writes and flushes fail from now on, and what can be read is being drained`);
        for (const { ownership } of volumes.served()) void ownership.claimCacheFailure();
      },
    });
    const placement: Placement = new Placement(
      {
        store,
        scratch,
        clock,
        dramPages: Math.floor(options.dramBytes / PAGE_BYTES),
        traitsOf: (index) => byIndex[index]?.traits,
        queue(key) {
          const volume = byIndex[volumeIndexOf(key)];
          if (volume?.pages.queue(key)) volume.service?.writeBack.wake();
        },
        streamUnitBytes: tuning.streamUnitBytes,
        segmentPages: tuning.segmentPages,
      },
      settingsInForce(settings.texts()),
    );
    const volumes: VolumeSet = new VolumeSet({
      store,
      placement,
      scratch,
      clock,
      log,
      tuning,
      timeoutMs,
      byIndex,
      openBacking,
      ownership: {
        catalog,
        cacheHealth: store.health,
        claims,
        cachePath: options.cachePath ?? 'a cache',
        edgeBytes: tuning.edgeBytes,
        log,
      },
      settingsOf: (record) => settings.forVolume(record),
      onRest: () => housekeeping.reclaimSoon(),
    });
    const housekeeping = new Housekeeping({
      store,
      placement,
      volumes,
      settings: () => settings.current,
      clock,
      log,
      scrubPauseMs: tuning.scrubPauseMs,
    });
    [this.store, this.placement, this.volumes, this.housekeeping] = [store, placement, volumes, housekeeping];
    [this.settings, this.log, this.clock] = [settings, log, clock];
  }

  get exports(): ExportTable {
    return this.volumes;
  }

  status(): EngineStatus {
    return engineStatus(this.store, this.placement, this.volumes.all, settingsInForce(this.settings.texts()));
  }

  async attach(backing: Backing, options: AttachOptions): Promise<void> {
    await this.exclusively(() => this.volumes.attach(backing, options));
  }

  async adopt(name: string, backing: Backing, { takeOver }: Pick<AttachOptions, 'takeOver'> = {}): Promise<void> {
    // A server's choice was about the backings that it found at its start, which may be months ago.
    const given = this.options.background === false ? this.options.trust : undefined;
    const trust = typeof given === 'string' ? given : this.trustNamed(name, given);
    await this.exclusively(() => this.volumes.adopt(name, backing, { trust, takeOver }));
  }

  async detach(name: string, { discardDirty, cancellation }: DetachOptions = {}): Promise<void> {
    const detach = async (): Promise<void> => {
      const volume = this.volumes.named(name);
      this.refuseFrozen([volume]);
      const advice = 'Mend the cause and try again, or give the data up with --discard-dirty';
      const drain = (): Promise<void> =>
        this.drainOrRefuse([volume], `volume ${name} stays attached`, advice, cancellation);
      // The first drain runs while hosts are served, so that a refusal disturbs nobody.
      if (!discardDirty) await drain();
      // Looked up only now: a missing volume may have come back during that drain.
      const { service } = volume;
      if (!discardDirty && service) {
        this.volumes.hide(service, true);
        try {
          await this.quiesce(volume, service);
          await drain();
          // A write that timed out may still land, on an array that is then someone else's.
          await this.inTime(service.array.quiesce(), () => {
            return new HibachiError(`volume ${name} stays attached: its array has not answered a write. ${advice}`);
          });
        } catch (error) {
          this.volumes.hide(service, false);
          throw error;
        }
      }
      await this.volumes.remove(volume);
    };
    await this.exclusively(detach, cancellation);
  }

  async drain(name?: string, cancellation?: Cancellation): Promise<DrainReport> {
    const volumes = this.volumes.chosen(name);
    this.refuseFrozen(volumes);
    return this.drainVolumes(volumes, cancellation);
  }

  async freeze(
    name: string | undefined,
    cancellation: Cancellation,
    onFrozen: (report: FreezeReport) => void,
  ): Promise<FreezeReport> {
    const { store, clock } = this;
    const begin = async (): Promise<Freeze> => {
      const volumes = this.volumes.chosen(name);
      this.refuseFrozen(volumes);
      const missing = volumes.find(({ service }) => !service);
      if (missing) throw new HibachiError(missing.explain(`volume ${missing.name} cannot be frozen`).message);
      const freeze = new Freeze(
        this.volumes.served().filter((volume) => volumes.includes(volume)),
        {
          store,
          clock,
          cancellation,
          drain: () => this.drainOrRefuse(volumes, 'nothing was frozen', 'Mend the cause first', cancellation),
          inTime: (volume, work) => this.inTime(work, () => volume.explain('nothing was frozen')),
        },
      );
      this.freezes.add(freeze);
      return freeze;
    };
    const freeze = await this.exclusively(begin, cancellation);
    return freeze.run(onFrozen).finally(() => this.freezes.delete(freeze));
  }

  interruptFreezes(): void {
    for (const freeze of this.freezes) freeze.interrupt('the server is stopping');
    this.freezes.clear();
  }

  async verify(): Promise<CheckReport> {
    const { pagesChecked, lost, mended = [] } = await this.store.verify();
    const problems = (inConflict: boolean): CheckReport['conflicts'] =>
      this.volumes.all.flatMap(({ name, refusal }) =>
        refusal && refusal instanceof ConflictError === inConflict ? { volume: name, problem: refusal.message } : [],
      );
    const [conflicts, unexamined] = [problems(true), problems(false)];
    const healthy = lost.length === 0 && conflicts.length === 0;
    return {
      ...this.status(),
      damagedHeaders: 0,
      healthy,
      pagesChecked,
      lost,
      mendable: mended,
      conflicts,
      unexamined,
    };
  }

  async resize(sizeBytes?: number): Promise<void> {
    await this.exclusively(async () => {
      const { budget } = this.store;
      await this.store.resize(sizeBytes);
      if (this.store.budget === budget) return;
      // A policy allocates for its size when it is created.
      await this.switchPolicy();
      this.applySettings();
    });
  }

  /** @internal Drains, and then gives up what is damaged if all else has left. Close the engine next. */
  async salvage(hasLostPages: boolean): Promise<{ drain: DrainReport; complete: boolean }> {
    // Here a page that cannot be read is as lost as one that reads wrong.
    if (hasLostPages) await this.store.verify(true);
    const drain = await this.drain();
    const complete = drain.kept.length === 0 && drain.cacheProblem === undefined;
    if (complete) await this.store.salvage();
    return { drain, complete };
  }

  async set(key: string, value: string, name?: string): Promise<void> {
    checkSetting(key, value, name !== undefined);
    await this.exclusively(async () => {
      const record = name === undefined ? undefined : this.volumes.named(name).record;
      await this.changeSettings(() => this.settings.change(key, value, record));
      await this.commitSettings();
    });
  }

  /** Changes the settings that were given at the start, all or none, and stores nothing. `undefined` takes one away. */
  async override(changes: Readonly<Record<string, string | undefined>>): Promise<void> {
    for (const [key, value] of Object.entries(changes)) if (value !== undefined) checkSetting(key, value, false);
    await this.exclusively(() => this.changeSettings(() => this.settings.override(changes)));
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async start(): Promise<void> {
    const { volumes } = this;
    const { trust, background = true } = this.options;
    if (typeof trust === 'object') Object.keys(trust).forEach((name) => volumes.named(name));
    this.applySettings();
    const warms = background && this.settings.current['warm-restart'] === 'on';
    const lists = new Map<number, Buffer>();
    for (const { pages, record, isHeld } of warms ? volumes.all : []) {
      // Opening a released volume drops its clean pages, so they are read again.
      lists.set(pages.index, Buffer.concat([record.warmList, isHeld ? NO_LIST : await listCleanPages(pages)]));
    }
    const isUnnamed = typeof trust === 'string';
    const opened = volumes.all.map((volume) => volumes.reopen(volume, this.trustNamed(volume.name, trust), isUnnamed));
    // One array that hangs must not keep the others from being served.
    await this.inTime(Promise.all(opened), () => new Error('late')).catch(ignore);
    const inConflict = isUnnamed ? volumes.all.filter(({ refusal }) => refusal instanceof ConflictError) : [];
    if (isUnnamed && inConflict.length === 1) {
      inConflict[0].refusal = undefined;
      await this.inTime(volumes.reopen(inConflict[0], trust), () => new Error('late')).catch(ignore);
    } else {
      for (const volume of inConflict) volumes.reportRefusal(volume);
    }
    if (!background) return;
    this.housekeeping.start();
    this.warm(lists);
    if (!warms) for (const { record } of volumes.all) record.warmList = NO_LIST;
  }

  private async shutDown(): Promise<void> {
    const served = this.volumes.served();
    this.housekeeping.stop();
    this.volumes.stop();
    this.interruptFreezes();
    const [left] = await Promise.allSettled([this.leaveArrays()]);
    const [closed] = await Promise.allSettled([
      this.store.close(),
      ...served.map(({ service }) => service.array.close()),
    ]);
    for (const outcome of [closed, left]) if (outcome.status === 'rejected') throw outcome.reason;
  }

  private async leaveArrays(): Promise<void> {
    const { store, volumes } = this;
    const { hold, background = true } = this.options;
    const served = volumes.served();
    const flushes = await Promise.allSettled(served.map(({ service }) => volumes.finishChanges(service)));
    await store.settle();
    if (background && this.settings.current['warm-restart'] === 'on') {
      const lists = await listHotPages(this.placement, store.catalog.spareBytes);
      for (const { pages, record } of served) record.warmList = lists.get(pages.index) ?? NO_LIST;
    }
    const leave = (volume: (typeof served)[number], index: number): Promise<void> => {
      const mayRelease = !hold && (background || !volume.heldFromBefore) && flushes[index].status === 'fulfilled';
      return volumes.leave(volume, volume.service, mayRelease);
    };
    await allDone(served.map(leave));
    for (const flush of flushes) if (flush.status === 'rejected') throw flush.reason;
  }

  private refuseFrozen(volumes: readonly Volume[]): void {
    const frozen = [...this.freezes].flatMap((freeze) => freeze.volumes);
    const volume = frozen.find((each) => volumes.includes(each));
    if (volume)
      throw new HibachiError(`"hibachi freeze" is keeping volume ${volume.name} still: wait for it, or end it`);
  }

  private trustNamed(name: string, trust: EngineOptions['trust']): Trust | undefined {
    return typeof trust === 'object' && Object.hasOwn(trust, name) ? trust[name] : undefined;
  }

  /** `change` returns the function that undoes it. */
  private async changeSettings(change: () => () => void): Promise<void> {
    const { settings } = this;
    const policyBefore = this.policySettings();
    const undo = change();
    const leaving = this.volumes
      .served()
      .filter(
        (each) => MODES[each.settings.mode].buffersWrites && !MODES[settings.forVolume(each.record).mode].buffersWrites,
      );
    undo();
    this.refuseFrozen(leaving);
    if (leaving.length > 0) await this.drainOrRefuse(leaving, 'the mode stays write-back', 'Mend the cause first');

    const revert = change();
    // A policy may refuse its settings. Stored, they would stop the next start.
    if (this.policySettings() !== policyBefore) {
      await this.switchPolicy().catch((error) => {
        revert();
        throw error;
      });
    }
    this.applySettings();
    if (leaving.length > 0) {
      // For what hosts wrote during the first drain. Whatever this one leaves, housekeeping keeps pushing.
      await Promise.all(leaving.map((volume) => this.quiesce(volume, volume.service).catch(ignore)));
      await this.drainVolumes(leaving);
    }
  }

  private commitSettings(): Promise<void> {
    return this.store.catalog.save();
  }

  private applySettings(): void {
    const { settings } = this;
    for (const volume of this.volumes.all) volume.configure(settings.forVolume(volume.record));
    this.store.maxDirtyPages = Math.floor((settings.current['max-dirty'] ?? Infinity) / PAGE_BYTES);
    this.placement.planner.configure(settings.texts());
    this.housekeeping.applyWearBudget();
    this.housekeeping.reclaimSoon();
  }

  /** What a policy is created with, and so cannot change without a new one. */
  private policySettings(): string {
    const texts = settingsInForce(this.settings.texts());
    const policy = findPolicy(texts.policy);
    return [policy.name, ...Object.keys(policy.settings).flatMap((key) => (key === 'obp' ? [] : texts[key]))].join();
  }

  private async switchPolicy(): Promise<void> {
    const { placement } = this;
    const lists = await listHotPages(placement, this.store.catalog.spareBytes);
    placement.replacePolicy(settingsInForce(this.settings.texts()));
    for (const { pages } of this.volumes.served()) await placement.restoreHeld(pages);
    for (const { pages } of this.volumes.served()) await placement.restoreStored(pages);
    this.warm(lists);
  }

  private warm(lists: ReadonlyMap<number, Buffer>): void {
    for (const volume of this.volumes.served()) {
      const list = lists.get(volume.pages.index);
      if (!list?.length) continue;
      warmUp(this.placement, this.clock, volume, volume.service, list).catch((error) =>
        this.log.debug({ volume: volume.name }, `warming stopped: ${messageOf(error)}`),
      );
    }
  }

  private drainVolumes(volumes: readonly Volume[], cancellation?: Cancellation): Promise<DrainReport> {
    return new Drain(this.store, this.placement, this.clock, cancellation).run(volumes);
  }

  private async drainOrRefuse(
    volumes: readonly Volume[],
    refusal: string,
    advice: string,
    cancellation?: Cancellation,
  ): Promise<void> {
    const { complete, kept, lost, cacheProblem } = await this.drainVolumes(volumes, cancellation);
    if (cancellation?.cancelled) throw new BlockError('ECANCELED', `${refusal}: it was cancelled`);
    if (complete) return;
    const causes = [
      ...kept.map(({ volume, bytes, cause }) => `${formatSize(bytes)} of ${volume} is still dirty (${cause})`),
      ...lost.map(({ volume, bytes }) => `${formatSize(bytes)} of ${volume} is damaged (see \`hibachi check\`)`),
      ...(cacheProblem ? [cacheProblem] : []),
    ];
    throw new HibachiError(`${refusal}: ${causes.join('; ')}. ${advice}`);
  }

  private quiesce(volume: Volume, service: Service): Promise<void> {
    return this.inTime(service.device.quiesce(), () => volume.explain('it timed out'));
  }

  private inTime<T>(work: Promise<T>, tooLate: () => Error): Promise<T> {
    return withinTime(this.clock, this.settings.current['write-timeout'], work, tooLate);
  }

  private exclusively<T>(work: () => Promise<T>, cancellation?: Cancellation): Promise<T> {
    return this.changes.run(0, 1, work, cancellation);
  }
}
