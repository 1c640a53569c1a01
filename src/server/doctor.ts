/** Judges a host's set-up. It gets facts and gives findings, each with its fix; it looks at nothing itself. */
import type { Exposure } from '../backing/exposure.js';
import { messageOf } from '../base/errors.js';
import { PAGE_BYTES } from '../block/page.js';
import { shellWord } from '../base/shell-word.js';
import { formatSize } from '../base/units.js';
import { settleDram } from './dram.js';
import { healthOf } from './monitoring/health.js';
import type { ArrayState, CacheStatus } from './control/service.js';

export interface Finding {
  readonly check: string;
  /** `fail`: data is at risk now, or `serve` would not start. `warn`: less safe or slower than it could be. */
  readonly level: 'ok' | 'warn' | 'fail';
  readonly finding: string;
  readonly fix?: string;
}

export interface ArrayFacts extends ArrayState {
  readonly level: string;
  readonly raidDisks: number;
  readonly chunkBytes: number;
  readonly consistencyPolicy?: string;
  readonly writeHole: boolean;
  readonly journalLost?: boolean;
  readonly faultBelow?: string;
  readonly stripeCacheRows?: number;
}

export interface BackingFacts {
  readonly volume: string;
  /** Why it cannot be opened. */
  readonly problem?: string;
  readonly exposures?: readonly Exposure[];
}

export interface CacheFacts {
  readonly path: string;
  readonly status: CacheStatus;
  readonly redundancy: { readonly state: 'redundant' | 'degraded' | 'single' | 'unknown'; readonly reason: string };
  readonly onPersistentMemory: boolean;
  readonly openToOthers: boolean;
  readonly wantedDramBytes?: number;
  readonly backings: readonly BackingFacts[];
}

export interface HostFacts {
  /** Why the addon does not load, with the command that builds it. */
  readonly addonProblem?: string;
  readonly memory: { readonly bytes: number; readonly limitedBy: 'host' | 'cgroup' };
  readonly missingTools: readonly string[];
  readonly arrays: readonly ArrayFacts[];
  readonly cache?: CacheFacts;
}

export const TOOLS: Readonly<Record<string, { readonly use: string; readonly debianPackage: string }>> = {
  blkid: { use: 'format names what it would overwrite', debianPackage: 'util-linux' },
  mdadm: { use: '"hibachi raid" makes arrays', debianPackage: 'mdadm' },
  fio: { use: '"hibachi evaluate" plays its logs', debianPackage: 'fio' },
  nbdinfo: { use: 'you can look at an export', debianPackage: 'libnbd-bin' },
};

/** Write-back keeps several full stripes in flight, and md reads parity for any that do not fit. */
const WANTED_STRIPES = 16;
const MAX_STRIPE_CACHE_ROWS = 32768;
const UDEV_RULE = '63-zz-hibachi.rules';

const ok = (check: string, finding: string): Finding => ({ check, level: 'ok', finding });
const warn = (check: string, finding: string, fix: string): Finding => ({ check, level: 'warn', finding, fix });
const fail = (check: string, finding: string, fix: string): Finding => ({ check, level: 'fail', finding, fix });

/** For the errors of other parts, which give the cause and then the next step. */
function failAsTold(check: string, message: string): Finding {
  const [, finding = message, fix = 'see "hibachi status" and the log'] =
    /^(.*?)\. (.*)$/s.exec(message) ?? /^(.*): (.*)$/s.exec(message) ?? [];
  return fail(check, finding, fix);
}

export function examine({ addonProblem, memory, missingTools, arrays, cache }: HostFacts): Finding[] {
  const tools = missingTools.map((tool) =>
    warn('tools', `${tool} is missing; with it, ${TOOLS[tool].use}`, `apt-get install ${TOOLS[tool].debianPackage}`),
  );
  return [
    addonProblem === undefined ? ok('addon', 'the native addon loads') : failAsTold('addon', addonProblem),
    ...(tools.length > 0 ? tools : [ok('tools', `${Object.keys(TOOLS).join(', ')} are installed`)]),
    examineMemory(memory, cache),
    ...(cache ? [...examineCache(cache), ...cache.backings.flatMap(examineBacking)] : []),
    ...arrays.flatMap(examineArray),
  ];
}

function examineMemory(memory: HostFacts['memory'], cache: CacheFacts | undefined): Finding {
  const available = `this ${memory.limitedBy} has ${formatSize(memory.bytes)} available`;
  if (!cache) return ok('memory', available);
  const { status, wantedDramBytes } = cache;
  if (status.running && wantedDramBytes === undefined) {
    return ok('memory', `the server has ${formatSize(status.dramBytes)} of DRAM, and ${available}`);
  }
  try {
    // A restart frees what the running server holds.
    const freed = { ...memory, bytes: memory.bytes + (status.running ? status.dramBytes : 0) };
    return ok(
      'memory',
      `${formatSize(settleDram(status.cacheBytes, wantedDramBytes, freed))} of DRAM fit: ${available}`,
    );
  } catch (error) {
    return failAsTold('memory', messageOf(error));
  }
}

