/** Commands work the same with a server and without: this finds the one, or stands in for it. */
import { arrayHealth, describeArray } from '../../raid/describe.js';
import { HibachiError } from '../base/errors.js';
import type { DrainReport } from '../engine/management.js';
import { inspectCache } from '../engine/offline.js';
import type { NvramDriver } from '../store/devices.js';
import { Cache, requireCache, type CacheOptions } from './cache.js';
import { MAINTENANCE_DRAM_BYTES } from './dram.js';
import { HangUpError } from './control/message.js';
import { requireComplete, requireNoConflict } from './drain-report.js';
import { reachCache } from './reach.js';
import type { CacheService, CacheStatus, LiveVolumeStatus } from './control/service.js';

/** Gives `work` the running server; or, if there is none, opens the cache for as long as `work` takes. */
export async function withCache<T>(
  cachePath: string,
  options: CacheOptions,
  work: (cache: CacheService) => Promise<T>,
): Promise<T> {
  const { server, driver } = await reachCache(cachePath);
  if (server) return work(server);
  const cache = await Cache.onDevice(
    cachePath,
    driver,
    {
      dramBytes: MAINTENANCE_DRAM_BYTES,
      background: false,
      ...options,
    },
    'maintenance',
  );
  try {
    return await work(cache);
  } finally {
    await cache.close();
  }
}

/** Has `drain` run as `withCache` does. Throws unless the arrays then hold everything and, with no server, are released. */
export async function flushCache(
  cachePath: string,
  volume: string | undefined,
  options: CacheOptions,
  drain: (cache: CacheService) => Promise<DrainReport>,
): Promise<DrainReport> {
  const isMeant = (name: string): boolean => volume === undefined || name === volume;
  const onlyVolumes = volume === undefined ? undefined : [volume];
  const [report, service] = await withCache(cachePath, { ...options, onlyVolumes }, async (cache) => {
    const drained = await drain(cache);
    requireComplete(drained, cachePath);
    // A volume in conflict is not served, but with nothing dirty it does not stop a drain.
    if ((await cache.status()).volumes.some(({ name, state }) => isMeant(name) && state === 'missing'))
      requireNoConflict((await cache.verify()).conflicts.filter((conflict) => isMeant(conflict.volume)));
    return [drained, cache] as const;
  });
  if (!(service instanceof Cache)) return report;
  const held = (await service.status()).volumes.filter(({ name, held }) => isMeant(name) && held);
  if (held.length === 0) return report;
  const causeOf = ({ name, problem = 'its array was still busy: run the command again' }: LiveVolumeStatus): string =>
    `volume ${name} has nothing dirty, but stays held: ${problem}`;
  throw new HibachiError(held.map(causeOf).join('\n'));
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
export async function readStatus(cachePath: string): Promise<CacheStatus> {
  // A server that stops in mid-answer leaves a device to read.
  return readOnce(cachePath).catch((error: unknown) => {
    if (error instanceof HangUpError) return readOnce(cachePath);
    throw error;
  });
}

async function readOnce(cachePath: string): Promise<CacheStatus> {
  const { server, driver } = await reachCache(cachePath, { readOnly: true });
  if (server) return server.status();
  const stored = await withDevice(cachePath, driver, () => inspectCache(driver));
  const volumes = stored.volumes.map((volume) => {
    const array = volume.identity.kind === 'nbd' ? undefined : describeArray(volume.backing);
    return { ...volume, geometry: array?.geometry, array: array?.health };
  });
  return { running: false, ...stored, cacheArray: arrayHealth(cachePath), volumes };
}
