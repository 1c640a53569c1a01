/** What would be lost if a device became a member of a new array. */
import { existsSync, readSync } from 'node:fs';
import { HibachiError } from '../src/base/errors.js';
import { ExclusiveHandle } from '../src/linux/exclusive-handle.js';
import type { SysfsDevice } from '../src/linux/sysfs.js';
import { deviceAt, numberOf, sizeBytesOf } from './sysfs.js';
import { runTool } from './tool.js';

/** Formats that util-linux does not know still put their headers at one end or the other. */
const PROBE_BYTES = 2 ** 20;

export interface Candidate {
  readonly path: string;
  readonly device: SysfsDevice;
  /** What is on it, if it is not blank. */
  readonly content?: string;
}

/** Refuses what is not a whole, idle, writable block device. It writes nothing. */
export async function inspectCandidate(path: string): Promise<Candidate> {
  const device = deviceAt(path);
  if (!device) {
    const cause = existsSync(path) ? 'is not a block device' : 'does not exist';
    throw new HibachiError(`${path} ${cause}: lsblk lists the disks, and losetup makes one from a file`);
  }
  if (numberOf(device, 'ro') === 1) throw new HibachiError(`${path} is read-only: choose another disk`);
  return ExclusiveHandle.open(path, { role: 'member', readOnly: true }, async (handle) => {
    const content = (await findSignatures(path)) ?? findData(handle.fd, sizeBytesOf(device));
    await handle.close();
    return { path, device, content };
  });
}

async function findSignatures(path: string): Promise<string | undefined> {
  const { code, stdout, stderr } = await runTool('wipefs', ['--no-act', '--noheadings', '--output', 'TYPE', path]);
  if (code !== 0) throw new HibachiError(`cannot tell what is on ${path}: ${stderr.trim()}`);
  const types = [...new Set(stdout.match(/\S+/g))];
  return types.length > 0 ? `the signature of ${types.join(' and ')}` : undefined;
}

function findData(descriptor: number, sizeBytes: number): string | undefined {
  const ends = { first: 0, last: Math.max(0, sizeBytes - PROBE_BYTES) };
  for (const [end, position] of Object.entries(ends)) {
    const buffer = Buffer.alloc(PROBE_BYTES);
    readSync(descriptor, buffer, { position });
    if (!buffer.equals(Buffer.alloc(PROBE_BYTES))) return `data of an unknown kind in its ${end} MiB`;
  }
  return undefined;
}
