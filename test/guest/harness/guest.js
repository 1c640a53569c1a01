// A QEMU guest for what needs a kernel with md, device-mapper, nbd or persistent memory. It sees the host's files
// read-only, so it has Node, this project and every installed package at their usual paths. Its only network is a
// cable to another guest.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { buildInitramfs, fetchKernel } from './kernel.js';

/** For `describeWith`. */
export const GUEST_TOOLS = ['qemu-system-x86_64', '/bin/busybox', 'apt-get', 'cpio', 'depmod', 'setpriv'];

export const PROJECT = join(import.meta.dirname, '..', '..', '..');

const MIB = 2 ** 20;
const TIMEOUT_MS = 600_000;
/** Without the features that programs take for speed, and that QEMU emulates more slowly than the plain way. */
const CPU = 'max,-erms,-fsrm,-la57,-smap,-pku,-avx,-avx2';
const HOST_MHZ = Number(/^cpu MHz\s*: (\d{4})/m.exec(readFileSync('/proc/cpuinfo', 'utf8'))?.[1] ?? 2500);
const KERNEL_FLAGS = [
  'console=ttyS0 loglevel=5 panic=-1 mitigations=off cryptomgr.notests no_timer_check nowatchdog',
  // QEMU can then use its translation of a program again, which halves the time of a shell script.
  'norandmaps',
  // The guest's TSC is the host's. On a busy host it would mismeasure that, and fall back on a far slower clock.
  `tsc=reliable tsc_early_khz=${1000 * HOST_MHZ}`,
].join(' ');

/** One word for the guest's shell. */
export const quoted = (word) => `'${String(word).replaceAll("'", `'\\''`)}'`;

/**
 * Boots a guest. `disks` are the sizes in bytes of /dev/vda, /dev/vdb and so on, which start blank and sparse.
 * `nvdimms` are those of emulated NVDIMMs, which show as /dev/pmem0 and so on once `nfit` and `nd_pmem` are loaded.
 * `nvmes` are those of emulated NVMe drives, which need `nvme`. `node` and `hibachi` are on the guest's PATH.
 * QEMU logs its trace `events` to `events.log` in the guest's share.
 *
 * A disk may also be the path of a file, which outlasts the guest and which another guest may share. `cable` is
 * `{ path, listens }`, a Unix socket that joins eth0 to another guest's; the one that listens boots first. With
 * `systemd`, that is process 1, and has reached basic.target.
 */
export async function bootGuest(options = {}) {
  const { disks = [], nvdimms = [], nvmes = [], memoryBytes = 2048 * MIB, modules = [], events = [] } = options;
  const { name = 'guest', cable, systemd = false } = options;
  const kernel = fetchKernel();
  const folder = mkdtempSync(join(tmpdir(), 'hibachi-guest-'));
  mkdirSync(join(folder, 'share', 'jobs'), { recursive: true });
  const ownFlags = [`guest_name=${name}`, ...(systemd ? ['guest_systemd=1'] : []), ...(options.kernelFlags ?? [])];
  const kernelFlags = [KERNEL_FLAGS, ...ownFlags].join(' ');
  const guest = new Guest(folder, [
    ...['-kernel', kernel.image, '-initrd', buildInitramfs(kernel, folder), '-append', kernelFlags],
    ...machineFlags(folder, { disks, nvdimms, nvmes, memoryBytes }),
    ...(events.length > 0 ? ['-D', 'share/events.log', ...events.flatMap((event) => ['-trace', event])] : []),
    ...(cable ? cableFlags(cable) : []),
  ]);
  try {
    await guest.finished(0, 'booting', TIMEOUT_MS);
    const launcher = `#!/bin/sh\nexec node ${quoted(join(PROJECT, 'dist', 'cli', 'main.js'))} "$@"`;
    await guest.sh(`
      ln -s ${quoted(process.execPath)} /run/bin/node
      echo ${quoted(launcher)} >/run/bin/hibachi
      chmod +x /run/bin/hibachi
      modprobe --all crc32c_generic ${cable ? 'virtio_net' : ''} ${modules.join(' ')}`);
    if (systemd) await guest.sh('until systemctl --quiet is-active basic.target; do sleep 1; done');
    return guest;
  } catch (error) {
    await guest.close();
    throw error;
  }
}

const escaped = (path) => path.replaceAll(',', ',,');

function cableFlags({ path, listens }) {
  return [
    ...['-netdev', `stream,id=cable,server=${listens ? 'on' : 'off'},addr.type=unix,addr.path=${escaped(path)}`],
    ...['-device', `virtio-net-pci,netdev=cable,romfile=,mac=52:54:00:00:00:0${listens ? 1 : 2}`],
  ];
}

