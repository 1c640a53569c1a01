/** Whether a cache device outlives one of the disks under it. Dirty data has no other copy. */
import type { SysfsDevice } from '../src/linux/sysfs.js';
import { nestedHealth } from './describe.js';
import { readSegments, type StackOptions } from './device-mapper.js';
import { isRedundantLevel } from './health.js';
import { deviceHolding, devicesBelow, isArray, isMapped, nodeOf } from './sysfs.js';

export interface Redundancy {
  /** `unknown` where Linux cannot see: Btrfs, ZFS, a network mount. A hardware mirror looks like one disk. */
  readonly state: 'redundant' | 'degraded' | 'single' | 'unknown';
  /** The finding as a clause: `/dev/md1 is a raid1`. */
  readonly reason: string;
}

const WORST_FIRST = ['single', 'degraded', 'unknown', 'redundant'];

/** For a device, or for the file system that holds a file. */
export function describeRedundancy(path: string, options: StackOptions = {}): Redundancy {
  const device = deviceHolding(path, options);
  return device ? redundancyOf(device, options) : { state: 'unknown', reason: `no one block device holds ${path}` };
}

export function redundancyOf(device: SysfsDevice, options: StackOptions): Redundancy {
  if (isArray(device)) {
    const { level, state, summary, raidDisks } = nestedHealth(device);
    if (isRedundantLevel(level) && raidDisks > 1) {
      if (state === 'ok') return { state: 'redundant', reason: `${nodeOf(device)} is a ${level}` };
      return { state: 'degraded', reason: `${nodeOf(device)} is a ${level}, but ${summary}` };
    }
  } else if (isMapped(device) && devicesBelow(device).length > 1) {
    const segments = readSegments(device, options);
    if (!segments) return { state: 'unknown', reason: `dmsetup cannot read the table of ${nodeOf(device)}` };
    const mirrored = segments.every(
      ({ target, parameters }) => target === 'mirror' || (target === 'raid' && isRedundantLevel(parameters[0])),
    );
    if (mirrored)
      return { state: 'redundant', reason: `${nodeOf(device)} is a device-mapper RAID (lvs has its health)` };
  }
  const below = devicesBelow(device).map((lower) => redundancyOf(lower, options));
  below.sort((a, b) => WORST_FIRST.indexOf(a.state) - WORST_FIRST.indexOf(b.state));
  return below.at(0) ?? { state: 'single', reason: `${nodeOf(device)} is a single device` };
}
