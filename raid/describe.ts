/** Finds the md array under a backing, and where the backing's stripes begin. */
import { stripeBytes, type ArrayGeometry } from '../src/block/geometry.js';
import { PAGE_BYTES } from '../src/block/page.js';
import { readSegments, type StackOptions } from './device-mapper.js';
import { isArray, PARITY_DISKS, raid10Copies, readHealth, type ArrayHealth } from './health.js';
import { KERNEL_SECTOR_BYTES, SysfsDevice, type SysfsOptions } from './sysfs.js';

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
  const device = SysfsDevice.at(path, options);
  if (device) return describeDevice(device, options);
  const health = arrayHealth(path, options);
  return health && { health };
}

export function describeDevice(device: SysfsDevice, options: StackOptions = {}): ArrayDescription | undefined {
  const health = worstHealth(device);
  if (!health) return undefined;
  const placement = place(device, options);
  if (!placement.geometry || placement.geometry.offsetBytes % PAGE_BYTES === 0) return { health, ...placement };
  const warning = `${device.path} starts inside a 4 KiB row of the array, so each page costs two: align it to a stripe`;
  return { health, warning };
}

/** Reads only sysfs, so it is cheap to poll. Of several arrays under one volume, it gives the one worst off. */
export function arrayHealth(path: string, options?: SysfsOptions): ArrayHealth | undefined {
  const device = SysfsDevice.at(path, options) ?? SysfsDevice.under(path, options);
  return device && worstHealth(device);
}

export function listArrays(options?: SysfsOptions): SysfsDevice[] {
  // A stopped array stays in sysfs, empty, for as long as its node is opened now and then.
  return SysfsDevice.all(options).filter((device) => isArray(device) && device.text('md/array_state') !== 'clear');
}

/** The topmost arrays at or below a device, each once. */
export function arraysUnder(device: SysfsDevice): SysfsDevice[] {
  if (isArray(device)) return [device];
  return [...new Map(device.lower.flatMap(arraysUnder).map((array) => [array.name, array])).values()];
}

function worstHealth(device: SysfsDevice): ArrayHealth | undefined {
  const all = arraysUnder(device).map(readHealth);
  return all.sort((a, b) => WORST_FIRST.indexOf(a.state) - WORST_FIRST.indexOf(b.state)).at(0);
}

function place(device: SysfsDevice, options: StackOptions): Placement {
  if (isArray(device)) return { geometry: readGeometry(device) };
  const whole = device.whole;
  if (whole) return shifted(place(whole, options), (device.number('start') ?? 0) * KERNEL_SECTOR_BYTES);
  return device.has('dm') ? placeVolume(device, options) : {};
}

function readGeometry(array: SysfsDevice): ArrayGeometry | undefined {
  const word = array.text('md/level') ?? '';
  const level = STRIPED_LEVELS[word];
  const chunkBytes = array.number('md/chunk_size');
  const raidDisks = array.number('md/raid_disks');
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
  if (!segments) return { warning: `cannot tell where ${volume.path} lies on the array: install dmsetup, run as root` };
  const other = segments.find(({ target }) => target !== 'linear');
  if (other) return { warning: `${volume.path} is a ${other.target} volume: only linear ones are written by stripe` };

  const alignments = new Map<string, { placement: Placement; bytes: number }>();
  const below = new Map(volume.lower.map((device) => [device.text('dev'), place(device, options)]));
  for (const { startBytes, lengthBytes, parameters } of segments) {
    const placement = shifted(below.get(parameters[0]) ?? {}, Number(parameters[1]) * KERNEL_SECTOR_BYTES - startBytes);
    const { geometry } = placement;
    const key = geometry ? [geometry.chunkBytes, geometry.dataDisks, geometry.offsetBytes % stripeBytes(geometry)] : [];
    const alignment = alignments.get(key.join()) ?? { placement, bytes: 0 };
    alignments.set(key.join(), { ...alignment, bytes: alignment.bytes + lengthBytes });
  }
  const [{ placement, bytes }] = [...alignments.values()].sort((a, b) => b.bytes - a.bytes);
  if (alignments.size === 1 || !placement.geometry) return placement;
  const share = Math.floor((100 * bytes) / volume.sizeBytes);
  const cause = `the segments of ${volume.path} start at different places in a stripe`;
  return { ...placement, warning: `${cause}, and write-back fits ${share}% of it: extend volumes by whole stripes` };
}
