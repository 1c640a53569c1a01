import type { Cancellation } from '../base/cancellation.js';
import { HibachiError } from '../base/errors.js';
import type { ExportTable } from '../block/export.js';
import { SILENT_LOG, type Log } from '../base/log.js';
import type { SettingTexts } from '../base/setting.js';
import { VERSION } from '../base/version.js';
import { Engine, type EngineOptions } from '../engine/engine.js';
import type { CheckReport, DrainReport, FreezeReport } from '../engine/management.js';
import { isCache } from '../engine/offline.js';
import { availableMemory } from '../linux/process.js';
import { type CacheDeviceOptions, checkCacheSize, type NvramDriver } from '../store/devices.js';
import { Backings, claimOptions, watchArray, type BackingsOptions } from './backings.js';
import { startControlServer, type ControlServer } from './control/server.js';
import { memoryAtStart, memoryNeeded, requestMemory, settleDram } from './dram.js';
import { reachCache } from './reach.js';
import type {
  ArrayState,
  AttachRequest,
  CacheService,
  DetachRequest,
  LiveStatus,
  ReloadReport,
  ReloadRequest,
  SetRequest,
} from './control/service.js';
import { healthOf } from './monitoring/health.js';
import { VolatileGuard } from './volatile-guard.js';

export type DriverOptions = Pick<CacheDeviceOptions, 'driver' | 'completion' | 'ioUring'>;

export interface CacheOptions
  extends DriverOptions, BackingsOptions, Pick<EngineOptions, 'trust' | 'hold' | 'onProgress'> {
  /** By default a quarter of the available memory, and at most the cache's size. */
  readonly dramBytes?: number;
  /** Keys of `ENGINE_SETTINGS`, as a user would type them. They win over the stored ones until the cache is closed. */
  readonly settings?: SettingTexts;
  /** False leaves out timed work, such as idle write-back, and the warm restart. */
  readonly background?: boolean;
  /** Accepts a cache that a reboot erases, in front of backings that it does not. */
  readonly volatile?: boolean;
  readonly serving?: Serving;
  /** @internal */
  readonly reloader?: { reload(cache: Cache, request: ReloadRequest): Promise<ReloadReport> };
  readonly log?: Log;
}

/** What the cache needs to know from whoever serves its exports to hosts. */
export interface Serving {
  /** Who is connected to the volume. While anyone is, `detach` takes `force`. */
  hosts(volume: string): string[];
  uris(volume: string): string[];
  readonly phase?: LiveStatus['phase'];
  /** The most that hosts' requests take. */
  readonly memoryBytes?: number;
  recording?(): LiveStatus['recording'];
}

interface CacheParts {
  readonly engine: Engine;
  readonly backings: Backings;
  readonly guard: VolatileGuard;
  /** The volumes that were attached with `volatile`. */
  readonly volatileVolumes: Set<string>;
  readonly cacheArray: () => ArrayState | undefined;
  readonly control: ControlServer;
}

/** A cache that this process has open: its engine, the backings of its volumes, and its control socket. */
export class Cache implements CacheService {
  private readonly openedAtMs = performance.now();
  private overrides: SettingTexts;
  private closing: Promise<void> | undefined;

  /** Recovers the cache, and finds its volumes. One whose backing is missing has that state, and no export. */
  static async open(cachePath: string, options: CacheOptions = {}): Promise<Cache> {
    const { driver: kind, completion, ioUring } = options;
    const { server, driver } = await reachCache(cachePath, { driver: kind, completion, ioUring });
    if (server) throw await inUseBy(server, cachePath);
    return Cache.onDevice(cachePath, driver, options, 'hosts');
  }

