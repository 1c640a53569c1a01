/** Finds the md array under a backing, and where the backing's stripes begin. */
import { existsSync } from 'node:fs';
import { HibachiError } from '../src/base/errors.js';
import { stripeBytes, type ArrayGeometry } from '../src/block/geometry.js';
import { SysfsDevice } from '../src/linux/sysfs.js';
import { PAGE_BYTES } from '../src/block/page.js';
import { readSegments, type StackOptions } from './device-mapper.js';
import { isRedundantLevel, PARITY_DISKS, raid10Copies, readHealth, type ArrayHealth } from './health.js';
import {
  deviceAt,
  deviceHolding,
  devicesBelow,
  isArray,
  isMapped,
  isPartition,
  isStoppedArray,
  KERNEL_SECTOR_BYTES,
  nodeOf,
  numberOf,
  sizeBytesOf,
  type SysfsOptions,
} from './sysfs.js';

interface Placement {
  /** Absent where the backing has no stripes of its own: a mirror, a file, a thin volume. */
  readonly geometry?: ArrayGeometry;
  /** Why the geometry is absent or only partly right, when the operator can do something about it. */
  readonly warning?: string;
}

export interface ArrayDescription extends Placement {
  readonly health: ArrayHealth;
}

const STRIPED_LEVELS: Readonly<Partial<Record<string, ArrayGeometry['level']>>> = {
  raid0: 0,
  raid4: 5,
  raid5: 5,
  raid6: 6,
  raid10: 10,
};
const WORST_FIRST = ['failed', 'inactive', 'degraded', 'ok'];

/** For a device or a file. Undefined if no md array is under it. It runs dmsetup for a logical volume. */
export function describeArray(path: string, options: StackOptions = {}): ArrayDescription | undefined {
  const device = deviceAt(path, options);
  if (device) return describeDevice(device, options);
  const health = arrayHealth(path, options);
  return health && { health };
}

export function describeDevice(device: SysfsDevice, options: StackOptions = {}): ArrayDescription | undefined {
  const health = worstHealth(device);
  if (!health) return undefined;
  const placement = place(device, options);
  if (!placement.geometry || placement.geometry.offsetBytes % PAGE_BYTES === 0) return { health, ...placement };
  const warning = `${nodeOf(device)} starts inside a 4 KiB row of the array, so each page costs two: align it to a stripe`;
  return { health, warning };
}

/** Reads only sysfs, so it is cheap to poll. Of several arrays under one volume, it gives the one worst off. */
export function arrayHealth(path: string, options?: SysfsOptions): ArrayHealth | undefined {
  const device = deviceHolding(path, options);
  return device && worstHealth(device);
}

/** Every array under a device or file, at any depth. */
export function healthOfEachArray(path: string, options?: SysfsOptions): ArrayHealth[] {
  const arraysFrom = (device: SysfsDevice): SysfsDevice[] =>
    arraysUnder(device).flatMap((array) => [array, ...devicesBelow(array).flatMap(arraysFrom)]);
  const device = deviceHolding(path, options);
  return device ? arraysFrom(device).map(nestedHealth) : [];
}

/** The array under each path, or with no paths, every array of the host. */
export function describeArrays(paths: readonly string[], options: StackOptions = {}): ArrayDescription[] {
  if (paths.length === 0) {
    const arrays = SysfsDevice.all(options.root).filter((device) => isArray(device) && !isStoppedArray(device));
    arrays.sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }));
    return arrays.flatMap((array) => describeDevice(array, options) ?? []);
  }
  return paths.map((path) => {
    const description = describeArray(path, options);
    if (description) return description;
    const cause = existsSync(path) ? 'is not on an md array' : 'does not exist';
    throw new HibachiError(`${path} ${cause}: "hibachi raid status" alone lists the arrays`);
  });
}

/** The topmost arrays at or below a device, each once. */
export function arraysUnder(device: SysfsDevice): SysfsDevice[] {
  if (isArray(device)) return [device];
  return [
    ...new Map(
      devicesBelow(device)
        .flatMap(arraysUnder)
        .map((array) => [array.name, array]),
    ).values(),
  ];
}

function worstHealth(device: SysfsDevice): ArrayHealth | undefined {
  return worstOf(arraysUnder(device).map(nestedHealth));
}

