/** `format`. Everything that can be refused is refused before the first byte is destroyed. */
import { rmSync, statSync, truncateSync } from 'node:fs';
import { resolve } from 'node:path';
import { probeContents } from '../backing/probe.js';
import type { Backing, BackingIdentity } from '../block/backing.js';
import type { HostClaim, HostClaims } from '../block/host-claim.js';
import { HibachiError, messageOf, UsageError } from '../base/errors.js';
import { SILENT_LOG } from '../base/log.js';
import { shellWord } from '../base/shell-word.js';
import { ignore } from '../base/steps.js';
import { formatSize } from '../base/units.js';
import { Engine, type EngineOptions } from '../engine/engine.js';
import { inspectCache, isCache, planSurrender } from '../engine/offline.js';
import {
  type DriverInfo,
  type NvramDriver,
  formatCache,
  checkCacheSize,
  MIN_CACHE_BYTES,
  openCacheDevice,
} from '../store/devices.js';
import { Backings, claimOptions } from './backings.js';
import { inUseBy } from './cache.js';
import { MAINTENANCE_DRAM_BYTES, settleDram } from './dram.js';
import { reachCache } from './reach.js';
import type { AttachRequest } from './control/service.js';
import { VolatileGuard } from './volatile-guard.js';

export interface CreateCacheOptions {
  /** Needed for a new file. Of a device, only this much is used. */
  readonly sizeBytes?: number;
  /** The first volume. */
  readonly volume?: Omit<AttachRequest, 'adopt' | 'force' | 'volatile'>;
  /** Overwrites whatever the device holds, except a cache that may hold dirty data. */
  readonly force?: boolean;
  /** Overwrites a cache, and gives up its dirty data. */
  readonly discardDirty?: boolean;
  /** Accepts a cache that a reboot erases, in front of a backing that it does not. */
  readonly volatile?: boolean;
}

/** Makes a cache on a file or device. It never writes to the backing. */
export async function createCache(cachePath: string, options: CreateCacheOptions = {}): Promise<DriverInfo> {
  const { sizeBytes, volume } = options;
  const found = findNode(cachePath);
  if (found !== 'something' && sizeBytes === undefined) {
    const state = found === 'nothing' ? 'does not exist' : 'is empty';
    throw new UsageError(`${cachePath} ${state}: check the path, or give --size to make a cache file`);
  }
  if (sizeBytes !== undefined) checkSize(sizeBytes);

  const backings = new Backings(cachePath, SILENT_LOG);
  const guarded = (device: DriverInfo, backing: Backing): Promise<Backing> =>
    new VolatileGuard(cachePath, device).admit(backing, options.volatile);
  const { claims, cachePath: claimedAs } = claimOptions(cachePath);
  // They are the host's, as they will be once the cache that is there now has been destroyed.
  const successorClaims = new DraftClaims(claims);
  const rehearseVolume = async (device?: DriverInfo): Promise<number | undefined> => {
    const backing = volume && (await backings.open(volume));
    return backing && rehearse(device ? await guarded(device, backing) : backing, volume, successorClaims);
  };
  if (found === 'something') await checkTarget(cachePath, options, successorClaims, rehearseVolume);
  else await rehearseVolume();

  const backing = volume && (await backings.open(volume));
  let driver: NvramDriver | undefined;
  try {
    driver = await openCacheDevice(cachePath, { createBytes: sizeBytes, resizeBytes: sizeBytes });
    if (backing) await guarded(driver.info, backing);
    await formatCache(driver);
    await successorClaims.commit();
    if (backing) await attachFirst(driver, backing, volume, { claims, cachePath: claimedAs });
    return driver.info;
  } catch (error) {
    if (driver && found === 'nothing') rmSync(cachePath, { force: true });
    if (driver && found === 'empty') truncateSync(cachePath);
    throw error;
  } finally {
    await backing?.close();
    await driver?.close();
  }
}

/** Claims that are written only by `commit`, so that a refusal leaves the host's as they were. */
class DraftClaims implements HostClaims {
  private readonly drafts = new Map<string, [BackingIdentity, HostClaim]>();

  constructor(private readonly real: HostClaims) {}

  async read(backing: BackingIdentity): Promise<HostClaim | undefined> {
    return this.drafts.get(backing.id)?.[1] ?? this.real.read(backing);
  }

  async write(backing: BackingIdentity, claim: HostClaim): Promise<void> {
    this.drafts.set(backing.id, [backing, claim]);
  }

  async commit(): Promise<void> {
    for (const [backing, claim] of this.drafts.values()) await this.real.write(backing, claim);
  }
}

function findNode(path: string): 'nothing' | 'empty' | 'something' {
  try {
    const stats = statSync(path);
    return stats.isFile() && stats.size === 0 ? 'empty' : 'something';
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'ENOENT' ? 'nothing' : 'something';
  }
}

