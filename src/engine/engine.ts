/** The cache engine: wires its parts together, and carries out what an operator asks. */
import type { Backing } from '../block/backing.js';
import { type Clock, sleep, SYSTEM_CLOCK } from '../base/clock.js';
import { HibachiError, messageOf, UsageError } from '../base/errors.js';
import type { ExportTable } from '../block/export.js';
import { type Log, SILENT_LOG } from '../base/log.js';
import { PAGE_BYTES, pageOf } from '../block/page.js';
import { RangeLock } from '../base/range-lock.js';
import type { SettingTexts } from '../base/setting.js';
import { formatSize } from '../base/units.js';
import type { NvramDriver } from '../store/drivers/driver.js';
import { findPolicy, obpTargetOf } from '../policy/registry.js';
import { Cache } from './memory/placement.js';
import { drain } from './volumes/drain.js';
import { Housekeeping } from './housekeeping.js';
import type { AttachOptions, CheckReport, DrainReport, EngineStatus, Management } from './management.js';
import { loadMedia, type Media } from '../store/format/media.js';
import { type Findings, recover } from '../store/space/recovery.js';
import { relieve } from './relief.js';
import { SettingsStack } from './settings-stack.js';
import { checkSetting, settingsInForce } from './settings.js';
import { engineStatus } from './status.js';
import { ignore } from '../base/steps.js';
import { SERVICE_TUNING, type Tuning } from './tuning.js';
import { verifyDirtyPages } from './verify.js';
import { type OpenBacking, type Trust, VolumeSet } from './volumes/volume-set.js';
import type { Volume } from './volumes/volume.js';
import { listHotPages, warmUp } from './volumes/warm-list.js';
import { isOverBudget } from '../store/format/wear.js';
import { WriteBuffer } from '../store/pages/slot-store.js';

const MAX_DRAM_BYTES = 2 * 2 ** 40;

export interface EngineOptions {
  /** The engine owns it, and closes it even if it cannot start. */
  readonly driver: NvramDriver;
  readonly openBacking: OpenBacking;
  readonly dramBytes: number;
  /** These override the stored ones. */
  readonly settings?: SettingTexts;
  /** Who wins if a backing with dirty pages was changed without the cache. At start, and for a short job's `adopt`. */
  readonly trust?: Trust;
  readonly log?: Log;
  readonly clock?: Clock;
  /** False for a short job such as an offline drain: no timed work and no warming. */
  readonly background?: boolean;
  /** @internal */
  readonly tuning?: Tuning;
  /** @internal Starts although some headers name no page. */
  readonly salvage?: boolean;
}

export class Engine implements Management {
  /** @internal */
  readonly cache: Cache;
  private readonly volumes: VolumeSet;
  private readonly settings: SettingsStack;
  private readonly housekeeping: Housekeeping;
  private readonly log: Log;
  /** Operators' changes run one at a time. */
  private readonly changes = new RangeLock();
  private reliefPlanned = false;
  private closing: Promise<void> | undefined;

  /** Recovers the cache and opens its volumes. One whose backing cannot be used is reported as `missing`. */
  static async open(options: EngineOptions): Promise<Engine> {
    try {
      if (!(options.dramBytes >= PAGE_BYTES && options.dramBytes <= MAX_DRAM_BYTES)) {
        throw new UsageError(`the DRAM size must be from 4 KiB to ${formatSize(MAX_DRAM_BYTES)}`);
      }
      const media = await loadMedia(options.driver);
      const engine = new Engine(options, media, await recover(media, options.salvage ?? false));
      await engine.start();
      return engine;
    } catch (error) {
      await options.driver.close().catch(ignore);
      throw error;
    }
  }

  /** Pages and bookkeeping, and room for buffers and the runtime. */
  static memoryNeeded(cacheBytes: number, dramBytes: number): number {
    return dramBytes + Math.ceil(((dramBytes + cacheBytes) / PAGE_BYTES) * 80) + 128 * 2 ** 20;
  }