  /**
   * @internal As `open`, with the device open already. It owns the driver from here on. Maintenance takes no writes, so
   * it may open a volatile cache unasked: that is how its data is saved.
   */
  static async onDevice(
    cachePath: string,
    driver: NvramDriver,
    options: CacheOptions,
    purpose: 'hosts' | 'maintenance',
  ): Promise<Cache> {
    const { log = SILENT_LOG, settings, trust, hold, background, serving, onProgress } = options;
    const backings = new Backings(cachePath, log, options);
    const guard = new VolatileGuard(cachePath, driver.info);
    const volatileVolumes = new Set<string>();
    const openBacking: EngineOptions['openBacking'] = async (identity, volume) => {
      const accepted = purpose === 'maintenance' || options.volatile || volatileVolumes.has(volume.name);
      return guard.admit(await backings.reopen(identity, volume), accepted);
    };
    let control: ControlServer | undefined;
    let settle!: (cache: CacheService | Promise<never>) => void;
    const opened = new Promise<CacheService>((resolve) => (settle = resolve));
    opened.catch(() => undefined);
    try {
      await requireCache(cachePath, driver);
      const [cacheBytes, memory] = [driver.info.sizeBytes, memoryAtStart()];
      const dramBytes = settleDram(cacheBytes, options.dramBytes, memory, serving?.memoryBytes);
      control = await startControlServer(cachePath, opened, log);
      const cacheArray = watchArray(cachePath);
      const engine = await Engine.open({
        driver,
        openBacking,
        dramBytes,
        settings,
        trust,
        hold,
        background,
        log,
        onProgress,
        ...claimOptions(cachePath),
      });
      try {
        if (guard.refusal) throw guard.refusal;
        // Only now are the backings known.
        if (serving)
          settleDram(cacheBytes, dramBytes, memory, requestMemory(engine.status().volumes, serving.memoryBytes));
      } catch (error) {
        await engine.close();
        throw error;
      }
      const cache = new Cache({ engine, backings, guard, volatileVolumes, cacheArray, control }, options);
      settle(cache);
      return cache;
    } catch (error) {
      settle(Promise.reject(error));
      await control?.close();
      await driver.close();
      throw error;
    }
  }

  private constructor(
    private readonly parts: CacheParts,
    private readonly options: CacheOptions,
  ) {
    this.overrides = options.settings ?? {};
  }

  /** The volumes as block devices, for this process or for a front end. */
  get exports(): ExportTable {
    return this.parts.engine.exports;
  }

  /** It waits for no device. */
  async status(): Promise<LiveStatus> {
    const { engine, backings, cacheArray } = this.parts;
    const { serving } = this.options;
    const status = engine.status();
    const facts = {
      running: true as const,
      phase: serving ? (serving.phase ?? 'serving') : 'open',
      version: VERSION,
      pid: process.pid,
      uptimeSeconds: (performance.now() - this.openedAtMs) / 1000,
      ...status,
      memoryNeededBytes: memoryNeeded(
        status.device.sizeBytes,
        status.dramBytes,
        requestMemory(status.volumes, serving?.memoryBytes),
      ),
      cacheArray: cacheArray(),
      overrides: this.overrides,
      recording: serving?.recording?.(),
      volumes: status.volumes.map((volume) => ({
        ...volume,
        uris: (this.exports.find(volume.name) && serving?.uris(volume.name)) ?? [],
        hosts: serving?.hosts(volume.name) ?? [],
        array: backings.healthAt(volume.backing),
      })),
    };
    return { ...facts, health: healthOf(facts) };
  }

  async attach(request: AttachRequest): Promise<void> {
    const { engine, backings, guard, volatileVolumes } = this.parts;
    const { name, lun, serial, naa, adopt, volatile, takeOver } = request;
    const { readOnly } = (adopt && engine.status().volumes.find((volume) => volume.name === name)) || request;
    const backing = await guard.admit(await backings.open({ ...request, readOnly }), volatile || this.options.volatile);
    await (adopt
      ? engine.adopt(name, backing, { takeOver })
      : engine.attach(backing, { name, readOnly, lun, serial, naa, takeOver }));
    if (volatile) volatileVolumes.add(name);
  }

