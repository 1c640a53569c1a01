import { constants, statSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { HibachiError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { reasonOf } from '../linux/errno.js';
import { inUseByProcess, openerOf } from '../linux/holders.js';
import { SysfsDevice } from '../linux/sysfs.js';
import { CUT_SIGNAL, withoutKeeper } from './keeper-lock.js';
import { KernelNbd, type NbdDevice } from './kernel-nbd.js';

const SLOW_MS = 5000;
const PROBE_MS = 3000;
const FORCE = '--force gives up what has not reached the server';

/** Unless it is forced, it refuses a device that is in use, and first has the server take all that was written. */
export async function disconnect(device: NbdDevice, force: boolean, log: Log): Promise<void> {
  if (!device.isConnected) throw new HibachiError(`${device.path} is not connected: lsblk shows those that are`);
  const kernel = await KernelNbd.open();
  if (!force) await requireUnopened(device);
  const claim = force ? undefined : await claimAndFlush(device, log);
  try {
    await withoutKeeper(device, force ? CUT_SIGNAL : 'SIGTERM', () => kernel.disconnect(device));
  } finally {
    await claim?.close();
  }
}

/** A program such as QEMU opens a device without claiming it. So does udev, but only for a moment. */
async function requireUnopened({ path }: NbdDevice): Promise<void> {
  const device = SysfsDevice.byNumber(statSync(path, { bigint: true }).rdev)!;
  const deadlineMs = performance.now() + PROBE_MS;
  for (let pid = openerOf(device); pid !== undefined; pid = openerOf(device)) {
    if (performance.now() > deadlineMs) throw new HibachiError(`${inUseByProcess(path, pid).message}. ${FORCE}`);
    await sleep(200);
  }
  const loop = SysfsDevice.all().find((other) => other.loopFile()?.replace(/p\d+$/, '') === path);
  if (loop) throw new HibachiError(`${path} is in use by ${loop.path}: detach that first. ${FORCE}`);
}

/** While the handle is open, nothing can mount the device. */
async function claimAndFlush({ path }: NbdDevice, log: Log): Promise<FileHandle> {
  const timer = setTimeout(() => log.warn({}, `waiting for the server of ${path}; ${FORCE}`), SLOW_MS);
  let handle: FileHandle | undefined;
  try {
    handle = await open(path, constants.O_RDONLY | constants.O_EXCL);
    await handle.sync();
    return handle;
  } catch (cause) {
    await handle?.close();
    const isBusy = (cause as NodeJS.ErrnoException).code === 'EBUSY';
    const problem = isBusy
      ? `${path} is in use: unmount or deactivate what lsblk shows on it`
      : `cannot flush ${path}: ${reasonOf(cause)}`;
    throw new HibachiError(`${problem}. ${FORCE}`, { cause });
  } finally {
    clearTimeout(timer);
  }
}
