/** Commands work the same with a server and without: this finds the one, or stands in for it. */
import { inspectCache } from '../engine/offline.js';
import type { NvramDriver } from '../store/devices.js';
import type { ArrayProbe } from './backings.js';
import { Cache, requireCache, type CacheOptions } from './cache.js';
import { MAINTENANCE_DRAM_BYTES } from './dram.js';
import { HangUpError } from './control/message.js';
import { reachCache } from './reach.js';
import type { CacheService, CacheStatus } from './control/service.js';

/** Gives `work` the running server; or, if there is none, opens the cache for as long as `work` takes. */
export async function withCache<T>(
  cachePath: string,
  options: CacheOptions,
  work: (cache: CacheService) => Promise<T>,
): Promise<T> {
  const { server, driver } = await reachCache(cachePath);
  if (server) return work(server);
  const cache = await Cache.onDevice(cachePath, driver, {
    dramBytes: MAINTENANCE_DRAM_BYTES,
    background: false,
    ...options,
  });
  try {
    return await work(cache);
  } finally {
    await cache.close();
  }
}

/** Runs `work` on a device that holds a cache, then closes it. */
export async function withDevice<T>(cachePath: string, driver: NvramDriver, work: () => Promise<T>): Promise<T> {
  try {
    await requireCache(cachePath, driver);
    return await work();
  } finally {
    await driver.close();
  }
}

/** From the running server; or, if there is none, from the device, which it does not change. */
export async function readStatus(cachePath: string, arrays?: ArrayProbe): Promise<CacheStatus> {
  // A server that stops in mid-answer leaves a device to read.
  return readOnce(cachePath, arrays).catch((error: unknown) => {
    if (error instanceof HangUpError) return readOnce(cachePath, arrays);
    throw error;
  });
}

async function readOnce(cachePath: string, arrays: ArrayProbe | undefined): Promise<CacheStatus> {
  const { server, driver } = await reachCache(cachePath, { readOnly: true });
  if (server) return server.status();
  const stored = await withDevice(cachePath, driver, () => inspectCache(driver));
  const volumes = stored.volumes.map((volume) => {
    const probe = volume.identity.kind === 'nbd' ? undefined : arrays;
    return {
      ...volume,
      geometry: probe?.describeArray(volume.backing)?.geometry,
      array: probe?.arrayHealth(volume.backing),
    };
  });
  return { running: false, ...stored, volumes };
}
