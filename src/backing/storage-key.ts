/**
 * One name for a piece of storage, however it was reached. A backing's id falls short of that: a cloned file system
 * repeats its files' ids, `--id` may be any word, and a socket has many paths.
 */
import type { BigIntStats } from 'node:fs';
import { realpath, stat, statfs } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { ignore } from '../base/steps.js';
import type { BackingIdentity } from '../block/backing.js';
import { isOnMemoryFileSystem } from '../linux/medium.js';
import { SysfsDevice } from '../linux/sysfs.js';
import { formatNbdUri, parseNbdUri } from '../net/nbd/uri.js';
import { deviceId, FILE_ID, fileId, findDevice, GIVEN_ID } from './identity.js';

const LOOPBACK_NAMES = ['localhost', '127.0.0.1', '::1'];

export interface FilePlace {
  readonly path: string;
  /** The file's id. */
  readonly inode: string;
}

export interface StorageKey {
  readonly text: string;
  /** For a file, or a loop device over one. */
  readonly file?: FilePlace;
  /** The storage is no longer at its location, so its file system is taken to be the one that is there now. */
  readonly isGuess?: boolean;
}

export async function storageKey(backing: BackingIdentity): Promise<StorageKey> {
  const { kind, location } = backing;
  if (kind === 'nbd') return { text: await exportKey(location) };
  const stats = await statOf(location);
  const device = stats?.isBlockDevice() ? SysfsDevice.byNumber(stats.rdev) : undefined;
  const id = backing.id.startsWith(GIVEN_ID) ? await ownId(location, stats, device) : backing.id;
  if (id === undefined) return { text: `path:${location}`, isGuess: !stats };
  if (!id.startsWith(FILE_ID)) return { text: id };
  const path = device?.loopFile() ?? location;
  // A loop device that starts inside its file adds the offset to the file's id.
  const file = { path, inode: kind === 'device' ? id.replace(/\+\d+$/, '') : id };
  return { text: `${id} on ${await fileSystemAt(path)}`, file, isGuess: !(await isStillAt(file)) };
}

/** False only if the file is known to be missing, or another is in its place. */
export async function isStillAt({ path, inode }: FilePlace): Promise<boolean> {
  try {
    // If the file system hangs, it does so here, off the event loop.
    await stat(path);
    return fileId(path) === inode;
  } catch (error) {
    return !['ENOENT', 'ENOTDIR'].includes((error as NodeJS.ErrnoException).code ?? '');
  }
}

/** Undefined for a device that has no id, or shares it with a clone. */
async function ownId(path: string, stats?: BigIntStats, device?: SysfsDevice): Promise<string | undefined> {
  if (stats?.isFile()) return fileId(path);
  const id = device && (await deviceId(device));
  return id && (id.startsWith(FILE_ID) || (await findDevice(id, path).catch(ignore))) ? id : undefined;
}

/** It must outlast a reboot, which device numbers do not, and read the same for every user. */
async function fileSystemAt(path: string): Promise<string> {
  const stats = await statOf(path);
  if (!stats) return fileSystemAt(dirname(path));
  const { type } = await statfs(path);
  if (isOnMemoryFileSystem(path)) return `memory:${stats.dev}`;
  const device = SysfsDevice.byNumber(stats.dev);
  return `${type}:${device?.attribute('start') ?? 0}:${(device && (await deviceId(device.disk()))) ?? ''}`;
}

async function exportKey(uri: string): Promise<string> {
  const { address, exportName } = parseNbdUri(uri);
  if ('host' in address) {
    const host = LOOPBACK_NAMES.includes(address.host) ? LOOPBACK_NAMES[0] : address.host.replace(/\.$/, '');
    return formatNbdUri({ address: { ...address, host }, exportName });
  }
  return formatNbdUri({ address: { path: await withoutLinks(address.path) }, exportName });
}

/** As far as the path exists. */
async function withoutLinks(path: string): Promise<string> {
  return realpath(path).catch(async () => join(await withoutLinks(dirname(path)), basename(path)));
}

function statOf(path: string): Promise<BigIntStats | undefined> {
  return stat(path, { bigint: true }).catch(() => undefined);
}