  async detach({ name, discardDirty, force }: DetachRequest, cancellation?: Cancellation): Promise<void> {
    if (!force) this.refuseUnderHosts(name);
    if (!force && !discardDirty && this.options.serving) {
      // A drain can take hours, and a host may connect meanwhile. After this one, the engine's own has nothing to do.
      await this.drain({ volume: name }, cancellation);
      this.refuseUnderHosts(name);
    }
    await this.parts.engine.detach(name, { discardDirty, cancellation });
  }

  drain({ volume }: { readonly volume?: string } = {}, cancellation?: Cancellation): Promise<DrainReport> {
    return this.parts.engine.drain(volume, cancellation);
  }

  freeze(
    { volume }: { readonly volume?: string },
    cancellation: Cancellation,
    onFrozen: (report: FreezeReport) => void,
  ): Promise<FreezeReport> {
    return this.parts.engine.freeze(volume, cancellation, onFrozen);
  }

  /** @internal Makes every freeze fail, so that a stop can drain. */
  interruptFreezes(): void {
    this.parts.engine.interruptFreezes();
  }

  /** Reads and checks every record and every dirty page. */
  verify(): Promise<CheckReport> {
    return this.parts.engine.verify();
  }

  async resize({ sizeBytes }: { readonly sizeBytes?: number } = {}): Promise<void> {
    const { engine } = this.parts;
    const { cacheBytes, resizableToBytes = cacheBytes, dramBytes } = engine.status();
    const newBytes = sizeBytes ?? resizableToBytes;
    if (newBytes > cacheBytes) {
      checkCacheSize(newBytes);
      // What this process has is not free, and its tables stand beside the larger ones for a moment.
      const memory = availableMemory();
      settleDram(newBytes, dramBytes, { ...memory, bytes: memory.bytes + dramBytes });
    }
    await engine.resize(sizeBytes);
  }

  set({ key, value, volume }: SetRequest): Promise<void> {
    return this.parts.engine.set(key, value, volume);
  }

  async reload(request: ReloadRequest = {}): Promise<ReloadReport> {
    const { reloader } = this.options;
    if (reloader) return reloader.reload(this, request);
    throw new HibachiError(
      `process ${process.pid} has this cache open, and is not "hibachi serve": it has no files to reload`,
    );
  }

  /** @internal Changes the `settings` that it was opened with, all or none. `undefined` takes one away. */
  async override(changes: Readonly<Record<string, string | undefined>>): Promise<void> {
    await this.parts.engine.override(changes);
    const entries = Object.entries({ ...this.overrides, ...changes });
    this.overrides = Object.fromEntries(entries.filter((entry): entry is [string, string] => entry[1] !== undefined));
  }

  /** Commits, and releases the volumes that have nothing dirty. It does not drain. */
  close(): Promise<void> {
    const { engine, control } = this.parts;
    return (this.closing ??= engine.close().finally(() => control.close()));
  }

  private refuseUnderHosts(volume: string): void {
    const hosts = this.options.serving?.hosts(volume) ?? [];
    if (hosts.length === 0) return;
    throw new HibachiError(
      `volume ${volume} is in use by ${hosts.join(', ')}. Unmount and disconnect it there, or add --force to cut ` +
        'them off, which loses what they have not sent',
    );
  }
}

export async function inUseBy(server: CacheService, cachePath: string): Promise<HibachiError> {
  const pid = await server.status().then(
    (status) => ` (pid ${status.pid})`,
    () => '',
  );
  return new HibachiError(`the cache ${cachePath} is in use by a running server${pid}: stop that first`);
}

export async function requireCache(cachePath: string, driver: NvramDriver): Promise<void> {
  if (await isCache(driver)) return;
  throw new HibachiError(
    `${cachePath} is not a hibachi cache. Is it the backing? Commands take the cache first. ` +
      'To make a cache, use "hibachi format"',
  );
}
