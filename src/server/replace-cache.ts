/** `replace`: drains a stopped cache, and moves its volumes and settings to a new one. */
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { HibachiError } from '../base/errors.js';
import { ignore } from '../base/steps.js';
import type { DrainReport } from '../engine/management.js';
import { handOver } from '../engine/succession.js';
import { openCacheDevice } from '../store/devices.js';
import { Cache, type CacheOptions } from './cache.js';
import type { CacheService } from './control/service.js';
import { createCache, type CreateCacheOptions } from './create-cache.js';
import { flushCache, readStatus, withCache } from './operate.js';

export interface ReplaceOptions extends Pick<CreateCacheOptions, 'sizeBytes' | 'force' | 'volatile'> {
  readonly opening: CacheOptions;
  readonly drain: (cache: CacheService) => Promise<DrainReport>;
}

/** Resolves to the names of the volumes. After a failure at any step, the same call can be made again. */
export async function replaceCache(oldPath: string, newPath: string, options: ReplaceOptions): Promise<string[]> {
  await flushCache(oldPath, undefined, options.opening, async (old) => {
    if (!(old instanceof Cache)) {
      throw new HibachiError(`a server is using ${oldPath}: stop it, replace the cache, and serve the new one`);
    }
    // The old cache and its backings are locked now, so the new device cannot be one of them by another name.
    await formatSuccessor(old, oldPath, newPath, options);
    return options.drain(old);
  });
  const driver = await openCacheDevice(oldPath, {});
  const successor = await openCacheDevice(newPath, {}).catch(async (error: unknown) => {
    await driver.close();
    throw error;
  });
  await handOver({ driver, path: resolve(oldPath) }, { driver: successor, path: resolve(newPath) });
  // Opening it makes this host's claims name it.
  return withCache(newPath, {}, async (cache) => (await cache.status()).volumes.map(({ name }) => name));
}

async function formatSuccessor(old: Cache, oldPath: string, newPath: string, options: ReplaceOptions): Promise<void> {
  const { cacheBytes, device, volumes } = await old.status();
  const missing = volumes.find(({ state }) => state === 'missing');
  if (missing) throw new HibachiError(`volume ${missing.name} cannot be moved: ${missing.problem}`);
  const node = statSync(newPath, { throwIfNoEntry: false });
  const isNewFile = !node || (node.isFile() && node.size === 0);
  const found = isNewFile ? undefined : await readStatus(newPath).catch(ignore);
  if (found?.running) throw new HibachiError(`the cache ${newPath} is in use: the new cache needs a device of its own`);
  const isLeftOver = found?.volumes.every(({ held }) => !held && found.replaces === resolve(oldPath));
  const sizeBytes = options.sizeBytes ?? (isNewFile ? cacheBytes : undefined);
  const { durable } = await createCache(newPath, { sizeBytes, force: options.force || isLeftOver });
  if (durable || !device.durable || options.volatile) return;
  throw new HibachiError(
    `${newPath} lies in memory: a reboot would lose writes that hosts were told are safe. ` +
      'Put the new cache on a drive, or accept that with --volatile',
  );
}
