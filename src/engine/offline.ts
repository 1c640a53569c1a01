/** What can be done with a cache device that no server has open. The caller closes the driver, unless it says not. */
import { type Clock, SYSTEM_CLOCK } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import { SILENT_LOG } from '../base/log.js';
import { ignore } from '../base/steps.js';
import type { HostClaims } from '../block/host-claim.js';
import { PAGE_BYTES } from '../block/page.js';
import { holdsCache, type NvramDriver } from '../store/devices.js';
import { type Catalog, type Inspection, inspectStore, type VolumeRecord } from '../store/store.js';
import { Engine, type EngineOptions } from './engine.js';
import type { CheckReport, DrainReport, InspectedStatus, VolumeProblem } from './management.js';
import { Ownership } from './ownership/ownership.js';
import { storedStatus, storedVolumeStatus } from './status.js';
import { SERVICE_TUNING } from './volumes/settings.js';

const PROGRESS_EVERY_MS = 250;

export interface CheckCacheOptions extends Partial<Pick<EngineOptions, 'openBacking' | 'claims' | 'clock'>> {
  readonly onProgress?: (fraction: number) => void;
}

export interface SalvageOptions extends Omit<EngineOptions, 'dramBytes' | 'background' | 'settings'> {
  /** Hears what is lost before anything is given up, so that the list outlives a crash of the salvage. */
  readonly onChecked?: (report: CheckReport) => void;
}

export interface SalvageReport {
  /** As found. */
  readonly check: CheckReport;
  readonly drain: DrainReport;
  /**
   * True if all good data is on the arrays and the damage was given up: the arrays then hold older data in the lost
   * ranges, and in whatever pages the damaged records named. Otherwise nothing was given up.
   */
  readonly complete: boolean;
}

/** True also for a cache that is damaged, truncated or of a newer format. */
export function isCache(driver: NvramDriver): Promise<boolean> {
  return holdsCache(driver);
}

/** Writes nothing. */
export async function inspectCache(driver: NvramDriver, clock?: Clock): Promise<InspectedStatus> {
  return describe(await inspectStore(driver, clock));
}

/** Verifies every record and every dirty page, and with `openBacking` asks whose each array is. Writes nothing. */
export async function checkCache(driver: NvramDriver, options: CheckCacheOptions = {}): Promise<CheckReport> {
  const inspection = await inspectStore(driver, options.clock);
  const { catalog, dirtyPages, damagedHeaders, mendable } = inspection;
  const { pagesChecked, lost } = await inspection.verify(options.onProgress);
  const [conflicts, unexamined]: VolumeProblem[][] = [[], []];
  for (const [index, record] of catalog.volumes.entries()) {
    const { name: volume, identity } = record.facts;
    let backing;
    try {
      backing = await options.openBacking?.(identity, { readOnly: true, name: volume });
      if (!backing) continue;
      const ownership = ownershipOf(record, catalog, options.claims, '');
      const { conflict } = await ownership.examine(backing, backing.identity, dirtyPages[index] * PAGE_BYTES);
      if (conflict) conflicts.push({ volume, problem: conflict.message });
    } catch (error) {
      unexamined.push({ volume, problem: messageOf(error) });
    } finally {
      await backing?.close();
    }
  }
  const healthy = lost.length === 0 && damagedHeaders === 0 && conflicts.length === 0;
  return { ...describe(inspection), healthy, pagesChecked, lost, mendable, conflicts, unexamined };
}

/**
 * For a cache that is about to be destroyed. It gives its id, whose claims need not stop its successor, and the
 * function that releases those claims. Call that once the cache is gone.
 */
export async function planSurrender(
  driver: NvramDriver,
  claims: HostClaims,
  cachePath: string,
): Promise<{ cacheId: string; surrender: () => Promise<void> }> {
  const { catalog } = await inspectStore(driver);
  const surrender = async (): Promise<void> => {
    for (const record of catalog.volumes) await ownershipOf(record, catalog, claims, cachePath).surrender();
  };
  return { cacheId: catalog.cacheId, surrender };
}

/** Gets what is good off a damaged cache, and then gives up the rest, so that it can serve again. Closes the driver. */
export async function salvageCache(options: SalvageOptions): Promise<SalvageReport> {
  const { driver, onProgress, clock = SYSTEM_CLOCK } = options;
  const check = await checkCache(driver, { clock, onProgress: (fraction) => onProgress?.(fraction / 2) }).catch(
    async (error) => {
      await driver.close().catch(ignore);
      throw error;
    },
  );
  options.onChecked?.(check);
  const engine = await Engine.open({
    ...options,
    onProgress: undefined,
    dramBytes: PAGE_BYTES,
    background: false,
    salvage: true,
  });
  const showProgress = (): void => {
    onProgress?.(1 - engine.status().dirtyBytes / Math.max(1, 2 * check.dirtyBytes));
    stopProgress = clock.after(PROGRESS_EVERY_MS, showProgress);
  };
  let stopProgress = clock.after(PROGRESS_EVERY_MS, showProgress);
  try {
    const { drain, complete } = await engine.salvage(check.lost.length > 0);
    if (complete) await engine.close();
    return { check, drain, complete };
  } finally {
    stopProgress();
    await engine.close().catch(ignore);
  }
}

function ownershipOf(
  record: VolumeRecord,
  catalog: Catalog,
  claims: HostClaims | undefined,
  cachePath: string,
): Ownership {
  return new Ownership(record, { catalog, claims, cachePath, edgeBytes: SERVICE_TUNING.edgeBytes, log: SILENT_LOG });
}

function describe({ catalog, usage, dirtyPages, damagedHeaders }: Inspection): InspectedStatus {
  const volumes = catalog.volumes.map((record, index) => storedVolumeStatus(record, dirtyPages[index]));
  return { ...storedStatus(usage, catalog, volumes), damagedHeaders };
}
