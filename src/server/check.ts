import { SILENT_LOG } from '../base/log.js';
import type { CheckReport, DrainReport } from '../engine/management.js';
import { checkCache, salvageCache } from '../engine/offline.js';
import { Backings, claimOptions } from './backings.js';
import type { CacheOptions } from './cache.js';
import { withDevice } from './operate.js';
import { reachCache } from './reach.js';

export interface CheckOptions extends Pick<CacheOptions, 'log' | 'trust'> {
  /** Drains what is good. With no server running, it then gives up what is damaged. */
  readonly salvage?: boolean;
  /** Hears what is lost before anything is given up. */
  readonly onChecked?: (report: CheckReport, running: boolean) => void;
  readonly onProgress?: (fraction: number) => void;
}

export interface CheckResult extends CheckReport {
  /** A running server has mended what is `mendable`. */
  readonly running: boolean;
  readonly drain?: DrainReport;
  /** The damage was given up, and the cache can be served again. */
  readonly salvaged: boolean;
}

/** Verifies a cache, through its server or on the device. Without `salvage` it changes nothing. */
export async function verifyCache(cachePath: string, options: CheckOptions = {}): Promise<CheckResult> {
  const { salvage, trust, log = SILENT_LOG, onChecked, onProgress } = options;
  const { server, driver } = await reachCache(cachePath, { readOnly: !salvage });
  if (server) {
    const report = await server.verify();
    onChecked?.(report, true);
    return { ...report, running: true, drain: salvage ? await server.drain({}) : undefined, salvaged: false };
  }
  const backings = new Backings(cachePath, log);
  const ownership = { openBacking: backings.reopen.bind(backings), ...claimOptions(cachePath) };
  return withDevice(cachePath, driver, async () => {
    if (!salvage) {
      const report = await checkCache(driver, { ...ownership, onProgress });
      onChecked?.(report, false);
      return { ...report, running: false, salvaged: false };
    }
    const { check, drain, complete } = await salvageCache({
      driver,
      ...ownership,
      trust,
      log,
      onChecked: (report) => onChecked?.(report, false),
      onProgress,
    });
    return { ...check, running: false, drain, salvaged: complete };
  });
}
