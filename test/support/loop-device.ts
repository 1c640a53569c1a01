import { execFileSync } from 'node:child_process';
import { closeSync, constants, mkdirSync, openSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { scratchFolder } from './run.js';
import { findTool } from './tools.js';

export const LOOP_NEEDS = ['root', '/dev/loop-control', 'losetup', 'mkfs.ext4', 'mount', 'blkid'];

export function system(program, ...args) {
  return execFileSync(findTool(program), args.map(String), { encoding: 'utf8', stdio: 'pipe' }).trim();
}

export function sparseFile(sizeBytes, folder = scratchFolder(), name = 'disk.img') {
  const path = join(folder, name);
  writeFileSync(path, '');
  truncateSync(path, sizeBytes);
  return path;
}

/** A loop device that lasts as long as the current test, or until `detach()`. */
export function loopDevice(file, ...flags) {
  const path = system('losetup', '--find', '--show', ...flags, file);
  let attached = true;
  // Only once: the number may be another test's by then.
  const detach = () => attached && ((attached = false), system('losetup', '--detach', path));
  onTestFinished(detach);
  return { path, detach };
}

/** Mounts a new ext4 file system for the current test, and gives its folder and device. */
export function mountedExt4(sizeBytes, sectorBytes = 512) {
  const file = sparseFile(sizeBytes);
  const device = loopDevice(file, '--sector-size', sectorBytes).path;
  const folder = `${file}.mount`;
  mkdirSync(folder);
  system('mkfs.ext4', '-q', '-b', 4096, '-m', 0, '-L', 'my data', device);
  system('mount', device, folder);
  onTestFinished(() => system('umount', '--lazy', folder));
  return { folder, device, file };
}

/** Another test's mount namespace can keep a copy of the mount, and ext4 writes its superblock when the last one goes. */
export async function unmount(device) {
  system('umount', device);
  await vi.waitFor(() => closeSync(openSync(device, constants.O_RDONLY | constants.O_EXCL)), { timeout: 20_000 });
}
