import { fchmodSync } from 'node:fs';
import { open, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { HibachiError } from '../../base/errors.js';
import { ExclusiveHandle } from '../../linux/exclusive-handle.js';
import { reasonOf } from '../../linux/errno.js';
import { InUseError } from '../../linux/holders.js';
import { PAGE_BYTES } from '../../block/page.js';
import { formatSize } from '../../base/units.js';
import { type DirectOptions, openDirectDriver } from './direct-driver.js';
import type { DriverInfo, NvramDriver } from './driver.js';
import { openMappedDriver } from './mapped-driver.js';
import { allocateFile, checkDeviceHolds } from './room.js';

export { InUseError };
export { COMPLETION_MODES, type CompletionMode } from './direct-driver.js';

export const CACHE_DRIVERS = ['mapped', 'direct'] as const satisfies DriverInfo['driver'][];

const OWNER_ONLY = 0o600;

export interface CacheDeviceOptions extends DirectOptions {
  /** Makes a file of this size if it is missing or empty. Anything else is opened as it is. */
  readonly createBytes?: number;
  /** Gives an existing file this size, cutting off what lies past it. Of a device, only this much is used. */
  readonly resizeBytes?: number;
  readonly readOnly?: boolean;
  /** By default a block device gets `direct`, and a file or devdax device `mapped`. */
  readonly driver?: DriverInfo['driver'];
}

/** Opens a cache for this process alone, or rejects with an `InUseError`. It does not look at the format. */
export function openCacheDevice(path: string, options: CacheDeviceOptions = {}): Promise<NvramDriver> {
  return withCacheDevice(path, options, (handle, sizeBytes) => openDriver(handle, sizeBytes, options));
}

export async function openDriver(
  handle: ExclusiveHandle,
  sizeBytes: number,
  options: CacheDeviceOptions,
): Promise<NvramDriver> {
  const driver = options.driver ?? (handle.kind === 'device' ? 'direct' : 'mapped');
  return driver === 'direct' ? openDirectDriver(handle, sizeBytes, options) : openMappedDriver(handle, sizeBytes);
}

/** `use` owns the handle, unless it fails. A file that was made for it is then removed. */
export async function withCacheDevice<T>(
  path: string,
  options: CacheDeviceOptions,
  use: (handle: ExclusiveHandle, sizeBytes: number) => Promise<T>,
): Promise<T> {
  const readOnly = options.readOnly ?? false;
  const created = options.createBytes !== undefined && !readOnly && (await createFile(path));
  try {
    return await ExclusiveHandle.open(path, { role: 'cache', readOnly }, async (handle) =>
      use(handle, await settleSize(handle, options)),
    );
  } catch (error) {
    // If another process got to the new file first, it is that one's now.
    if (created && !(error instanceof InUseError)) await rm(path, { force: true });
    throw error;
  }
}

/** False if something is there already. */
async function createFile(path: string): Promise<boolean> {
  if (/^\/dev\/(?!shm\/)/.test(path)) return false; // A mistyped device must not become a file in memory.
  try {
    await (await open(path, 'wx', OWNER_ONLY)).close();
    const folder = await open(dirname(path), 'r');
    await folder.sync().finally(() => folder.close());
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EEXIST') return false;
    throw new HibachiError(`cannot create the cache ${path}: ${reasonOf(error)}. Name a folder that you can write to`);
  }
}

/** The bytes to use, in whole pages. */
async function settleSize(handle: ExclusiveHandle, options: CacheDeviceOptions): Promise<number> {
  const presentBytes = handle.measure().sizeBytes;
  const isNew = handle.kind === 'file' && presentBytes === 0;
  const wantedBytes = handle.readOnly ? undefined : (options.resizeBytes ?? (isNew ? options.createBytes : undefined));
  const sizeBytes = Math.floor((wantedBytes ?? presentBytes) / PAGE_BYTES) * PAGE_BYTES;
  if (sizeBytes === 0) {
    const size = formatSize(wantedBytes ?? presentBytes);
    throw new HibachiError(
      `${handle.subject} is too small to be a cache (${size}). Check the path, or format it with a larger --size`,
    );
  }
  if (handle.kind === 'file' && wantedBytes !== undefined) await allocate(handle, presentBytes, sizeBytes);
  else checkDeviceHolds(handle, presentBytes, sizeBytes);
  return sizeBytes;
}

async function allocate(handle: ExclusiveHandle, presentBytes: number, sizeBytes: number): Promise<void> {
  await allocateFile(handle, presentBytes, sizeBytes);
  const thread = handle.queue({ depth: 1 });
  if (handle.stats.uid === BigInt(process.geteuid!()) || process.geteuid!() === 0) fchmodSync(handle.fd, OWNER_ONLY);
  await thread.sync();
  await thread.close();
}