function examineCache({ path, status, redundancy, onPersistentMemory, openToOthers }: CacheFacts): Finding[] {
  const { durable, persistence } = status.device;
  const mirror = 'put the cache on an md RAID1 of two drives, unless the hardware mirrors it';
  const findings = [
    durable
      ? ok('persistence', `commits are made durable by ${persistence}`)
      : fail(
          'persistence',
          `${path} lies in memory: a reboot loses its dirty data`,
          'flush it, and format a cache on a drive',
        ),
    redundancy.state === 'redundant'
      ? ok('mirror', redundancy.reason)
      : warn(
          'mirror',
          `${redundancy.reason}, so dirty data ${redundancy.state === 'unknown' ? 'may have' : 'has'} only one copy`,
          redundancy.state === 'degraded' ? 'replace the failed member' : mirror,
        ),
    examineDax(persistence, onPersistentMemory),
  ];
  if (status.resizableToBytes !== undefined) {
    const finding = `the cache uses ${formatSize(status.cacheBytes)} of the ${formatSize(status.resizableToBytes)} that ${path} has`;
    findings.push(warn('size', finding, `unless the rest is meant to stay unused: hibachi resize ${shellWord(path)}`));
  }
  if (openToOthers) findings.push(warn('privacy', `other users can open ${path}`, `chmod 600 ${shellWord(path)}`));
  if (status.running && healthOf(status).status === 'failing') {
    const fix = 'follow the runbook in docs/durability.md';
    findings.push(fail('server', healthOf(status).problems.join('; '), fix));
  }
  return findings;
}

function examineDax(persistence: string, onPersistentMemory: boolean): Finding {
  if (persistence.includes('MAP_SYNC')) return ok('dax', 'DAX is in use: a commit takes no system call');
  if (persistence.includes('DAX')) {
    return warn('dax', 'DAX is in use without libpmem, so each commit is a system call', 'apt-get install libpmem1');
  }
  if (!onPersistentMemory) return ok('dax', 'DAX is not in use: the cache is not on persistent memory');
  const fix = 'put the cache in a file on ext4 or XFS mounted with -o dax, or on a devdax device';
  return warn('dax', 'the cache is on persistent memory, but is used as a disk', fix);
}

function examineBacking({ volume, problem, exposures = [] }: BackingFacts): Finding[] {
  const findings = exposures.map((exposure) => examineExposure(exposure, `the bare backing of volume ${volume}`));
  if (problem !== undefined) return [failAsTold('backing', `volume ${volume}: ${problem}`), ...findings];
  return findings.length > 0 ? findings : [ok('backing', `the backing of volume ${volume} is in place`)];
}

function examineExposure({ way, path }: Exposure, backing: string): Finding {
  const ways: Record<Exposure['way'], [finding: string, fix: string]> = {
    'no-rule': [
      `udev does not hide ${path}, so this host's LVM, md or fsck may take ${backing}`,
      `install packaging/udev/${UDEV_RULE} with its UUID, and run: udevadm trigger --subsystem-match=block`,
    ],
    'late-rule': [
      `${path} runs after md and btrfs have taken what is on ${backing}`,
      `move its UUIDs to a copy of packaging/udev/${UDEV_RULE}, and remove it`,
    ],
    'uuid-search': [
      `mount and fsck search every device for a UUID= or LABEL=, and can find ${backing}`,
      `put EVALUATE=udev in ${path}`,
    ],
    table: [`${path} names ${backing}`, 'remove that line, or name the export there'],
    lvm: [
      `LVM's commands see a physical volume on ${path}, in ${backing}`,
      `reject it in lvm.conf: global_filter = [ "r|^${path}$|" ]`,
    ],
    md: [
      `"mdadm --assemble --scan" can assemble a host's array from ${path}, in ${backing}`,
      "name only this host's own disks in a DEVICE line of mdadm.conf",
    ],
  };
  return warn('backing', ...ways[way]);
}

function addJournal(device: string): string {
  return `mdadm --readonly ${device} && mdadm ${device} --add-journal DISK`;
}

function examineArray(array: ArrayFacts): Finding[] {
  const { device, state, summary, level, stripeCacheRows, chunkBytes } = array;
  const replace = array.journalLost
    ? `with the server stopped: mdadm ${device} --remove failed && ${addJournal(device)}`
    : `replace the members that "hibachi raid status ${array.faultBelow ?? device}" names`;
  const mend = state === 'inactive' ? `mdadm --run ${device}` : replace;
  const findings = [
    state === 'ok'
      ? ok('array', `${device} is a ${level}: ${summary}`)
      : (state === 'degraded' ? warn : fail)('array', `${device} is ${summary}`, mend),
  ];
  if (stripeCacheRows !== undefined) {
    const rowsPerStripe = chunkBytes / PAGE_BYTES;
    const wantedRows = Math.min(MAX_STRIPE_CACHE_ROWS, WANTED_STRIPES * rowsPerStripe);
    const finding = `stripe_cache_size of ${device} is ${stripeCacheRows}: ${Math.floor(stripeCacheRows / rowsPerStripe)} full stripes`;
    const cost = formatSize(wantedRows * PAGE_BYTES * array.raidDisks);
    const fix = `echo ${wantedRows} > /sys/block/${device.replace('/dev/', '')}/md/stripe_cache_size (it takes ${cost})`;
    findings.push(stripeCacheRows >= wantedRows ? ok('stripe-cache', finding) : warn('stripe-cache', finding, fix));
  }
  if (array.writeHole) {
    // md takes neither beside a bitmap, and mdadm fails if asked to remove one that is not there.
    const first = array.consistencyPolicy === 'bitmap' ? `mdadm --grow ${device} --bitmap=none && ` : '';
    const journal = `add a journal, with the server stopped: ${first}${addJournal(device)}`;
    const ppl = `${first}mdadm --grow ${device} --consistency-policy=ppl`;
    const finding = `${device} has the write hole, which the cache does not close: a power cut and a lost member can damage data`;
    findings.push(warn('write-hole', finding, level === 'raid5' ? `${ppl}; or ${journal}` : journal));
  } else if (stripeCacheRows !== undefined && !array.journalLost) {
    findings.push(ok('write-hole', `${device} is protected from the write hole`));
  }
  return findings;
}
