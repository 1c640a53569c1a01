import { type NvramDriver, openCacheDevice, type CacheDeviceOptions } from '../store/devices.js';
import { InUseError } from '../linux/holders.js';
import { findServer } from './control/client.js';
import type { CacheService } from './control/service.js';

/** Each waits a second for the lock. That outlasts another command's look at the cache, and a server's start. */
const ATTEMPTS = 3;

export type Reached = { server: CacheService; driver?: undefined } | { driver: NvramDriver; server?: undefined };

/** The process that holds a cache; or, if there is none, its device, open for this process alone. */
export async function reachCache(cachePath: string, options: CacheDeviceOptions = {}): Promise<Reached> {
  for (let attempt = 1; ; attempt++) {
    const server = await findServer(cachePath);
    if (server) return { server };
    try {
      return { driver: await openCacheDevice(cachePath, options) };
    } catch (error) {
      if (!(error instanceof InUseError) || error.pid === process.pid || attempt === ATTEMPTS) throw error;
    }
  }
}
