/** Makes an array with mdadm. Planning checks everything and writes nothing. */
import { resolve } from 'node:path';
import { HibachiError, UsageError } from '../src/base/errors.js';
import { PAPER_GEOMETRY } from '../src/block/geometry.js';
import { formatSize } from '../src/base/units.js';
import { isVolatile } from '../src/linux/medium.js';
import { readKernelFile } from '../src/linux/sysfs.js';
import { geometryOf } from './geometry-text.js';
import { inspectCandidate, type Candidate } from './members.js';
import { deviceAt, isPartition, isStoppedArray, sizeBytesOf } from './sysfs.js';
import { runTool } from './tool.js';

/** mdadm asks before it wastes more than this share of a member. */
const SIZE_TOLERANCE = 0.01;
const PPL_MAX_MEMBERS = 64;
const PPL_MEMORY_PAGE_BYTES = 4096;

export interface ArrayRequest {
  /** `/dev/mdN` or `/dev/md/NAME`. */
  readonly array: string;
  readonly members: readonly string[];
  readonly spares?: readonly string[];
  readonly level?: 5 | 6;
  readonly chunkBytes?: number;
  /** md's partial parity log closes the write hole, unless one of the next two is given. */
  readonly ppl?: boolean;
  /** A device for md's journal, which closes the write hole at either level. */
  readonly journal?: string;
  readonly openWriteHole?: boolean;
  /** Accepts members that are partitions of one disk. */
  readonly sharedDisk?: boolean;
  /** Skips the first resync. Parity is then right only if every member is all zeroes. */
  readonly assumeClean?: boolean;
  readonly destroyData?: boolean;
}

export interface ArrayPlan {
  readonly mdadmArguments: readonly string[];
  readonly warnings: readonly string[];
}

export function mdadmArguments(request: ArrayRequest, memoryPageBytes = readMemoryPageBytes()): string[] {
  const { array, members, spares = [], level = 5, chunkBytes = PAPER_GEOMETRY.chunkBytes } = request;
  if (!/^\/dev\/md(\d+|\/\w[\w.-]{0,31})$/.test(array)) {
    throw new UsageError(`${JSON.stringify(array)} is no name for an array: put /dev/md0 or /dev/md/NAME first`);
  }
  geometryOf(level, members.length, chunkBytes);
  return [
    ...['--create', array, '--run', '--metadata=1.2', `--level=${level}`, `--chunk=${chunkBytes / 1024}`],
    `--raid-devices=${members.length}`,
    ...(spares.length > 0 ? [`--spare-devices=${spares.length}`] : []),
    consistencyArgument(request, memoryPageBytes),
    ...(request.assumeClean ? ['--assume-clean'] : []),
    // Absolute, so that none can be read as an option or as mdadm's word "missing".
    ...[...members, ...spares].map((path) => resolve(path)),
  ];
}

function consistencyArgument(request: ArrayRequest, memoryPageBytes: number): string {
  const { ppl, journal, openWriteHole, level = 5, members } = request;
  if ([ppl, journal !== undefined, openWriteHole].filter(Boolean).length > 1) {
    throw new UsageError('give only one of --ppl, --journal and --open-write-hole');
  }
  if (journal !== undefined) return `--write-journal=${resolve(journal)}`;
  // Left alone, mdadm gives only large arrays a bitmap. Without one, every crash costs a whole resync.
  if (openWriteHole) return '--bitmap=internal';
  const limit =
    (level !== 5 && 'for RAID5') ||
    (members.length > PPL_MAX_MEMBERS && `for up to ${PPL_MAX_MEMBERS} members`) ||
    (memoryPageBytes !== PPL_MEMORY_PAGE_BYTES && `on hosts with memory pages of ${formatSize(PPL_MEMORY_PAGE_BYTES)}`);
  if (!limit) return '--consistency-policy=ppl';
  throw new UsageError(
    `md has a partial parity log only ${limit}, and without one a power cut and a lost disk can damage data. ` +
      'Close this write hole with --journal DEVICE, or accept it with --open-write-hole',
  );
}

function readMemoryPageBytes(): number {
  return 1024 * Number(/^KernelPageSize:\s*(\d+)/m.exec(readKernelFile('/proc/self/smaps') ?? '')?.[1] ?? 4);
}

export async function planArray(request: ArrayRequest): Promise<ArrayPlan> {
  const args = mdadmArguments(request);
  refuseTakenName(request.array);
  const candidates: Candidate[] = [];
  for (const path of [...request.members, ...(request.spares ?? [])]) {
    candidates.push(await inspectCandidate(resolve(path)));
  }
  const warnings = checkSizes(candidates);
  if (request.journal !== undefined) candidates.push(await inspectJournal(resolve(request.journal)));
  refuseSharedDisks(candidates, request.sharedDisk ?? false);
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

async function inspectJournal(path: string): Promise<Candidate> {
  const journal = await inspectCandidate(path);
  if (!isVolatile(path)) return journal;
  throw new HibachiError(`${path} lies in memory, so a power cut would erase the journal: choose a drive`);
}

function refuseSharedDisks(candidates: readonly Candidate[], allowPartitions: boolean): void {
  for (const [index, { path, device }] of candidates.entries()) {
    const disk = device.disk().name;
    const others = candidates.slice(0, index).filter((earlier) => earlier.device.disk().name === disk);
    const same = others.find(
      (earlier) => earlier.device.name === device.name || !isPartition(earlier.device) || !isPartition(device),
    );
    if (same) throw new UsageError(`${same.path} and ${path} are the same disk: name each member once`);
    if (others.length === 0 || allowPartitions) continue;
    throw new HibachiError(
      `${others[0].path} and ${path} are on one disk, and would fail together: use separate disks, or add --shared-disk`,
    );
  }
}

function checkSizes(candidates: readonly Candidate[]): string[] {
  const bySize = candidates.toSorted((a, b) => sizeBytesOf(a.device) - sizeBytesOf(b.device));
  const [least, most] = [bySize[0], bySize[bySize.length - 1]].map(({ device }) => sizeBytesOf(device));
  if (most - least <= most * SIZE_TOLERANCE) return [];
  return [`${bySize[0].path} has ${formatSize(least)}, so no more is used of members with up to ${formatSize(most)}`];
}