  private constructor(
    private readonly options: EngineOptions,
    media: Media,
    findings: Findings,
  ) {
    const { clock = SYSTEM_CLOCK, log = SILENT_LOG, tuning = SERVICE_TUNING } = options;
    const buffer = new WriteBuffer(media, findings, clock);
    const dramPages = Math.floor(options.dramBytes / PAGE_BYTES);
    this.log = log;
    this.settings = new SettingsStack(media.catalog, options.settings ?? {}, log);
    this.cache = new Cache(
      buffer,
      clock,
      dramPages,
      settingsInForce(this.settings.texts()),
      (index) => this.volumes?.services.get(buffer.volumes[index])?.device.info.geometry,
      tuning.segmentPages,
    );
    this.volumes = new VolumeSet(this.cache, this.settings, options.openBacking, tuning, log);
    this.housekeeping = new Housekeeping(this.cache, this.volumes, this.settings, log);

    buffer.pool.onShortage = () => this.planRelief();
    buffer.onDamage = ({ name }, key) => {
      const offsetBytes = pageOf(key) * PAGE_BYTES;
      log.error({ volume: name, offsetBytes, lengthBytes: PAGE_BYTES }, 'a dirty page is damaged on the cache device');
    };
    media.driver.onFailure = ({ message }) => {
      log.error({}, `${message}. Writes and flushes fail from now on, and what can be read is being drained`);
      this.planRelief();
    };
  }

  get exports(): ExportTable {
    return this.volumes;
  }

  status(): EngineStatus {
    return engineStatus(this.cache, this.volumes, this.settings);
  }

  async attach(backing: Backing, options: AttachOptions): Promise<void> {
    await this.alone(() => this.volumes.attach(backing, options));
  }

  async adopt(name: string, backing: Backing): Promise<void> {
    // A server's choice was about the backings that it found at its start, which may be months ago.
    const trust = this.options.background === false ? this.options.trust : undefined;
    await this.alone(() => this.volumes.adopt(name, backing, trust));
  }

  async detach(name: string, options: { readonly discardDirty?: boolean } = {}): Promise<void> {
    await this.alone(async () => {
      const volume = this.volumes.named(name);
      const refusal = `volume ${name} stays attached`;
      const advice = 'Mend the cause and try again, or give the data up with --discard-dirty';
      // The first drain runs while hosts are served, so that a refusal disturbs nobody.
      if (!options.discardDirty) await this.drainOrRefuse([volume], refusal, advice);
      // Looked up only now: a missing volume may have come back during that drain.
      const service = this.volumes.services.get(volume);
      if (!options.discardDirty && service) {
        this.volumes.hide(service, true);
        try {
          await service.inTime(service.device.quiesce());
          await this.drainOrRefuse([volume], refusal, advice);
        } catch (error) {
          this.volumes.hide(service, false);
          throw error;
        }
      }
      await this.volumes.remove(volume);
    });
  }

  async drain(name?: string): Promise<DrainReport> {
    return this.drainVolumes(name === undefined ? this.volumes.all : [this.volumes.named(name)]);
  }

  verify(): Promise<CheckReport> {
    return verifyDirtyPages(this.cache, () => this.status());
  }

  async set(key: string, value: string, name?: string): Promise<void> {
    checkSetting(key, value, name !== undefined);
    await this.alone(async () => {
      const record = name === undefined ? undefined : this.volumes.named(name).record;
      const policyBefore = this.policySettings();
      const undo = this.settings.change(key, value, record);
      const leaving = [...this.volumes.services.values()].filter(
        ({ volume }) =>
          volume.settings.mode === 'write-back' && this.settings.forVolume(volume.record).mode !== 'write-back',
      );
      undo();
      const volumes = leaving.map(({ volume }) => volume);
      if (leaving.length > 0) await this.drainOrRefuse(volumes, 'the mode stays write-back', 'Mend the cause first');

      const revert = this.settings.change(key, value, record);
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
        await Promise.all(leaving.map((service) => service.inTime(service.device.quiesce()).catch(ignore)));
        await this.drainVolumes(volumes);
      }
      await this.cache.buffer.media.catalog.save();
    });
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async start(): Promise<void> {
    const { volumes, cache } = this;
    const { trust, background = true } = this.options;
    this.applySettings();
    const opened = Promise.all(volumes.all.map((volume) => volumes.reopen(volume, trust)));
    // One array that hangs must not keep the others from being served.
    await new Promise<void>((resolve) => {
      void opened.then(cache.clock.after(this.settings.current['write-timeout'], resolve)).then(resolve);
    });
    if (!background) return;
    this.housekeeping.start();
    // The lists leave the catalog with its next save, and stay on the device for a start after a crash until then.
    const lists = new Map(volumes.all.map(({ index, record }) => [index, record.warmList]));
    for (const { record } of volumes.all) record.warmList = Buffer.alloc(0);
    if (this.settings.current['warm-restart'] === 'on') this.warm(lists);
  }