function worstOf(all: ArrayHealth[]): ArrayHealth | undefined {
  return all.sort((a, b) => WORST_FIRST.indexOf(a.state) - WORST_FIRST.indexOf(b.state)).at(0);
}

/** md calls an array clean for as long as its members answer, even if they are arrays that have lost disks. */
export function nestedHealth(array: SysfsDevice): ArrayHealth {
  const own = readHealth(array);
  const failed = own.members.filter(({ state }) => state === 'failed').map(({ device }) => device);
  const inUse = devicesBelow(array).filter((member) => !failed.includes(nodeOf(member)));
  const below = worstOf(inUse.flatMap(arraysUnder).map(nestedHealth));
  if (own.state !== 'ok' || !below || below.state === 'ok') return own;
  const state = below.state === 'degraded' || isRedundantLevel(own.level) ? 'degraded' : 'failed';
  const summary = `${state}, since ${below.device} is ${below.summary}`;
  return { ...own, state, summary, faultBelow: below.faultBelow ?? below.device };
}

function place(device: SysfsDevice, options: StackOptions): Placement {
  if (isArray(device)) return { geometry: readGeometry(device) };
  if (isPartition(device))
    return shifted(place(device.disk(), options), (numberOf(device, 'start') ?? 0) * KERNEL_SECTOR_BYTES);
  return isMapped(device) ? placeVolume(device, options) : {};
}

function readGeometry(array: SysfsDevice): ArrayGeometry | undefined {
  const word = array.attribute('md/level') ?? '';
  const level = STRIPED_LEVELS[word];
  const chunkBytes = numberOf(array, 'md/chunk_size');
  const raidDisks = numberOf(array, 'md/raid_disks');
  if (level === undefined || !chunkBytes || !raidDisks) return undefined;
  // Where near copies do not divide the members, chunks wrap around, and the pattern repeats after one for each member.
  const near = level === 10 ? raid10Copies(array).near : 1;
  const dataDisks = (raidDisks % near === 0 ? raidDisks / near : raidDisks) - (PARITY_DISKS[word] ?? 0);
  return { level, chunkBytes, dataDisks, offsetBytes: 0 };
}

function shifted(placement: Placement, byBytes: number): Placement {
  const { geometry } = placement;
  if (!geometry) return placement;
  const offsetBytes = geometry.offsetBytes + byBytes;
  // A later segment of a volume may lie early in the array. Only its place within a stripe can be stated then.
  const stripe = stripeBytes(geometry);
  const stated = offsetBytes >= 0 ? offsetBytes : ((offsetBytes % stripe) + stripe) % stripe;
  return { ...placement, geometry: { ...geometry, offsetBytes: stated } };
}

/** An extended volume has several segments, whose stripes may not line up. The alignment that covers most wins. */
function placeVolume(volume: SysfsDevice, options: StackOptions): Placement {
  const segments = readSegments(volume, options);
  if (!segments)
    return { warning: `cannot tell where ${nodeOf(volume)} lies on the array: install dmsetup, run as root` };
  const other = segments.find(({ target }) => target !== 'linear');
  if (other)
    return { warning: `${nodeOf(volume)} is a ${other.target} volume: only linear ones are written by stripe` };

  const alignments = new Map<string, { placement: Placement; bytes: number }>();
  const below = new Map(devicesBelow(volume).map((device) => [device.attribute('dev'), place(device, options)]));
  for (const { startBytes, lengthBytes, parameters } of segments) {
    const placement = shifted(below.get(parameters[0]) ?? {}, Number(parameters[1]) * KERNEL_SECTOR_BYTES - startBytes);
    const { geometry } = placement;
    const key = geometry ? [geometry.chunkBytes, geometry.dataDisks, geometry.offsetBytes % stripeBytes(geometry)] : [];
    const alignment = alignments.get(key.join()) ?? { placement, bytes: 0 };
    alignments.set(key.join(), { ...alignment, bytes: alignment.bytes + lengthBytes });
  }
  const [{ placement, bytes }] = [...alignments.values()].sort((a, b) => b.bytes - a.bytes);
  if (alignments.size === 1 || !placement.geometry) return placement;
  const share = Math.floor((100 * bytes) / sizeBytesOf(volume));
  const cause = `the segments of ${nodeOf(volume)} start at different places in a stripe`;
  return { ...placement, warning: `${cause}, and write-back fits ${share}% of it: extend volumes by whole stripes` };
}