function checkSize(sizeBytes: number): void {
  try {
    checkCacheSize(sizeBytes);
  } catch (error) {
    throw new UsageError(`${messageOf(error)}: give a --size in that range`);
  }
  settleDram(sizeBytes, MAINTENANCE_DRAM_BYTES);
}

/** The target stays locked while the backing is tried, which shows up two names for one device. */
async function checkTarget(
  cachePath: string,
  { sizeBytes, force, discardDirty }: CreateCacheOptions,
  successorClaims: HostClaims,
  rehearseVolume: (device: DriverInfo) => Promise<number | undefined>,
): Promise<void> {
  const { server, driver } = await reachCache(cachePath, { readOnly: true });
  if (server) throw await inUseBy(server, cachePath);
  try {
    const isOurs = await isCache(driver);
    if (isOurs && !discardDirty) await refuseDirty(cachePath, driver);
    // A cache too damaged to name its backings keeps its claims, and its successor needs --take-over.
    if (isOurs) await (await planSurrender(driver, successorClaims, resolve(cachePath)).catch(ignore))?.surrender();
    const backingBytes = await rehearseVolume(driver.info);
    if (sizeBytes === undefined) checkSize(driver.info.sizeBytes);
    if (force || (isOurs && discardDirty)) return;
    if (isOurs)
      throw new HibachiError(`${cachePath} is a cache already, with no dirty data: add --force to start anew`);

    const swapped = backingBytes !== undefined && driver.info.sizeBytes > backingBytes;
    const order = swapped
      ? ' It is larger than the backing: are the two in the wrong order? The cache comes first.'
      : '';
    const { blank, signature } = await probeContents(cachePath, driver);
    if (signature !== undefined || !blank) {
      const what = signature ?? 'data that blkid does not know';
      throw new HibachiError(
        `${cachePath} holds ${what}.${order} If it served another cache, it may hold that cache's dirty data: ` +
          'drain that first. To destroy what is there, add --force',
      );
    }
    if (swapped) throw new HibachiError(`${cachePath} is an unlikely cache.${order} If it is right, add --force`);
  } finally {
    await driver.close();
  }
}

async function refuseDirty(cachePath: string, driver: NvramDriver): Promise<void> {
  const giveUp = 'To give that data up for good, add --discard-dirty';
  const { dirtyBytes, volumes, damagedHeaders } = await inspectCache(driver).catch((error: unknown) => {
    throw new HibachiError(`${cachePath} is a cache that may hold dirty data: ${messageOf(error)}. ${giveUp}`);
  });
  if (damagedHeaders > 0) {
    const salvage = `Save what is good with "hibachi check ${shellWord(cachePath)} --salvage"`;
    throw new HibachiError(`${cachePath} is a damaged cache that may hold dirty data. ${salvage}. ${giveUp}`);
  }
  if (dirtyBytes === 0) return;
  const backings = volumes.filter((volume) => volume.dirtyBytes > 0).map((volume) => volume.backing);
  throw new HibachiError(
    `${cachePath} holds ${formatSize(dirtyBytes)} of dirty data for ${backings.join(' and ')}. ` +
      `Write it back with "hibachi flush ${shellWord(cachePath)}". ${giveUp}`,
  );
}

/** Attaches the volume to a small cache in memory, to hear any refusal in good time. Gives the backing's size. */
async function rehearse(backing: Backing, volume: AttachRequest, claims: HostClaims): Promise<number> {
  const bytes = Buffer.alloc(2 * MIN_CACHE_BYTES);
  const driver: NvramDriver = {
    info: { driver: 'mapped', persistence: 'none', durable: false, sizeBytes: bytes.length },
    read: (offsetBytes, into) => void bytes.copy(into, 0, offsetBytes),
    write: (offsetBytes, data) => void bytes.set(data, offsetBytes),
    commit: () => undefined,
    close: async () => undefined,
  };
  await formatCache(driver)
    .then(() => attachFirst(driver, backing, volume, { claims: new DraftClaims(claims) }))
    .finally(() => backing.close());
  return backing.info.sizeBytes;
}

async function attachFirst(
  driver: NvramDriver,
  backing: Backing,
  { name, readOnly, lun, serial, naa, takeOver }: AttachRequest,
  claiming: Pick<EngineOptions, 'claims' | 'cachePath'>,
): Promise<void> {
  const openBacking = (): Promise<never> => Promise.reject(new HibachiError('a new cache has no volumes to open'));
  const engine = await Engine.open({
    driver,
    openBacking,
    dramBytes: MAINTENANCE_DRAM_BYTES,
    background: false,
    ...claiming,
  });
  await engine.attach(backing, { name, readOnly, lun, serial, naa, takeOver }).finally(() => engine.close());
}
