/** What a file or device is stored on in the end, seen through file systems, loop devices, md and device-mapper. */
import { statfsSync, statSync } from 'node:fs';
import { SysfsDevice } from './sysfs.js';

/** tmpfs, ramfs and hugetlbfs. */
const MEMORY_FILE_SYSTEMS = [0x01021994, 0x858458f6, 0x958458f6];

type Medium = 'memory' | 'solid-state' | 'other';

export function isOnMemoryFileSystem(file: string): boolean {
  return MEMORY_FILE_SYSTEMS.includes(statfsSync(file).type);
}

/** Whether a power cut erases any of it. */
export function isVolatile(path: string): boolean {
  return mediaAt(path).includes('memory');
}

/** Whether all of it is known to have no moving parts. */
export function isSolidState(storage: string | SysfsDevice): boolean {
  return !(typeof storage === 'string' ? mediaAt(storage) : mediaUnder(storage)).includes('other');
}

function mediaAt(path: string): Medium[] {
  const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
  if (!stats || stats.isCharacterDevice()) return ['other'];
  if (stats.isFile() && isOnMemoryFileSystem(path)) return ['memory'];
  const device = SysfsDevice.byNumber(stats.isFile() ? stats.dev : stats.rdev);
  return device ? mediaUnder(device) : ['other'];
}

function mediaUnder(device: SysfsDevice): Medium[] {
  const disk = device.disk();
  const file = disk.loopFile();
  if (file !== undefined) return mediaAt(file);
  if (/^(z?ram|nullb)\d+$/.test(disk.name)) return ['memory'];
  const members = disk.members();
  if (members.length > 0) return members.flatMap(mediaUnder);
  // Network devices say that they do not rotate, whatever is at the other end.
  return [disk.attribute('queue/rotational') === '0' && !/^[nr]bd\d/.test(disk.name) ? 'solid-state' : 'other'];
}
