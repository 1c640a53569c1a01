/** What tells one file or block device from all others, whatever it is called today. */
import { realpathSync, statSync } from 'node:fs';
import { HibachiError } from '../base/errors.js';
import { SysfsDevice } from '../linux/sysfs.js';
import { native } from '../linux/native.js';
import { blkidTags } from './probe.js';

/** An id from `--id`. Nothing on the device confirms it. */
export const GIVEN_ID = 'given:';

/** The id of a file, and of a loop device over it. */
export const FILE_ID = 'inode:';

type Source = (device: SysfsDevice) => string | undefined | Promise<string | undefined>;

/** Best first. A stored id is looked up by its own source, so one that a later kernel adds changes nothing. */
const SOURCES: Readonly<Record<string, Source>> = {
  'md-uuid': (device) => device.attribute('md/uuid'),
  'dm-uuid': (device) => device.attribute('dm/uuid'),
  partuuid: partitionUuid,
  wwid: (device) => device.attribute('wwid') ?? device.attribute('device/wwid'),
  serial: (device) => device.attribute('serial') ?? device.attribute('device/serial'),
  inode: loopInode,
  partition: placeOnDisk,
};

/** File systems hand a deleted file's inode to the next one, so its birth is part of the id, or else its path. */
export function fileId(path: string): string {
  const { ino } = statSync(path, { bigint: true });
  return `${FILE_ID}${ino}:${native().describeFile(path).birthNs ?? realpathSync(path)}`;
}

export async function deviceId(device: SysfsDevice): Promise<string | undefined> {
  for (const source of Object.keys(SOURCES)) {
    const id = await idFrom(source, device);
    if (id !== undefined) return id;
  }
  return undefined;
}

export async function hasId(device: SysfsDevice, id: string): Promise<boolean> {
  return (await idFrom(id.slice(0, id.indexOf(':')), device)) === id;
}

/** The device with this id. Several loop devices over one file are the same storage; any other twins may be clones. */
export async function findDevice(id: string, preferredPath: string, root = '/'): Promise<SysfsDevice | undefined> {
  const found: SysfsDevice[] = [];
  for (const device of SysfsDevice.all(root)) if (await hasId(device, id)) found.push(device);
  // A cloned file system repeats its files' inodes and birth times.
  const storage = new Set(found.map((device) => (id.startsWith(FILE_ID) ? loopFileSystem(device) : device)));
  if (storage.size > 1) {
    throw new HibachiError(
      `${found.map((device) => device.path).join(' and ')} have the same identity, ${id}. If they are paths to one ` +
        'drive, use its multipath device. If one is a copy, disconnect it, or attach the right one with --id',
    );
  }
  return found.find((device) => device.path === preferredPath) ?? found[0];
}

/** Refuses an md array or mapped device that has a node but takes no requests. */
export function checkActive(device: SysfsDevice): void {
  const disk = device.disk();
  const state = disk.attribute('md/array_state');
  if (state !== undefined && ['clear', 'inactive', 'suspended'].includes(state)) {
    throw new HibachiError(
      `the array ${disk.path} is inactive. See /proc/mdstat, and start it with mdadm --assemble or --run`,
    );
  }
  if (disk.attribute('dm/suspended') === '1') {
    throw new HibachiError(`${disk.path} is suspended. Resume it with dmsetup resume`);
  }
}

async function idFrom(source: string, device: SysfsDevice): Promise<string | undefined> {
  const value = Object.hasOwn(SOURCES, source) ? await SOURCES[source](device) : undefined;
  // Firmware without a number of its own reports zeroes.
  if (value === undefined || /^(\w+\.)?[0\s:-]*$/.test(value)) return undefined;
  return `${source}:${value.replace(/[\s\p{Cc}]+/gu, ' ')}`;
}

async function partitionUuid(device: SysfsDevice): Promise<string | undefined> {
  if (device.disk() === device) return undefined;
  const known = /^PARTUUID=(.+)$/m.exec(device.attribute('uevent') ?? '')?.[1];
  const uuid = known ?? (await blkidTags(device.path)).get('PART_ENTRY_UUID');
  // An MBR without a disk signature gives the same ones on every disk.
  return uuid === undefined || /^0{8}-\w\w$/.test(uuid) ? undefined : uuid.toLowerCase();
}

/** For a partition table without UUIDs. */
async function placeOnDisk(device: SysfsDevice): Promise<string | undefined> {
  const diskId = device.disk() === device ? undefined : await deviceId(device.disk());
  return diskId && `${device.attribute('start')}:${diskId}`;
}

function loopFileSystem(loop: SysfsDevice): number | undefined {
  return statSync(loop.loopFile() ?? '', { throwIfNoEntry: false })?.dev;
}

/** A loop device has the id of its file. */
function loopInode(device: SysfsDevice): string | undefined {
  const file = device.loopFile();
  const offsetBytes = Number(device.attribute('loop/offset') ?? 0);
  try {
    if (file === undefined || !statSync(file).isFile()) return undefined;
    return `${fileId(file).slice(FILE_ID.length)}${offsetBytes > 0 ? `+${offsetBytes}` : ''}`;
  } catch {
    return undefined;
  }
}
