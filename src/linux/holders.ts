/** Who has a file or device, for the message that refuses it. */
import { type BigIntStats, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { HibachiError } from '../base/errors.js';
import { listFolder, readKernelFile, SysfsDevice } from './sysfs.js';

/** A cache or backing that something else has open. `pid` is that process, where it is one and can be seen. */
export class InUseError extends HibachiError {
  constructor(
    message: string,
    readonly pid?: number,
  ) {
    super(message);
  }
}

/** The device and all that share its sectors. */
function relatives(device: SysfsDevice): SysfsDevice[] {
  const disk = device.disk();
  return disk === device ? [device, ...device.partitions()] : [device, disk];
}

function rowsOf(path: string): string[][] {
  return (readKernelFile(path)?.split('\n') ?? []).map((line) => line.split(/\s+/));
}

function isSwap(path: string, root: string): boolean {
  return rowsOf(join(root, 'proc/swaps')).some((row) => row[0].replaceAll('\\040', ' ') === path);
}

/** What the kernel does with a device and how to end that, or undefined. */
export function kernelUseOf(device: SysfsDevice, root = '/'): string | undefined {
  const mounts = rowsOf(join(root, 'proc/self/mountinfo'));
  for (const part of relatives(device)) {
    const number = part.attribute('dev');
    // btrfs shows a device number of its own, so the source counts too.
    const mount = mounts.find((row) => row[2] === number || row[row.indexOf('-') + 2] === part.path);
    if (mount) return `${part.path} is mounted on ${mount[4].replaceAll('\\040', ' ')}. Unmount it first`;
    if (isSwap(part.path, root)) return `${part.path} is swap space. Run swapoff on it first`;
    const [holder] = part.holders();
    const mapperName = holder?.attribute('dm/name');
    if (mapperName) {
      return `${part.path} is held by /dev/mapper/${mapperName}. Use that device, or deactivate it (vgchange -an, for LVM)`;
    }
    if (holder) return `${part.path} is held by ${holder.path}. Use that device, or stop it`;
  }
  return undefined;
}

/** As `kernelUseOf`, for a file and the loop devices over it. */
export function kernelUseOfFile(realPath: string, root = '/'): string | undefined {
  if (isSwap(realPath, root)) return `${realPath} is swap space. Run swapoff on it first`;
  const loops = SysfsDevice.all(root).filter((device) => device.loopFile() === realPath);
  return loops.map((loop) => kernelUseOf(loop, root)).find((use) => use !== undefined);
}

export function lockHolderOf(stats: BigIntStats): number | undefined {
  // The device number is left out: under overlayfs and btrfs it is not the one that `stat` gives.
  const locks = rowsOf('/proc/locks').filter((row) => row[1] === 'FLOCK' && row[5]?.endsWith(`:${stats.ino}`));
  return locks.map((row) => Number(row[4])).find((pid) => pid > 0);
}

export function openerOf(device: SysfsDevice): number | undefined {
  const paths = relatives(device).map((part) => part.path);
  const isOpen = (link: string): boolean => {
    try {
      return paths.includes(readlinkSync(link));
    } catch {
      return false;
    }
  };
  const pids = [process.pid, ...listFolder('/proc').map(Number).filter(Number.isInteger)];
  return pids.find((pid) => listFolder(`/proc/${pid}/fd`).some((fd) => isOpen(`/proc/${pid}/fd/${fd}`)));
}

export function inUseByProcess(subject: string, pid: number | undefined): InUseError {
  if (pid === process.pid) {
    const advice = 'The cache and each volume need storage of their own, and two names for one device do not count';
    return new InUseError(`${subject} is already open as the cache or as another volume. ${advice}`, pid);
  }
  const program = readKernelFile(`/proc/${pid}/comm`)?.replace(/\p{Cc}/gu, '?');
  const holder = pid === undefined ? 'another process' : `process ${pid}${program ? ` (${program})` : ''}`;
  return new InUseError(`${subject} is in use by ${holder}. Stop that first`, pid);
}
