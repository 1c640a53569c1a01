// Needs root, for loop devices. `--against FOLDER` adds another build.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fio, lasting, sweep } from './support/nbd.js';
import { figure, interleave, median, printComparison, printTable, readArguments } from './support/rounds.js';
import { inLab, measureAlone, MIB, output } from './support/servers.js';

export const summary = 'writes to a cache on an aged direct-I/O device, against qemu-nbd; hits after kill -9';
export const long = true;

const CACHE_BYTES = 512 * MIB;
const LOADS = {
  '256 KiB at depth 8': { bs: '256k', iodepth: 8 },
  '4 KiB at depth 32': { bs: '4k', iodepth: 32 },
  '4 KiB at depth 1': { bs: '4k', iodepth: 1 },
  '4 KiB and a flush': { bs: '4k', iodepth: 1, fsync: 1 },
};

/** A loop device over a file that was written whole. `counts()` gives what it has served. */
async function drive(lab, loops) {
  const file = lab.image(0);
  await output('dd', [
    'if=/dev/zero',
    `of=${file}`,
    'bs=1M',
    `count=${CACHE_BYTES / MIB}`,
    'oflag=direct',
    'conv=fsync',
  ]);
  const path = (await output('losetup', ['--find', '--show', '--direct-io=on', file])).trim();
  loops.push(path);
  const counts = () => {
    const fields = readFileSync(`/sys/block/${basename(path)}/stat`, 'utf8')
      .trim()
      .split(/\s+/)
      .map(Number);
    // The kernel counts each flush as a write too.
    return { writes: fields[4] - fields[15], flushes: fields[15], bytes: 512 * fields[6] };
  };
  return { path, counts };
}

async function qemuNbd(lab, { path }) {
  const socket = join(lab.folder(), 'nbd.sock');
  const args = ['-t', '-f', 'raw', '--cache=none', '--aio=io_uring', '-k', socket, path];
  const server = await lab.start('qemu-nbd', 'qemu-nbd', args, () => existsSync(socket));
  return Object.assign(server, { uri: `nbd+unix:///?socket=${socket}` });
}

async function counted(server, options) {
  const before = server.drive.counts();
  const sample = await measureAlone(server, () => fio(server, { rw: 'randwrite', ...options }));
  const after = server.drive.counts();
  const each = (field) => (after[field] - before[field]) / sample.requests;
  return {
    ...sample,
    writes: each('writes'),
    flushes: each('flushes'),
    bytes: each('bytes') / (1024 * parseInt(options.bs)),
  };
}

async function writes(lab, loops, { rounds, seconds, against, dirty, clean }) {
  const size = dirty * MIB;
  const servers = [];
  for (const [name, main] of [['hibachi'], ...(against ? [['other build', join(against, 'dist/cli/main.js')]] : [])]) {
    const [device, flags] = [await drive(lab, loops), ['--dram', '64M', '--idle-flush', 'off']];
    const server = await lab.hibachi({
      name,
      main,
      flags,
      device: device.path,
      backing: lab.image(2 * CACHE_BYTES + size),
    });
    // Twice, which admits them. Clean pages fill the room that the writes leave.
    for (let pass = 0; pass < 2 && clean === 'yes'; pass++) await sweep(server, 'read', CACHE_BYTES, size);
    servers.push(Object.assign(server, { drive: device }));
  }
  const device = await drive(lab, loops);
  servers.push(Object.assign(await qemuNbd(lab, device), { drive: device }));
  const caches = servers.slice(0, -1);

  const rows = [];
  const row = (work, server, samples) =>
    rows.push([
      work,
      server.name,
      ...['writes', 'flushes', 'bytes'].map((field) => figure(median(samples.map((sample) => sample[field])))),
    ]);
  for (const server of caches) {
    await counted(server, { bs: '4k', iodepth: 32, size, io_size: 2 * CACHE_BYTES, norandommap: 1 });
    row('256 KiB, first pass', server, [await counted(server, { ...LOADS['256 KiB at depth 8'], size })]);
  }
  for (const [work, load] of Object.entries(LOADS)) {
    const range = (server) => (caches.includes(server) ? size : Math.min(size, CACHE_BYTES));
    const samples = await interleave(servers, rounds, (server) =>
      counted(server, { ...load, size: range(server), ...lasting(seconds) }),
    );
    printComparison(work, servers, samples, { 'qemu-nbd': 0.8 });
    caches.forEach((server, index) => row(work, server, samples[index]));
  }
  printTable("For each of a host's writes", ['Work', 'Server', 'Device writes', 'Flushes', 'Bytes for a byte'], rows);
}

/** A page that the array is asked for is a miss, whatever the policy believes. */
async function hitsAfterKill(lab, loops) {
  const size = 384 * MIB;
  const { path } = await drive(lab, loops);
  let server = await lab.hibachi({ device: path, backing: lab.image(2 * CACHE_BYTES), flags: ['--dram', '64M'] });
  const hits = async () => {
    const before = await server.status();
    const { requests } = await fio(server, {
      rw: 'randread',
      bs: '4k',
      iodepth: 8,
      size,
      io_size: size / 8,
      randrepeat: 0,
    });
    const after = await server.status();
    const arrayPages = (after.volumes[0].arrayBytesRead - before.volumes[0].arrayBytesRead) / 4096;
    return [(after.readHits - before.readHits) / requests, arrayPages / requests].map(
      (share) => `${figure(100 * share)}%`,
    );
  };
  for (let pass = 0; pass < 3; pass++) await sweep(server, 'read', size);
  const rows = [['Before', ...(await hits())]];
  await sleep(10_000);
  server.child.kill('SIGKILL');
  server = await server.serve();
  rows.push(['At once after the restart', ...(await hits())]);
  const title = `Random reads of ${size / MIB} MiB, with 64 MiB of DRAM; killed after ten quiet seconds`;
  printTable(title, ['', 'Hits', 'Pages read from the array, warming included'], rows);
}

export async function run(args) {
  const options = readArguments(args, { rounds: 7, seconds: 1, against: '', dirty: 256, clean: 'no', only: '' });
  for (const [name, part] of Object.entries({ writes, hits: hitsAfterKill })) {
    if (options.only && options.only !== name) continue;
    const loops = [];
    // A device that is in use is detached when its server ends.
    const detach = () => loops.splice(0).forEach((path) => execFileSync('losetup', ['--detach', path]));
    process.on('exit', detach);
    await inLab((lab) => part(lab, loops, options).finally(detach));
  }
}
