/** The state of one md array, from the attributes in the kernel's admin guide ("RAID arrays"). */
import type { SysfsDevice } from '../src/linux/sysfs.js';
import { formatTime } from '../src/base/units.js';
import { KERNEL_SECTOR_BYTES, nodeOf, numberOf, sizeBytesOf } from './sysfs.js';

export interface ArrayMember {
  readonly device: string;
  /** Its place in the array. Spares, journals and failed members have none. */
  readonly slot?: number;
  readonly state: 'active' | 'rebuilding' | 'spare' | 'journal' | 'failed';
  /** Read errors that md met on it and corrected. */
  readonly correctedErrors: number;
}

export interface ArraySync {
  /** md's word: `resync`, `recover`, `reshape`, `check`, `repair` or `frozen`. */
  readonly action: string;
  /** Absent while it waits its turn. */
  readonly fraction?: number;
  readonly secondsLeft?: number;
}

export interface ArrayShape {
  readonly raidDisks: number;
  readonly chunkBytes: number;
}

export interface ArrayHealth extends ArrayShape {
  readonly device: string;
  /** As mdadm prints it. */
  readonly uuid?: string;
  /** md's word: `raid5`. Empty for an array that was never started. */
  readonly level: string;
  readonly state: 'ok' | 'degraded' | 'failed' | 'inactive';
  /** The array further down whose state this one has taken on, as one RAID5 of a RAID50. */
  readonly faultBelow?: string;
  readonly readOnly: boolean;
  /** The state in a line, with any resync or reshape. */
  readonly summary: string;
  readonly sizeBytes: number;
  readonly missingDisks: number;
  readonly members: readonly ArrayMember[];
  readonly sync?: ArraySync;
  /** The shape that a reshape started from. `raidDisks` and `chunkBytes` are where it ends. */
  readonly reshapingFrom?: ArrayShape;
  /** `resync`, `bitmap`, `ppl`, `journal` or `none`. */
  readonly consistencyPolicy?: string;
  /** True if a power cut and a lost member together can damage data that was not being written. */
  readonly writeHole: boolean;
  /** It needs a journal and has none that works. md then fails writes, but counts no member as missing. */
  readonly journalLost: boolean;
  /** What the last check or repair found. */
  readonly mismatchSectors?: number;
  /** `stripe_cache_size`: the 4 KiB rows that a parity array works on at once. */
  readonly stripeCacheRows?: number;
}

export const PARITY_DISKS: Readonly<Partial<Record<string, number>>> = { raid4: 1, raid5: 1, raid6: 2 };

/** For md's word for a level, or device-mapper's. */
export function isRedundantLevel(level: string): boolean {
  return /^raid(1|4|5|6|10)(_|$)/.test(level);
}

/** RAID10 keeps the counts of its near and far copies in the two low bytes of its layout. */
export function raid10Copies(array: SysfsDevice): { near: number; far: number } {
  const layout = numberOf(array, 'md/layout') ?? 0;
  return { near: layout % 256 || 1, far: Math.floor(layout / 256) % 256 || 1 };
}

export function readHealth(array: SysfsDevice): ArrayHealth {
  const level = array.attribute('md/level') ?? '';
  const shape = { raidDisks: numberOf(array, 'md/raid_disks') ?? 0, chunkBytes: numberOf(array, 'md/chunk_size') ?? 0 };
  const members = readMembers(array);
  const consistencyPolicy = array.attribute('md/consistency_policy');
  const state = readState(array, level, shape.raidDisks, members);
  const journalLost =
    state !== 'inactive' && consistencyPolicy === 'journal' && !members.some((member) => member.state === 'journal');
  const facts = {
    device: nodeOf(array),
    uuid: array
      .attribute('md/uuid')
      ?.replaceAll('-', '')
      .replace(/(.{8})(?!$)/g, '$1:'),
    level,
    state: journalLost ? 'failed' : state,
    readOnly: array.attribute('md/array_state') === 'readonly',
    sizeBytes: sizeBytesOf(array),
    ...shape,
    missingDisks: numberOf(array, 'md/degraded') ?? 0,
    members,
    sync: readSync(array),
    reshapingFrom: readOldShape(array, shape),
    consistencyPolicy,
    writeHole: PARITY_DISKS[level] !== undefined && consistencyPolicy !== 'ppl' && consistencyPolicy !== 'journal',
    journalLost,
    mismatchSectors: numberOf(array, 'md/mismatch_cnt'),
    stripeCacheRows: numberOf(array, 'md/stripe_cache_size'),
  };
  return { ...facts, summary: summarize(facts) };
}

