/** A cache device's size, and making it larger. */
import { ftruncateSync } from 'node:fs';
import { HibachiError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { ERRNO, reasonOf } from '../../linux/errno.js';
import type { ExclusiveHandle } from '../../linux/exclusive-handle.js';
import { Operation } from '../../linux/native.js';

/** Gives a file this size. Blocks are reserved now, since a store to a mapped hole on a full disk cannot report. */
export async function allocateFile(handle: ExclusiveHandle, presentBytes: number, sizeBytes: number): Promise<void> {
  const thread = handle.queue({ depth: 1 });
  const result = await thread.call(Operation.Allocate, 0, sizeBytes);
  await thread.close();
  if (result < 0 && result !== ERRNO.EOPNOTSUPP) {
    ftruncateSync(handle.fd, presentBytes);
    const advice = 'Free some space, or use a smaller --size';
    throw new HibachiError(
      `cannot reserve ${formatSize(sizeBytes)} for ${handle.subject}: ${reasonOf(result)}. ${advice}`,
    );
  }
  ftruncateSync(handle.fd, sizeBytes);
}

export function checkDeviceHolds(handle: ExclusiveHandle, presentBytes: number, sizeBytes: number): void {
  if (sizeBytes <= presentBytes) return;
  throw new HibachiError(
    `${handle.subject} holds ${formatSize(presentBytes)}, not ${formatSize(sizeBytes)}. Leave out --size`,
  );
}

/** It never cuts a file short. */
export async function makeRoom(handle: ExclusiveHandle, sizeBytes: number): Promise<void> {
  const presentBytes = handle.measure().sizeBytes;
  if (handle.kind === 'file') await allocateFile(handle, presentBytes, Math.max(presentBytes, sizeBytes));
  else checkDeviceHolds(handle, presentBytes, sizeBytes);
}
