import { HibachiError } from '../base/errors.js';
import type { ExportTable } from '../block/export.js';
import { SILENT_LOG, type Log } from '../base/log.js';
import type { SettingTexts } from '../base/setting.js';
import { VERSION } from '../base/version.js';
import { Engine } from '../engine/engine.js';
import type { CheckReport, DrainReport, Management } from '../engine/management.js';
import { isCache } from '../engine/offline.js';
import type { NvramDriver, CacheDeviceOptions } from '../store/devices.js';
import { Backings, type BackingsOptions } from './backings.js';
import { startControlServer, type ControlServer } from './control/server.js';
import { settleDram } from './dram.js';
import { reachCache } from './reach.js';
import type { AttachRequest, CacheService, LiveStatus } from './control/service.js';

export type DriverOptions = Pick<CacheDeviceOptions, 'driver' | 'completion' | 'ioUring'>;

export interface CacheOptions extends DriverOptions, BackingsOptions {
  /** By default a quarter of the available memory, and at most the cache's size. */
  readonly dramBytes?: number;
  /** Keys of `ENGINE_SETTINGS`, as a user would type them. They win over the stored ones until the cache is closed. */
  readonly settings?: SettingTexts;
  /** Which side wins if an array was changed behind the cache. */
  readonly trust?: 'cache' | 'backing';
  /** False leaves out timed work, such as idle write-back, and the warm restart. */
  readonly background?: boolean;
  readonly log?: Log;
}

/** What a server adds to its cache's status. */
export interface Serving {
  readonly stopping: boolean;
  uris(volume: string): string[];
  recording(): LiveStatus['recording'];
}

/** A cache that this process holds: its engine, the backings of its volumes, and its control socket. */
export class Cache implements CacheService {
  /** Set by whoever serves the exports to hosts. */
  serving: Serving | undefined;
  private readonly openedAtMs = performance.now();
  private closing: Promise<void> | undefined;

  /** Recovers the cache, and finds its volumes. One whose backing is missing has that state, and no export. */
  static async open(cachePath: string, options: CacheOptions = {}): Promise<Cache> {
    const { driver: kind, completion, ioUring } = options;
    const { server, driver } = await reachCache(cachePath, { driver: kind, completion, ioUring });
    if (server) throw await heldBy(server, cachePath);
    return Cache.onDevice(cachePath, driver, options);
  }

  /** As `open`, with the device open already. It owns the driver from here on. */
  static async onDevice(cachePath: string, driver: NvramDriver, options: CacheOptions): Promise<Cache> {
    const { log = SILENT_LOG, settings = {}, trust, background } = options;
    const backings = new Backings(cachePath, log, options);
    let control: ControlServer | undefined;
    let settle!: (cache: CacheService | Promise<never>) => void;
    const opened = new Promise<CacheService>((resolve) => (settle = resolve));
    opened.catch(() => undefined);
    try {
      await requireCache(cachePath, driver);
      const dramBytes = settleDram(driver.info.sizeBytes, options.dramBytes);
      control = await startControlServer(cachePath, opened, log);
      const openBacking = backings.reopen.bind(backings);
      const engine = await Engine.open({ driver, openBacking, dramBytes, settings, trust, background, log });
      const cache = new Cache(engine, backings, control, settings);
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
    private readonly engine: Management,
    private readonly backings: Backings,
    private readonly control: ControlServer,
    private readonly overrides: SettingTexts,
  ) {}

  /** The volumes as block devices, for this process or for a front end. */
  get exports(): ExportTable {
    return this.engine.exports;
  }

  async status(): Promise<LiveStatus> {
    const status = this.engine.status();
    const { serving } = this;
    return {
      running: true,
      phase: serving === undefined ? 'open' : serving.stopping ? 'stopping' : 'serving',
      version: VERSION,
      pid: process.pid,
      uptimeSeconds: (performance.now() - this.openedAtMs) / 1000,
      ...status,
      overrides: this.overrides,
      recording: serving?.recording(),
      volumes: status.volumes.map((volume) => ({
        ...volume,
        uris: (this.exports.find(volume.name) && serving?.uris(volume.name)) ?? [],
        array: this.backings.healthAt(volume.backing),
      })),
    };
  }

  async attach(request: AttachRequest): Promise<void> {
    const { name, lun, serial, naa } = request;
    if (request.adopt) {
      const readOnly = this.engine.status().volumes.find((volume) => volume.name === name)?.readOnly;
      return this.engine.adopt(name, await this.backings.open({ ...request, readOnly }));
    }
    await this.engine.attach(await this.backings.open(request), { name, readOnly: request.readOnly, lun, serial, naa });
  }

  detach({ name, discardDirty }: { readonly name: string; readonly discardDirty?: boolean }): Promise<void> {
    return this.engine.detach(name, { discardDirty });
  }

  drain({ volume }: { readonly volume?: string } = {}): Promise<DrainReport> {
    return this.engine.drain(volume);
  }

  /** Reads and checks every dirty page. */
  verify(): Promise<CheckReport> {
    return this.engine.verify();
  }

  set({
    key,
    value,
    volume,
  }: {
    readonly key: string;
    readonly value: string;
    readonly volume?: string;
  }): Promise<void> {
    return this.engine.set(key, value, volume);
  }

  /** Commits and lets the devices go. It does not drain: dirty data stays in the cache. */
  close(): Promise<void> {
    return (this.closing ??= this.engine.close().finally(() => this.control.close()));
  }
}

export async function heldBy(server: CacheService, cachePath: string): Promise<HibachiError> {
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