function readMembers(array: SysfsDevice): ArrayMember[] {
  const members = array.members().map((member): ArrayMember => {
    const folder = `md/dev-${member.name}`;
    const flags = (array.attribute(`${folder}/state`) ?? '').split(',');
    const slot = flags.includes('faulty') ? undefined : numberOf(array, `${folder}/slot`);
    const correctedErrors = numberOf(array, `${folder}/errors`) ?? 0;
    return { device: nodeOf(member), slot, state: memberState(flags, slot), correctedErrors };
  });
  return members.sort((a, b) => (a.slot ?? Number.MAX_SAFE_INTEGER) - (b.slot ?? Number.MAX_SAFE_INTEGER));
}

function memberState(flags: readonly string[], slot: number | undefined): ArrayMember['state'] {
  if (flags.includes('faulty')) return 'failed';
  if (flags.includes('journal')) return 'journal';
  if (flags.includes('in_sync')) return 'active';
  // md calls a member a spare until it is in sync, even while it fills a slot.
  return slot === undefined ? 'spare' : 'rebuilding';
}

function readState(array: SysfsDevice, level: string, raidDisks: number, members: ArrayMember[]): ArrayHealth['state'] {
  const word = array.attribute('md/array_state');
  if (word === undefined || word === 'clear' || word === 'inactive') return 'inactive';
  if (word === 'broken') return 'failed';
  const missing = numberOf(array, 'md/degraded') ?? 0;
  if (missing === 0) return 'ok';
  const working = new Set(members.filter(({ state }) => state === 'active').map(({ slot }) => slot));
  if (level === 'raid10') return hasEveryChunk(array, raidDisks, working) ? 'degraded' : 'failed';
  return missing > (PARITY_DISKS[level] ?? raidDisks - 1) ? 'failed' : 'degraded';
}

/** A RAID10 puts the copies of a chunk on neighbouring slots. It lives while each such group has a working member. */
function hasEveryChunk(array: SysfsDevice, raidDisks: number, working: ReadonlySet<number | undefined>): boolean {
  const { near, far } = raid10Copies(array);
  let first = 0;
  do {
    const group = Array.from({ length: near * far }, (_, copy) => (first + copy) % raidDisks);
    if (!group.some((slot) => working.has(slot))) return false;
    first = (first + near) % raidDisks;
  } while (first > 0);
  return true;
}

function readSync(array: SysfsDevice): ArraySync | undefined {
  const action = array.attribute('md/sync_action');
  if (action === undefined || action === 'idle') return undefined;
  const [done, total] = (array.attribute('md/sync_completed') ?? '').split('/').map(Number);
  if (!(total > 0)) return { action };
  const bytesPerSecond = (numberOf(array, 'md/sync_speed') ?? 0) * 1024;
  const bytesLeft = (total - done) * KERNEL_SECTOR_BYTES;
  return {
    action,
    fraction: done / total,
    secondsLeft: bytesPerSecond > 0 ? Math.round(bytesLeft / bytesPerSecond) : undefined,
  };
}

function readOldShape(array: SysfsDevice, shape: ArrayShape): ArrayShape | undefined {
  if (numberOf(array, 'md/reshape_position') === undefined) return undefined;
  const old = (attribute: string, same: number): number =>
    Number(/\((\d+)\)/.exec(array.attribute(attribute) ?? '')?.[1] ?? same);
  return { raidDisks: old('md/raid_disks', shape.raidDisks), chunkBytes: old('md/chunk_size', shape.chunkBytes) };
}

function summarize(health: Omit<ArrayHealth, 'summary'>): string {
  const parts: string[] = [health.state];
  if (health.missingDisks > 0) parts.push(`${health.missingDisks} of ${health.raidDisks} members missing`);
  if (health.journalLost) parts.push('journal lost');
  if (health.readOnly) parts.push('read-only');
  if (health.sync) {
    const { action, fraction, secondsLeft } = health.sync;
    if (fraction !== undefined) parts.push(`${action} at ${(Math.floor(fraction * 1000) / 10).toFixed(1)}%`);
    else parts.push(action === 'frozen' ? 'resync frozen' : `${action} waiting`);
    if (secondsLeft !== undefined) parts.push(`${formatTime(secondsLeft * 1000)} left`);
  } else if (health.reshapingFrom) {
    parts.push('reshape paused');
  }
  if (health.mismatchSectors) parts.push(`${health.mismatchSectors} sectors mismatched`);
  return parts.join(', ');
}
