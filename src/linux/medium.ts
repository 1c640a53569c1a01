/** Storage that a power cut empties. */
import { statfsSync, statSync } from 'node:fs';
import { SysfsDevice } from './sysfs.js';

/** tmpfs, ramfs and hugetlbfs. */
const MEMORY_FILE_SYSTEMS = [0x01021994, 0x858458f6, 0x958458f6];

export function isOnMemoryFileSystem(file: string): boolean {
  return MEMORY_FILE_SYSTEMS.includes(statfsSync(file).type);
}

/** Looks through file systems, loop devices, md and device-mapper for RAM underneath. */
export function isVolatile(path: string): boolean {
  const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
  if (!stats || stats.isCharacterDevice()) return false;
  if (stats.isFile() && isOnMemoryFileSystem(path)) return true;
  const device = SysfsDevice.byNumber(stats.isFile() ? stats.dev : stats.rdev);
  return device !== undefined && isVolatileDevice(device.disk());
}

function isVolatileDevice(disk: SysfsDevice): boolean {
  const file = disk.loopFile();
  if (file !== undefined) return isVolatile(file);
  return /^(z?ram|nullb)\d+$/.test(disk.name) || disk.members().some((member) => isVolatileDevice(member.disk()));
}
