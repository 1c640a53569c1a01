/** The ways by which this host could use a bare backing device behind the cache's back. It changes nothing. */
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { runTool } from '../../raid/tool.js';
import { deviceNumberText, listFolder, readKernelFile, type SysfsDevice } from '../linux/sysfs.js';
import { blkidTags } from './probe.js';

/** udev's rules from this number on activate what a device holds. */
const FIRST_ACTIVATING_RULE = '64';
const LVM_TIMEOUT_MS = 30_000;

export interface Exposure {
  readonly way: 'no-rule' | 'late-rule' | 'uuid-search' | 'table' | 'lvm' | 'md';
  /** The file that opens this way, or else the device or partition that is open to it. */
  readonly path: string;
}

/** `root` is `/`, except in tests. */
export async function findExposures(device: SysfsDevice, root = '/'): Promise<Exposure[]> {
  const parts = [device, ...device.partitions()];
  const exposures = [...throughUdev(parts, root), ...throughTables(parts, root)];
  for (const part of parts) {
    const content = (await blkidTags(part.path)).get('TYPE');
    if (content === 'LVM2_member' && (await isSeenByLvm(part))) exposures.push({ way: 'lvm', path: part.path });
    if (content === 'linux_raid_member' && mdadmSearchesAll(root)) exposures.push({ way: 'md', path: part.path });
  }
  return exposures;
}

/** None on a host without udev. */
function throughUdev(parts: readonly SysfsDevice[], root: string): Exposure[] {
  const records = parts.map((part) => readKernelFile(join(root, `run/udev/data/b${part.attribute('dev')}`)));
  if (records[0] === undefined) return [];
  const unmarked = parts.find((_, at) => !records[at]?.includes('E:HIBACHI_BACKING='));
  const exposures: Exposure[] = unmarked ? [{ way: 'no-rule', path: unmarked.path }] : [];
  const rules = join(root, 'etc/udev/rules.d');
  for (const name of listFolder(rules)) {
    if (/hibachi.*\.rules$/.test(name) && name >= FIRST_ACTIVATING_RULE)
      exposures.push({ way: 'late-rule', path: join(rules, name) });
  }
  const settings = join(root, 'etc/blkid.conf');
  const methods = linesOf(settings).filter((line) => line.startsWith('EVALUATE='));
  if (methods.length === 0 || methods.some((line) => line.includes('scan')))
    exposures.push({ way: 'uuid-search', path: settings });
  return exposures;
}

function throughTables(parts: readonly SysfsDevice[], root: string): Exposure[] {
  return Object.entries({ 'etc/fstab': 0, 'etc/crypttab': 1 }).flatMap(([table, deviceColumn]) => {
    const path = join(root, table);
    const sources = linesOf(path).map((line) => line.split(/\s+/)[deviceColumn] ?? '');
    return sources.some((source) => parts.some((part) => isNodeOf(source, part))) ? [{ way: 'table', path }] : [];
  });
}

/** LVM's filters have too many forms to read, so it is asked. */
async function isSeenByLvm(part: SysfsDevice): Promise<boolean> {
  const query = ['pvs', '--readonly', '--noheadings', '--options', 'pv_name'];
  const answer = await runTool('lvm', query, { signal: AbortSignal.timeout(LVM_TIMEOUT_MS) }).catch(() => undefined);
  return answer?.stdout.split(/\s+/).some((name) => isNodeOf(name, part)) ?? false;
}

/** Without a DEVICE line, or with the word `partitions` in one, `mdadm --assemble --scan` looks at every device. */
function mdadmSearchesAll(root: string): boolean {
  const lines = ['etc/mdadm/mdadm.conf', 'etc/mdadm.conf'].flatMap((path) => linesOf(join(root, path)));
  const devices = lines.filter((line) => /^dev/i.test(line));
  return devices.length === 0 || devices.some((line) => /\spartitions\b/i.test(line));
}

function isNodeOf(path: string, device: SysfsDevice): boolean {
  try {
    const stats = path.startsWith('/dev/') ? statSync(path, { bigint: true }) : undefined;
    return stats?.isBlockDevice() === true && deviceNumberText(stats.rdev) === device.attribute('dev');
  } catch {
    return false;
  }
}

function linesOf(path: string): string[] {
  const lines = readKernelFile(path)?.split('\n') ?? [];
  return lines.map((line) => line.trim()).filter((line) => !line.startsWith('#'));
}
