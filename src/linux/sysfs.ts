/** Block devices as sysfs shows them. `root` is `/`, except in tests. */
import { existsSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

/** A kernel file without its outer white space, or undefined if it is missing, unreadable or empty. */
export function readKernelFile(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim() || undefined;
  } catch {
    return undefined;
  }
}

export function listFolder(path: string): string[] {
  try {
    return readdirSync(path);
  } catch {
    return [];
  }
}

/** `major:minor`, from `stat`. */
export function deviceNumberText(number: bigint): string {
  const major = ((number >> 8n) & 0xfffn) | ((number >> 32n) & 0xfffff000n);
  const minor = (number & 0xffn) | ((number >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}

export class SysfsDevice {
  /** The kernel's: `sda1`, `dm-3`. */
  readonly name: string;

  private constructor(
    private readonly root: string,
    private readonly folder: string,
  ) {
    this.name = basename(folder);
  }

  static byNumber(number: bigint, root = '/'): SysfsDevice | undefined {
    return SysfsDevice.at(root, join(root, 'sys/dev/block', deviceNumberText(number)));
  }

  static all(root = '/'): SysfsDevice[] {
    return SysfsDevice.inside(root, join(root, 'sys/class/block'));
  }

  private static at(root: string, path: string): SysfsDevice | undefined {
    try {
      return existsSync(join(path, 'dev')) ? new SysfsDevice(root, realpathSync(path)) : undefined;
    } catch {
      return undefined;
    }
  }

  private static inside(root: string, folder: string): SysfsDevice[] {
    return listFolder(folder).flatMap((name) => SysfsDevice.at(root, join(folder, name)) ?? []);
  }

  /** Its node in /dev. */
  get path(): string {
    return join(this.root, 'dev', this.name.replaceAll('!', '/'));
  }

  attribute(name: string): string | undefined {
    return readKernelFile(join(this.folder, name));
  }

  /** Undefined once the device is removed, and another number for a new device that takes its name. */
  instance(): bigint | undefined {
    return statSync(this.folder, { bigint: true, throwIfNoEntry: false })?.ino;
  }

  /** The disk of a partition; any other device is its own. */
  disk(): SysfsDevice {
    return this.attribute('partition') ? new SysfsDevice(this.root, dirname(this.folder)) : this;
  }

  partitions(): SysfsDevice[] {
    return SysfsDevice.inside(this.root, this.folder).filter((entry) => entry.attribute('partition'));
  }

  /** Devices built on this one. */
  holders(): SysfsDevice[] {
    return SysfsDevice.inside(this.root, join(this.folder, 'holders'));
  }

  /** Devices that this one is built on. */
  members(): SysfsDevice[] {
    return SysfsDevice.inside(this.root, join(this.folder, 'slaves'));
  }

  /** The file behind a loop device. */
  loopFile(): string | undefined {
    return this.attribute('loop/backing_file');
  }
}
