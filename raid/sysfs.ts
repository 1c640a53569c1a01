/** Block devices as sysfs shows them. No attribute read here waits for a disk, so the calls are synchronous. */
import { existsSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

/** sysfs and device-mapper count in these, whatever the device's own sector size. */
export const KERNEL_SECTOR_BYTES = 512;

export interface SysfsOptions {
  /** Where sysfs is mounted. Defaults to `/sys`. */
  readonly sysfsRoot?: string;
}

/** Undefined for what is absent or unreadable: devices come and go between two reads. */
function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** A `dev_t` as `MAJOR:MINOR`, by glibc's layout of its bits. */
export function deviceNumber(dev: bigint): string {
  const major = ((dev >> 8n) & 0xfffn) | ((dev >> 32n) & 0xfffff000n);
  const minor = (dev & 0xffn) | ((dev >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}

export class SysfsDevice {
  private constructor(
    private readonly root: string,
    private readonly folder: string,
  ) {}

  private static following(root: string, link: string): SysfsDevice | undefined {
    return attempt(() => new SysfsDevice(root, realpathSync(link)));
  }

  static named(name: string, { sysfsRoot = '/sys' }: SysfsOptions = {}): SysfsDevice | undefined {
    return SysfsDevice.following(sysfsRoot, join(sysfsRoot, 'class', 'block', name));
  }

  static numbered(number: string, { sysfsRoot = '/sys' }: SysfsOptions = {}): SysfsDevice | undefined {
    return SysfsDevice.following(sysfsRoot, join(sysfsRoot, 'dev', 'block', number));
  }

  /** The device that a block special file names. */
  static at(path: string, options?: SysfsOptions): SysfsDevice | undefined {
    const stats = attempt(() => statSync(path, { bigint: true }));
    return stats?.isBlockDevice() ? SysfsDevice.numbered(deviceNumber(stats.rdev), options) : undefined;
  }

  /** The device under the file system that holds a file. Btrfs, ZFS, tmpfs and network mounts name none. */
  static under(path: string, options?: SysfsOptions): SysfsDevice | undefined {
    const stats = attempt(() => statSync(path, { bigint: true }));
    return stats?.isFile() ? SysfsDevice.numbered(deviceNumber(stats.dev), options) : undefined;
  }

  /** Every device and partition, in the order of their names. */
  static all(options: SysfsOptions = {}): SysfsDevice[] {
    const names = attempt(() => readdirSync(join(options.sysfsRoot ?? '/sys', 'class', 'block'))) ?? [];
    names.sort(new Intl.Collator('en', { numeric: true }).compare);
    return names.flatMap((name) => SysfsDevice.named(name, options) ?? []);
  }

  /** The kernel's name: `md0`, `sda1`, `dm-3`. */
  get name(): string {
    return basename(this.folder);
  }

  /** The name that an operator knows. */
  get path(): string {
    const mapped = this.text('dm/name');
    return mapped === undefined ? `/dev/${this.name.replaceAll('!', '/')}` : `/dev/mapper/${mapped}`;
  }

  get sizeBytes(): number {
    return (this.number('size') ?? 0) * KERNEL_SECTOR_BYTES;
  }

  /** For a partition, the device that it is part of. */
  get whole(): SysfsDevice | undefined {
    return this.has('partition') ? new SysfsDevice(this.root, dirname(this.folder)) : undefined;
  }

  get partitions(): SysfsDevice[] {
    const names = this.list('.').filter((name) => name.startsWith(this.name) && this.has(join(name, 'partition')));
    return names.map((name) => new SysfsDevice(this.root, join(this.folder, name)));
  }

  /** The devices that this one is built on. */
  get lower(): SysfsDevice[] {
    const whole = this.whole;
    return whole ? [whole] : this.linkedFrom('slaves');
  }

  /** The devices that are built on this one. */
  get holders(): SysfsDevice[] {
    return this.linkedFrom('holders');
  }

  has(attribute: string): boolean {
    return existsSync(join(this.folder, attribute));
  }

  text(attribute: string): string | undefined {
    return attempt(() => readFileSync(join(this.folder, attribute), 'utf8').trim());
  }

  /** The attribute's first number. While md reshapes, some read `new (old)`, and this is the new one. */
  number(attribute: string): number | undefined {
    const value = parseInt(this.text(attribute) ?? '', 10);
    return Number.isNaN(value) ? undefined : value;
  }

  list(folder: string): string[] {
    return attempt(() => readdirSync(join(this.folder, folder)).sort()) ?? [];
  }

  /** The device that a symbolic link among the attributes leads to. */
  linked(attribute: string): SysfsDevice | undefined {
    return SysfsDevice.following(this.root, join(this.folder, attribute));
  }

  private linkedFrom(folder: string): SysfsDevice[] {
    return this.list(folder).flatMap((name) => this.linked(join(folder, name)) ?? []);
  }
}
