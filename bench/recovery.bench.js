// npm run bench -- recovery [--rounds N] [--against FOLDER]. It takes 5 GB of disk for each build.
import { readFileSync } from 'node:fs';
import { once } from 'node:events';
import { join } from 'node:path';
import { fio } from './support/nbd.js';
import { figure, interleave, printTable, readArguments, spread } from './support/rounds.js';
import { inLab, MIB, output } from './support/servers.js';

export const summary = 'what the start of an empty cache reads, and how long that of a full one takes after kill -9';
export const long = true;

const PAGE = 4096;
const DIRTY_PAGES = [0, 100_000, 1_000_000];
const EMPTY_BYTES = 48 * 1024 * MIB;

const builds = (against) => [['this build'], ...(against ? [['the other', join(against, 'dist/cli/main.js')]] : [])];

async function kill({ child }) {
  child.kill('SIGKILL');
  await once(child, 'exit');
}

/** The dirty pages are scattered, and the cache has little more room than they need. */
async function killedWhileFull(lab, [name, main], pages) {
  const cacheBytes = Math.ceil(((pages + 2 ** 15) * 1.15 * PAGE) / MIB) * MIB;
  const size = 8 * Math.max(1, pages) * PAGE;
  const server = await lab.hibachi({
    name,
    main,
    cacheBytes,
    backing: lab.image(size),
    flags: ['--idle-flush', 'off'],
  });
  if (pages > 0)
    await fio(server, { rw: 'randwrite', bs: '4k', iodepth: 32, size, io_size: pages * PAGE, end_fsync: 1 });
  await kill(server);
  return server;
}

async function secondsToServe(server, pages) {
  const startMs = performance.now();
  const again = await server.serve();
  const seconds = (performance.now() - startMs) / 1000;
  const found = (await again.status()).dirtyBytes / PAGE;
  if (found !== pages) throw new Error(`${server.name} recovered ${found} of ${pages} pages`);
  await kill(again);
  return seconds;
}

/** A loop device counts what is read, and its sparse file takes no room. This needs root. */
async function bytesReadByEmptyStart(lab, [name, main]) {
  const device = (await output('losetup', ['--find', '--show', lab.image(EMPTY_BYTES)])).trim();
  const bytesRead = () =>
    512 *
    readFileSync(`/sys/block/${device.slice(5)}/stat`, 'utf8')
      .trim()
      .split(/\s+/)[2];
  try {
    const server = await lab.hibachi({ name, main, device, backing: lab.image(2 * EMPTY_BYTES) });
    await kill(server);
    const before = bytesRead();
    await kill(await server.serve());
    return bytesRead() - before;
  } finally {
    await output('losetup', ['--detach', device]);
  }
}

export async function run(args) {
  const { rounds, against } = readArguments(args, { rounds: 7, against: '' });
  const rows = [];
  for (const pages of DIRTY_PAGES) {
    await inLab(async (lab) => {
      const servers = [];
      for (const build of builds(against)) servers.push(await killedWhileFull(lab, build, pages));
      const samples = await interleave(servers, rounds, (server) => secondsToServe(server, pages));
      rows.push([figure(pages), ...samples.map((seconds) => spread(seconds, ' s'))]);
    });
  }
  const names = builds(against).map(([name]) => name);
  printTable('From the command to serving', ['Dirty pages', ...names], rows);
  if (process.getuid() !== 0) return console.log('Run as root to count what an empty cache reads.');
  const read = [];
  for (const build of builds(against)) read.push(await inLab((lab) => bytesReadByEmptyStart(lab, build)));
  printTable('MiB read by the start of an empty 48 GiB cache', names, [read.map((bytes) => figure(bytes / MIB))]);
}
