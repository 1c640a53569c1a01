/**
 * Reads a running server's config file, allow list, secrets and keys again.
 *
 * All is read and checked before anything changes. The caching settings go first, since the engine may still refuse
 * them; after that nothing can fail.
 */
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { HibachiError, UsageError } from '../base/errors.js';
import { SILENT_LOG } from '../base/log.js';
import { RangeLock } from '../base/range-lock.js';
import { ALL_SETTINGS as CACHING_SETTINGS } from '../engine/settings.js';
import { COMMON_FRONT_END_SETTINGS, FRONT_ENDS } from '../frontend/registry.js';
import type { Cache } from './cache.js';
import type { ConfigTexts } from './config-file.js';
import type { ReloadReport, ReloadRequest } from './control/service.js';
import { Listeners } from './listeners.js';
import type { ServerLog } from './server-log.js';
import { resolveServeSettings, SERVE_SETTINGS, type ServeSettings } from './settings.js';

const RELOADABLE: ReadonlySet<string> = new Set([
  'keep-dirty',
  'log-level',
  ...Object.keys(CACHING_SETTINGS),
  ...Object.keys(COMMON_FRONT_END_SETTINGS),
  ...FRONT_ENDS.flatMap(({ reloadable }) => reloadable),
]);

export class Reloader {
  /** The keys that a reload cannot change stay as they were at the start. */
  inForce: ServeSettings;
  private readonly turns = new RangeLock();

  constructor(
    private readonly atStart: ServeSettings,
    private readonly listeners: Listeners,
    private readonly log: ServerLog,
  ) {
    this.inForce = atStart;
  }

  reload(cache: Cache, request: ReloadRequest): Promise<ReloadReport> {
    return this.turns.run(0, 1, () => this.reloadNow(cache, request));
  }

  private async reloadNow(cache: Cache, { config, dryRun = false }: ReloadRequest): Promise<ReloadReport> {
    const { listeners, log, inForce } = this;
    if (listeners.phase !== 'serving')
      throw new HibachiError('the server is starting or stopping: nothing was reloaded');
    const wanted = this.readAgain(config);
    const keys = Object.keys(SERVE_SETTINGS);
    const kept = Object.entries(inForce.texts).filter(([key]) => !RELOADABLE.has(key));
    const taken = Object.entries(wanted.texts).filter(([key]) => RELOADABLE.has(key));
    const next = resolveServeSettings(Object.fromEntries([...kept, ...taken]));
    const different = keys.filter((key) => differs(key, inForce.texts, wanted.texts));
    const changed = different.filter((key) => RELOADABLE.has(key));
    const needRestart = different.filter((key) => !RELOADABLE.has(key));
    // A file that would stop the next start is a bad file.
    new Listeners(wanted, SILENT_LOG);
    const hosts = listeners.prepareReload(next);

    // Only what the file changes, so that a reload does not undo a `set`.
    const caching = changed.filter((key) => key in CACHING_SETTINGS).map((key) => [key, next.overrides[key]] as const);
    if (!dryRun && caching.length > 0) await cache.override(Object.fromEntries(caching));
    const volumes = (await cache.status()).volumes.map(({ name }) => name);
    const { flags, fileTexts } = wanted.origin;
    const report: ReloadReport = {
      changed,
      needRestart,
      overridden: keys.filter(
        (key) => key !== 'cache' && flags[key] && fileTexts[key] && differs(key, flags, fileTexts),
      ),
      hosts: hosts.changes(),
      unknownVolumes: hosts.unknownVolumes(volumes),
    };
    if (dryRun) return report;

    this.inForce = next;
    log.level = next['log-level'];
    for (const change of report.hosts) log.warn(change, "a reload changed a host's access");
    if (needRestart.length > 0) log.warn({ keys: needRestart }, 'these settings change only at the next start');
    log.info({ changed }, 'reloaded');
    await hosts.apply();
    return report;
  }

  private readAgain(expectedPath: string | undefined): ServeSettings {
    const { flags, configPath } = this.atStart.origin;
    if (expectedPath !== undefined && !(configPath !== undefined && isSameFile(expectedPath, configPath))) {
      const own = configPath === undefined ? 'no config file' : resolve(configPath);
      throw new UsageError(`the server was started with ${own}, and a reload cannot change that: restart it`);
    }
    if (configPath !== undefined) refuseStream(configPath, '--config');
    const wanted = resolveServeSettings(flags, configPath);
    for (const key of RELOADABLE) {
      if (SERVE_SETTINGS[key].type.placeholder === 'FILE' && wanted.texts[key]) refuseStream(wanted.texts[key][0], key);
    }
    return wanted;
  }
}

/** By value, so that 8G is 8GiB. For the engine, a key at its default still overrides a stored one. */
function differs(key: string, a: ConfigTexts, b: ConfigTexts): boolean {
  const { type, default: preset } = SERVE_SETTINGS[key];
  const absent = preset && !(key in CACHING_SETTINGS) ? [preset] : [];
  const [first, second] = [a, b].map((texts) => (texts[key] ?? absent).map((text) => type.parse(text)));
  return !isDeepStrictEqual(first, second);
}

function isSameFile(a: string, b: string): boolean {
  const [first, second] = [a, b].map((path) => statSync(path, { throwIfNoEntry: false }));
  return first?.dev === second?.dev && first?.ino === second?.ino;
}

/** A pipe has been read to its end, or else would hold up every host until someone wrote to it. */
function refuseStream(path: string, key: string): void {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats || stats.isFile() || stats.isDirectory()) return;
  throw new UsageError(
    `${key} names ${path}, which can be read only once: use an ordinary file, or restart the server`,
  );
}