/** Paths are relative to `folder`, where QEMU runs: it would split a path at a comma. */
function machineFlags(folder, { disks, nvdimms, nvmes, memoryBytes }) {
  const sparse = (name, bytes) => {
    writeFileSync(join(folder, name), '');
    truncateSync(join(folder, name), bytes);
    return name;
  };
  const diskFile = (disk, index) =>
    typeof disk === 'string' ? `${escaped(disk)},file.locking=off` : sparse(`disk${index}`, disk);
  const mostBytes = nvdimms.reduce((sum, bytes) => sum + bytes + 1024 * MIB, memoryBytes);
  const slots = nvdimms.length > 0 ? `,slots=${nvdimms.length},maxmem=${mostBytes / MIB}M` : '';
  return [
    ['-machine', 'pc,nvdimm=on', '-accel', 'tcg', '-cpu', CPU, '-smp', '1', '-m', `${memoryBytes / MIB}M${slots}`],
    ['-nodefaults', '-no-user-config', '-no-reboot', '-display', 'none', '-nic', 'none'],
    ['-serial', 'file:console.log', '-serial', 'stdio'],
    ['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
    ['-virtfs', 'local,path=share,mount_tag=share,security_model=none'],
    ...disks.map((disk, index) => [
      ...['-drive', `file=${diskFile(disk, index)},id=disk${index},format=raw,if=none,cache=unsafe`],
      ...['-device', `virtio-blk-pci,drive=disk${index},serial=disk${index}`],
    ]),
    ...nvmes.map((bytes, index) => [
      ...['-drive', `file=${sparse(`nvme${index}`, bytes)},id=nvme${index},format=raw,if=none,cache=unsafe`],
      ...['-device', `nvme,drive=nvme${index},serial=nvme${index}`],
    ]),
    ...nvdimms.map((bytes, index) => [
      '-object',
      `memory-backend-file,id=pmem${index},share=on,mem-path=${sparse(`pmem${index}`, bytes)},size=${bytes}`,
      ...['-device', `nvdimm,memdev=pmem${index}`],
    ]),
  ].flat();
}

class Guest {
  #folder;
  #qemu;
  #ended;
  #complaints = '';
  #jobs = 0;
  #waiting = new Map();

  constructor(folder, flags) {
    this.#folder = folder;
    /** The host's path of the guest's /share, which both may write. */
    this.share = join(folder, 'share');
    // The guest must not outlive a test run that was killed.
    this.#qemu = spawn('setpriv', ['--pdeathsig', 'KILL', 'qemu-system-x86_64', ...flags], { cwd: folder });
    this.#qemu.stderr.on('data', (text) => (this.#complaints += text));
    this.#qemu.stdin.on('error', () => undefined);
    this.#ended = once(this.#qemu, 'close').catch((error) => (this.#complaints += error.message));
    createInterface(this.#qemu.stdout).on('line', (line) => {
      const [job, code] = line.split(' ').map(Number);
      this.#waiting.get(job)?.(code);
    });
  }

  /** Runs a bash script, under `-e -o pipefail`, and gives `{ code, stdout, stderr }`. Several may run at once. */
  async run(script, { timeoutMs = TIMEOUT_MS } = {}) {
    const job = ++this.#jobs;
    const file = (ending) => join(this.share, 'jobs', `${job}.${ending}`);
    const startMs = performance.now();
    writeFileSync(file('sh'), script);
    this.#qemu.stdin.write(`${job}\n`);
    const code = await this.finished(job, script, timeoutMs);
    const result = { code, stdout: readFileSync(file('out'), 'utf8'), stderr: readFileSync(file('err'), 'utf8') };
    if (process.env.HIBACHI_GUEST_VERBOSE) {
      const seconds = ((performance.now() - startMs) / 1000).toFixed(1);
      process.stderr.write(`$ ${script.trim()}\n${result.stdout}${result.stderr}[exit ${code}, ${seconds} s]\n`);
    }
    return result;
  }

  /** As `run`, but it gives the trimmed standard output, and rejects unless the script succeeds. */
  async sh(script, options) {
    const { code, stdout, stderr } = await this.run(script, options);
    if (code !== 0) throw this.#failure(`exit ${code}`, `${script}\n${stdout}${stderr}`);
    return stdout.trim();
  }

  async finished(job, what, timeoutMs) {
    let timer;
    const outcome = await Promise.race([
      new Promise((resolve) => this.#waiting.set(job, resolve)),
      new Promise((resolve) => (timer = setTimeout(resolve, timeoutMs, `no end after ${timeoutMs / 1000} s`))),
      this.#ended.then(() => 'the guest stopped'),
    ]);
    clearTimeout(timer);
    this.#waiting.delete(job);
    if (typeof outcome === 'string') throw this.#failure(outcome, what);
    return outcome;
  }

  /** Cuts the power, and removes the disks that it made. */
  async close() {
    this.#qemu.kill('SIGKILL');
    await this.#ended;
    rmSync(this.#folder, { recursive: true, force: true });
  }

  #failure(cause, what) {
    const log = readFileSync(join(this.#folder, 'console.log'), { encoding: 'utf8', flag: 'a+' });
    const tail = log.split('\n').slice(-25).join('\n');
    return new Error(`In the guest, ${cause}: ${what}\n${this.#complaints}\nThe end of its console:\n${tail}`);
  }
}
