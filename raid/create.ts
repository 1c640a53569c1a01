/** Makes an array with mdadm. Planning checks everything and writes nothing. */
import { resolve } from 'node:path';
import { HibachiError, UsageError } from '../src/base/errors.js';
import { PAPER_GEOMETRY } from '../src/block/geometry.js';
import { formatSize } from '../src/base/units.js';
import { geometryOf } from './geometry-text.js';
import { inspectCandidate, type Candidate } from './members.js';
import { deviceAt, isPartition, isStoppedArray, sizeBytesOf } from './sysfs.js';
import { runTool } from './tool.js';

/** mdadm asks before it wastes more than this share of a member. */
const SIZE_TOLERANCE = 0.01;

export interface ArrayRequest {
  /** `/dev/mdN` or `/dev/md/NAME`. */
  readonly array: string;
  readonly members: readonly string[];
  readonly spares?: readonly string[];
  readonly level?: 5 | 6;
  readonly chunkBytes?: number;
  /** md's partial parity log, which closes RAID5's write hole. */
  readonly ppl?: boolean;
  /** Skips the first resync. Parity is then right only if every member is all zeroes. */
  readonly assumeClean?: boolean;
  readonly destroyData?: boolean;
}

export interface ArrayPlan {
  readonly mdadmArguments: readonly string[];
  readonly warnings: readonly string[];
}

export function mdadmArguments(request: ArrayRequest): string[] {
  const { array, members, spares = [], level = 5, chunkBytes = PAPER_GEOMETRY.chunkBytes } = request;
  if (!/^\/dev\/md(\d+|\/\w[\w.-]{0,31})$/.test(array)) {
    throw new UsageError(`${JSON.stringify(array)} is no name for an array: put /dev/md0 or /dev/md/NAME first`);
  }
  geometryOf(level, members.length, chunkBytes);
  if (request.ppl && level !== 5) throw new UsageError('md has a partial parity log only for RAID5: drop --ppl');
  return [
    ...['--create', array, '--run', '--metadata=1.2', `--level=${level}`, `--chunk=${chunkBytes / 1024}`],
    `--raid-devices=${members.length}`,
    ...(spares.length > 0 ? [`--spare-devices=${spares.length}`] : []),
    // Left alone, mdadm gives only large arrays a bitmap. Without one, every crash costs a whole resync.
    request.ppl ? '--consistency-policy=ppl' : '--bitmap=internal',
    ...(request.assumeClean ? ['--assume-clean'] : []),
    // Absolute, so that none can be read as an option or as mdadm's word "missing".
    ...[...members, ...spares].map((path) => resolve(path)),
  ];
}

export async function planArray(request: ArrayRequest): Promise<ArrayPlan> {
  const args = mdadmArguments(request);
  refuseTakenName(request.array);
  const candidates: Candidate[] = [];
  for (const path of [...request.members, ...(request.spares ?? [])]) {
    candidates.push(await inspectCandidate(resolve(path)));
  }
  const warnings = [...checkSharedDisks(candidates), ...checkSizes(candidates)];
  const contents = candidates.flatMap(({ path, content }) => (content ? [`${path} has ${content}`] : []));
  if (contents.length > 0 && !request.destroyData) {
    throw new HibachiError(`${contents.join('; ')}: choose blank disks, or add --destroy-data to lose what they hold`);
  }
  if (contents.length > 0 && request.assumeClean) {
    throw new HibachiError(`${contents[0]}, so parity would be wrong without a first resync: drop --assume-clean`);
  }
  warnings.push(...contents.map((content) => `${content}, which will be lost`));
  return { mdadmArguments: args, warnings };
}

export async function createArray(plan: ArrayPlan): Promise<void> {
  const { code, stderr } = await runTool('mdadm', plan.mdadmArguments);
  if (code !== 0) throw new HibachiError(`the array was not made: ${stderr.trim().split('\n').join('; ')}`);
}

function refuseTakenName(array: string): void {
  const existing = deviceAt(array);
  if (!existing || isStoppedArray(existing)) return;
  throw new HibachiError(`${array} exists already: choose another name ("hibachi raid status" lists the arrays)`);
}

/** Refuses two names for the same sectors, and warns of partitions that would fail together. */
function checkSharedDisks(candidates: readonly Candidate[]): string[] {
  return candidates.flatMap(({ path, device }, index) => {
    const disk = device.disk().name;
    const other = candidates.slice(0, index).filter((earlier) => earlier.device.disk().name === disk);
    const same = other.find(
      (earlier) => earlier.device.name === device.name || !isPartition(earlier.device) || !isPartition(device),
    );
    if (same) throw new UsageError(`${same.path} and ${path} are the same disk: name each member once`);
    return other.length > 0 ? [`${other[0].path} and ${path} are on one disk, and will fail together`] : [];
  });
}

function checkSizes(candidates: readonly Candidate[]): string[] {
  const bySize = candidates.toSorted((a, b) => sizeBytesOf(a.device) - sizeBytesOf(b.device));
  const [least, most] = [bySize[0], bySize[bySize.length - 1]].map(({ device }) => sizeBytesOf(device));
  if (most - least <= most * SIZE_TOLERANCE) return [];
  return [`${bySize[0].path} has ${formatSize(least)}, so no more is used of members with up to ${formatSize(most)}`];
}
