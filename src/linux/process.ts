/** What a server asks of its host. */
import { writeFileSync } from 'node:fs';
import { freemem } from 'node:os';
import { dirname, join } from 'node:path';
import { lockArenas } from './aligned.js';
import { reasonOf } from './errno.js';
import { listFolder, readKernelFile } from './sysfs.js';
import { native } from './native.js';
import { formatSize } from '../base/units.js';

/** Nearly exempt: the kernel can still end a server that has run away. */
const OOM_SCORE_ADJUSTMENT = -900;

const CGROUP_VERSIONS = [
  {
    line: /^0::(.*)$/m,
    mount: 'sys/fs/cgroup',
    limits: ['memory.max', 'memory.high'],
    usage: 'memory.current',
    stat: '',
  },
  {
    line: /^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:(.*)$/m,
    mount: 'sys/fs/cgroup/memory',
    limits: ['memory.limit_in_bytes'],
    usage: 'memory.usage_in_bytes',
    stat: 'total_',
  },
];

/**
 * When this host mounts an export, freeing memory can mean writing to the server, which must then not wait for memory
 * itself. Call this once the cache is allocated. It gives a warning for each step that the system refused.
 */
export function guardAgainstMemoryPressure(): string[] {
  const warnings: string[] = [];
  const result = native().becomeIoFlusher(listFolder('/proc/self/task').map(Number));
  if (result < 0)
    warnings.push(`could not set PR_SET_IO_FLUSHER (${reasonOf(result)}): it takes CAP_SYS_RESOURCE and Linux 5.6`);
  const unlockedBytes = lockArenas();
  if (unlockedBytes > 0) {
    warnings.push(`could not lock ${formatSize(unlockedBytes)} of memory: it takes CAP_IPC_LOCK or a higher ulimit -l`);
  }
  try {
    const path = '/proc/self/oom_score_adj';
    if (!(Number(readKernelFile(path)) <= OOM_SCORE_ADJUSTMENT)) writeFileSync(path, String(OOM_SCORE_ADJUSTMENT));
  } catch (error) {
    warnings.push(`could not lower the OOM score (${reasonOf(error)}): it takes CAP_SYS_RESOURCE`);
  }
  return warnings;
}

/** What this process could still take without swapping: the least that the host and each cgroup above it leave. */
export function availableMemory(root = '/'): { bytes: number; limitedBy: 'host' | 'cgroup' } {
  const hostKiB = fieldOf(readKernelFile(join(root, 'proc/meminfo')), 'MemAvailable:');
  const hostBytes = hostKiB === undefined ? freemem() : hostKiB * 1024;
  const cgroupBytes = Math.min(...cgroupRoomsBytes(root));
  return cgroupBytes < hostBytes
    ? { bytes: cgroupBytes, limitedBy: 'cgroup' }
    : { bytes: hostBytes, limitedBy: 'host' };
}

function* cgroupRoomsBytes(root: string): Generator<number> {
  const memberships = readKernelFile(join(root, 'proc/self/cgroup')) ?? '';
  for (const version of CGROUP_VERSIONS) {
    let group = version.line.exec(memberships)?.[1];
    // In a container the group's own folder is the top of the mount, which the walk reaches last.
    for (; group?.startsWith('/'); group = group === '/' ? undefined : dirname(group)) {
      const read = (name: string): string | undefined => readKernelFile(join(root, version.mount, group!, name));
      const stat = read('memory.stat');
      const cachedBytes =
        (fieldOf(stat, `${version.stat}active_file`) ?? 0) + (fieldOf(stat, `${version.stat}inactive_file`) ?? 0);
      const usedBytes = Math.max(0, Number(read(version.usage) ?? 0) - cachedBytes);
      for (const limit of version.limits.map((name) => Number(read(name)))) {
        if (Number.isFinite(limit)) yield Math.max(0, limit - usedBytes);
      }
    }
  }
}

function fieldOf(text: string | undefined, name: string): number | undefined {
  const match = new RegExp(`^${name}\\s+(\\d+)`, 'm').exec(text ?? '');
  return match ? Number(match[1]) : undefined;
}

/** Sends `READY=1` or the like, as sd_notify does. False if no service manager listens. */
export function notifyServiceManager(state: string, address = process.env.NOTIFY_SOCKET): boolean {
  if (!address || !/^[/@]/.test(address)) return false;
  return native().sendDatagram(Buffer.from(address.replace(/^@/, '\0')), Buffer.from(state)) >= 0;
}
