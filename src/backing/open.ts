/** Opens a backing for the first time by its location, and later by its identity. */
import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Backing, BackingIdentity } from '../block/backing.js';
import { HibachiError, UsageError } from '../base/errors.js';
import { ExclusiveHandle } from '../linux/exclusive-handle.js';
import { SysfsDevice } from '../linux/sysfs.js';
import { checkActive, deviceId, fileId, findDevice, GIVEN_ID, hasId } from './identity.js';
import { LocalBacking } from './local-backing.js';
import { isNbdUri, type NbdBackingOptions, openNbdBacking } from './nbd-backing.js';

export { InUseError } from '../linux/holders.js';

const ADOPT = 'If it was moved or copied on purpose, point the volume at it with hibachi attach --adopt';

/** Files and devices know only `readOnly`. */
export type BackingOptions = NbdBackingOptions;

export interface NewBackingOptions extends BackingOptions {
  /** Stands in for the identity of a file or device, which is then found by its path alone. */
  readonly id?: string;
}

/** `location` is a file, a block device or an NBD URI. */
export async function openBacking(location: string, options: NewBackingOptions = {}): Promise<Backing> {
  if (options.id !== undefined && !/^[^\p{Cc}]{1,128}$/u.test(options.id)) {
    throw new UsageError('an --id has 1 to 128 printable characters');
  }
  if (isNbdUri(location)) return openNbdBacking(location, options);
  return openLocal(resolve(location), options, async (handle) => {
    const { sizeBytes } = handle.measure();
    if (sizeBytes % 512 !== 0) {
      throw new HibachiError(
        `${handle.subject} ends inside a sector, at ${sizeBytes} bytes. Pad it with truncate -s %512`,
      );
    }
    return options.id === undefined ? ownId(handle) : GIVEN_ID + options.id;
  });
}

/** Refuses, unwritten, anything but the storage that `identity` names. The result has its present location. */
export async function reopenBacking(identity: BackingIdentity, options: BackingOptions = {}): Promise<Backing> {
  const { id, location, kind } = identity;
  if (kind === 'nbd') return openNbdBacking(location, options);
  const isGiven = id.startsWith(GIVEN_ID);
  const path = kind === 'device' && !isGiven ? await locate(identity) : location;
  if (!existsSync(path)) throw new HibachiError(`the backing ${path} is missing. Bring it back. ${ADOPT}`);
  // What counts is what was opened: a name can pass to another device at any time.
  return openLocal(path, options, async (handle) => {
    const matches = async (): Promise<boolean> =>
      handle.device ? hasId(handle.device, id) : fileId(`/proc/self/fd/${handle.fd}`) === id;
    if (handle.kind === kind && (isGiven || (await matches()))) return id;
    throw new HibachiError(`the backing ${path} is not the ${kind} that was attached (${id}). Put that back. ${ADOPT}`);
  });
}

function openLocal(
  path: string,
  options: BackingOptions,
  identify: (handle: ExclusiveHandle) => Promise<string>,
): Promise<Backing> {
  return ExclusiveHandle.open(path, { role: 'backing', readOnly: options.readOnly ?? false }, async (handle) => {
    if (handle.device) checkActive(handle.device);
    const id = await identify(handle);
    if (handle.measure().sizeBytes === 0) {
      const advice =
        handle.kind === 'file' ? 'Give it a size with truncate -s SIZE' : 'Check that the device is set up';
      throw new HibachiError(`${handle.subject} is empty. ${advice}`);
    }
    return new LocalBacking(handle, { kind: handle.kind === 'file' ? 'file' : 'device', location: path, id });
  });
}

async function ownId(handle: ExclusiveHandle): Promise<string> {
  if (handle.kind === 'file') return fileId(`/proc/self/fd/${handle.fd}`);
  const id = handle.device && (await deviceId(handle.device));
  if (id === undefined) {
    throw new HibachiError(
      `${handle.subject} has no UUID, WWID or serial number to be found by after a reboot. ` +
        'Name it by a path that never changes, and add --id NAME',
    );
  }
  // An id that two devices have is refused now, not at the next start.
  await findDevice(id, handle.path);
  return id;
}

async function locate({ id, location }: BackingIdentity): Promise<string> {
  const stats = statSync(location, { bigint: true, throwIfNoEntry: false });
  const present = stats?.isBlockDevice() ? SysfsDevice.byNumber(stats.rdev) : undefined;
  const found = await findDevice(id, present?.path ?? location);
  if (found) return found.name === present?.name ? location : found.path;
  if (present) checkActive(present);
  const other = present && (await deviceId(present));
  const now = other ? `, which is now another device (${other})` : '';
  // An array shows its UUID only once it runs.
  const inactive = SysfsDevice.all().find((device) => device.attribute('md/array_state') === 'inactive');
  const advice = inactive
    ? `It may be the inactive array ${inactive.path}: see /proc/mdstat`
    : 'Connect or assemble it';
  throw new HibachiError(`the backing ${id} is missing. It was last at ${location}${now}. ${advice}. ${ADOPT}`);
}
