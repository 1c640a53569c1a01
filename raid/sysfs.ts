/** Walks a stack of block devices. No attribute read in raid/ waits for a disk, so its calls are synchronous. */
import { statSync, type BigIntStats } from 'node:fs';
import { SysfsDevice } from '../src/linux/sysfs.js';

/** sysfs and device-mapper count in these, whatever the device's own sector size. */
export const KERNEL_SECTOR_BYTES = 512;

export interface SysfsOptions {
  /** The folder that holds `sys`. Defaults to `/`. */
  readonly root?: string;
}

function statusOf(path: string): BigIntStats | undefined {
  try {
    return statSync(path, { bigint: true });
  } catch {
    return undefined;
  }
}

/** The device that a block special file names. */
export function deviceAt(path: string, { root }: SysfsOptions = {}): SysfsDevice | undefined {
  const status = statusOf(path);
  return status?.isBlockDevice() ? SysfsDevice.byNumber(status.rdev, root) : undefined;
}

/** As `deviceAt`, or for a file, the device under its file system. Btrfs, ZFS, tmpfs and network mounts name none. */
export function deviceHolding(path: string, { root }: SysfsOptions = {}): SysfsDevice | undefined {
  const status = statusOf(path);
  return status?.isFile() ? SysfsDevice.byNumber(status.dev, root) : deviceAt(path, { root });
}

export function isPartition(device: SysfsDevice): boolean {
  return device.attribute('partition') !== undefined;
}

export function isMapped(device: SysfsDevice): boolean {
  return device.attribute('dm/name') !== undefined;
}

export function isArray(device: SysfsDevice): boolean {
  return device.attribute('md/array_state') !== undefined;
}

/** A stopped array stays in sysfs, empty, for as long as its node is opened now and then. */
export function isStoppedArray(device: SysfsDevice): boolean {
  return device.attribute('md/array_state') === 'clear';
}

/** The devices that one is built on. */
export function devicesBelow(device: SysfsDevice): SysfsDevice[] {
  return isPartition(device) ? [device.disk()] : device.members();
}

/** The name that an operator knows. */
export function nodeOf(device: SysfsDevice): string {
  return isMapped(device) ? `/dev/mapper/${device.attribute('dm/name')}` : `/dev/${device.name.replaceAll('!', '/')}`;
}

/** An attribute's first number. While md reshapes, some read `new (old)`, and this is the new one. */
export function numberOf(device: SysfsDevice, attribute: string): number | undefined {
  const value = parseInt(device.attribute(attribute) ?? '', 10);
  return Number.isNaN(value) ? undefined : value;
}

export function sizeBytesOf(device: SysfsDevice): number {
  return (numberOf(device, 'size') ?? 0) * KERNEL_SECTOR_BYTES;
}
