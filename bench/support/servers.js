// Starts the program and its peers, measures their CPU time, and leaves nothing behind.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

const HIBACHI = join(import.meta.dirname, '..', '..', 'dist', 'cli', 'main.js');
/** /proc counts CPU time in hundredths of a second on every Linux port that Node runs on. */
const TICK_US = 10_000;

export const MIB = 2 ** 20;
/** Where files go. /tmp is often a tmpfs, so the disk is /var/tmp. */
export const MEDIA = { disk: process.env.HIBACHI_BENCH_DISK ?? '/var/tmp', tmpfs: '/dev/shm' };

// Benchmarks leave no claim on the host.
process.env.HIBACHI_STATE_DIR = mkdtempSync(join(MEDIA.disk, 'hibachi-bench-state-'));
process.on('exit', () => rmSync(process.env.HIBACHI_STATE_DIR, { recursive: true, force: true }));

export async function output(program, args) {
  try {
    return (await promisify(execFile)(program, args, { maxBuffer: 64 * MIB })).stdout;
  } catch (error) {
    throw error.code === 'ENOENT' ? new Error(`this benchmark needs ${program}: install it`) : error;
  }
}

class Server {
  constructor(name, child) {
    Object.assign(this, { name, child });
  }

  /** Of all its threads, in the kernel too. */
  cpuUs() {
    const fields = readFileSync(`/proc/${this.child.pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
    return (Number(fields[11]) + Number(fields[12])) * TICK_US;
  }

  /** Keeps its background work out of another server's round. */
  freeze() {
    this.child.kill('SIGSTOP');
  }

  thaw() {
    this.child.kill('SIGCONT');
  }
}

/** Owns the processes and folders of one experiment. */
class Lab {
  children = [];
  folders = [];

  folder(parent = MEDIA.disk) {
    this.folders.push(mkdtempSync(join(parent, 'hibachi-bench-')));
    return this.folders.at(-1);
  }

  /** A sparse file on the disk. */
  image(sizeBytes) {
    const path = join(this.folder(), 'image');
    writeFileSync(path, '');
    truncateSync(path, sizeBytes);
    return path;
  }

  /** Resolves once `ready(all that it has printed)` is true. */
  async start(name, program, args, ready, env = {}) {
    const child = spawn(program, args, { env: { ...process.env, ...env } });
    let printed = '';
    child.on('error', (error) => (printed += `${error.message}: is it installed?`));
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (printed += text));
    this.children.push(child);
    while (!(await ready(printed))) {
      await sleep(10);
      if (child.exitCode !== null || child.signalCode !== null) throw new Error(`${name} did not start: ${printed}`);
    }
    return new Server(name, child);
  }

  /** `medium` is where its cache filter keeps its file. */
  async nbdkit(name, args, medium = MEDIA.disk) {
    const folder = this.folder(medium);
    const [socket, pidFile] = [join(folder, 'nbd.sock'), join(folder, 'pid')];
    const all = ['--exit-with-parent', '-U', socket, '-P', pidFile, ...args];
    const server = await this.start(name, 'nbdkit', all, () => existsSync(pidFile), { TMPDIR: folder });
    return Object.assign(server, { uri: `nbd+unix:///?socket=${socket}` });
  }

  /** A new cache on `device`, or in a file on `medium`, served with default settings but for `flags`. `main` may be another build's program. */
  async hibachi({
    name = 'hibachi',
    backing,
    cacheBytes,
    device,
    medium = MEDIA.disk,
    flags = [],
    nodeFlags = [],
    env,
    main = HIBACHI,
  }) {
    const hibachi = (...args) => output(process.execPath, [main, ...args]);
    const folder = this.folder(medium);
    const [cache, socket] = [device ?? join(folder, 'cache'), join(folder, 'nbd.sock')];
    const volatile =
      medium === MEDIA.tmpfs && (await hibachi('format', '--help')).includes('--volatile') ? ['--volatile'] : [];
    await hibachi(
      'format',
      cache,
      ...(device ? [] : ['--size', String(cacheBytes)]),
      '--backing',
      backing,
      ...volatile,
    );
    const args = [...nodeFlags, main, 'serve', cache, '--nbd', `unix:${socket}`, ...volatile, ...flags];
    const status = async () => JSON.parse(await hibachi('status', cache, '--json'));
    const drain = () => hibachi('flush', cache);
    const command = (verb, ...rest) => hibachi(verb, cache, ...rest);
    const serve = async () => {
      const server = await this.start(name, process.execPath, args, (printed) => printed.includes('nbd+unix://'), env);
      return Object.assign(server, { uri: `nbd+unix:///?socket=${socket}`, cache, status, drain, command, serve });
    };
    return serve();
  }

  async close() {
    for (const child of this.children.reverse()) if (child.kill('SIGKILL')) await once(child, 'exit');
    for (const folder of this.folders) rmSync(folder, { recursive: true, force: true });
  }
}

export async function inLab(work) {
  const lab = new Lab();
  const interrupt = () => lab.close().then(() => process.exit(130));
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt);
  try {
    return await work(lab);
  } finally {
    await lab.close();
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt);
  }
}

/** Runs `load`, which gives `{ requests }` among other things, with only this server awake, and adds `cpuUs` for each. */
export async function measureAlone(server, load) {
  server.thaw();
  const before = server.cpuUs();
  const sample = await load();
  const cpuUs = (server.cpuUs() - before) / sample.requests;
  server.freeze();
  return { ...sample, cpuUs };
}