  private async shutDown(): Promise<void> {
    const { committer, media } = this.cache.buffer;
    const services = [...this.volumes.services.values()];
    this.housekeeping.stop();
    this.volumes.stop();
    try {
      const flushes = await Promise.allSettled(services.map((service) => service.inTime(service.array.flushOwed())));
      while (committer.writesInFlight > 0) await sleep(this.cache.clock, 1);
      await committer.flush();
      if ((this.options.background ?? true) && this.settings.current['warm-restart'] === 'on') {
        const lists = await listHotPages(this.cache, media.catalog.spareBytes);
        for (const { index, record } of this.volumes.all) record.warmList = lists.get(index) ?? Buffer.alloc(0);
      }
      await media.catalog.save();
      await committer.close();
      for (const flush of flushes) if (flush.status === 'rejected') throw flush.reason;
    } finally {
      const closed = media.driver.close();
      await Promise.allSettled([closed, ...services.map((service) => service.array.backing.close())]);
    }
  }

  private applySettings(): void {
    const { policy, buffer } = this.cache;
    const { current } = this.settings;
    for (const volume of this.volumes.all) volume.settings = this.settings.forVolume(volume.record);
    buffer.pool.dirtyLimit = Math.floor((current['max-dirty'] ?? Infinity) / PAGE_BYTES);
    buffer.pool.noteShortage();
    policy.setObpTarget(obpTargetOf(findPolicy(current.policy), this.settings.texts()));
    policy.holdAdmissions(isOverBudget(buffer.media, current.dwpd));
  }

  /** What a policy is created with, and so cannot change without a new one. */
  private policySettings(): string {
    const texts = settingsInForce(this.settings.texts());
    const policy = findPolicy(texts.policy);
    return [policy.name, ...Object.keys(policy.settings).flatMap((key) => (key === 'obp' ? [] : texts[key]))].join();
  }

  private async switchPolicy(): Promise<void> {
    const lists = await listHotPages(this.cache, this.cache.buffer.media.catalog.spareBytes);
    await this.cache.replacePolicy(settingsInForce(this.settings.texts()));
    await this.cache.restoreDirty((volume) => this.volumes.services.has(volume));
    this.warm(lists);
  }

  private warm(lists: ReadonlyMap<number, Buffer>): void {
    for (const service of this.volumes.services.values()) {
      const list = lists.get(service.volume.index);
      if (!list?.length) continue;
      warmUp(this.cache, service, list).catch((error) =>
        this.log.debug({ volume: service.volume.name }, `warming stopped: ${messageOf(error)}`),
      );
    }
  }

  private drainVolumes(volumes: readonly Volume[]): Promise<DrainReport> {
    const targets = volumes.map((volume) => ({ volume, service: this.volumes.services.get(volume) }));
    return drain(this.cache, targets, volumes.length === this.volumes.all.length);
  }

  private async drainOrRefuse(volumes: readonly Volume[], refusal: string, advice: string): Promise<void> {
    const { complete, kept, lost, cacheProblem } = await this.drainVolumes(volumes);
    if (complete) return;
    const causes = [
      ...kept.map(({ volume, bytes, cause }) => `${formatSize(bytes)} of ${volume} is still dirty (${cause})`),
      ...lost.map(({ volume, bytes }) => `${formatSize(bytes)} of ${volume} is damaged (see \`hibachi check\`)`),
      ...(cacheProblem ? [cacheProblem] : []),
    ];
    throw new HibachiError(`${refusal}: ${causes.join('; ')}. ${advice}`);
  }

  private alone(work: () => Promise<void>): Promise<void> {
    return this.changes.run(0, 1, work);
  }

  /** Later, since a shortage can be noticed in the middle of a policy's call. */
  private planRelief(): void {
    if (this.reliefPlanned) return;
    this.reliefPlanned = true;
    void Promise.resolve().then(() => {
      this.reliefPlanned = false;
      if (!this.closing) relieve(this.cache, this.volumes);
    });
  }
}
