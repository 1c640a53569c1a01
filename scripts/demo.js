// `npm start`: serves a small cache from .demo/, replays a generated workload through it, and shows what the cache did.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, mkdirSync, truncateSync } from 'node:fs';
import { createServer } from 'node:net';
import { resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { fail } from './steps.js';

const [CACHE, ARRAY] = ['.demo/cache.img', '.demo/array.img'];
const MIB = 2 ** 20;
const [CACHE_BYTES, DRAM_BYTES, ARRAY_BYTES] = [64 * MIB, 64 * MIB, 1024 * MIB];
const REQUESTS = 60_000;
const NBD_PORT = 10809;

const flags = process.argv.slice(2);
if (flags.some((flag) => flag !== '--once')) {
  console.error('Usage: npm start [-- --once]\nWith --once it exits after the replay.');
  process.exit(2);
}

// The demo's claim on its disk stays with the demo, and not among the host's.
process.env.HIBACHI_STATE_DIR = resolve('.demo/state');

await import('./bootstrap.js');
const { createCache, findServer, formatSize, generateTrace, openNbdBacking, replayTrace } =
  await import('../dist/index.js');

/** The disk is the demo's own, and the replay overwrites it, so each run starts anew. */
async function makeCache() {
  mkdirSync('.demo', { recursive: true });
  appendFileSync(ARRAY, '');
  truncateSync(ARRAY, ARRAY_BYTES);
  const volume = { name: 'default', backing: ARRAY, takeOver: true };
  await createCache(CACHE, { sizeBytes: CACHE_BYTES, volume, force: true, discardDirty: true });
}

/** NBD's usual port, or any free one if that is taken. */
async function choosePort() {
  const probe = createServer().listen(NBD_PORT, '127.0.0.1');
  try {
    await once(probe, 'listening');
    await once(probe.close(), 'close');
    return NBD_PORT;
  } catch {
    return 0;
  }
}

async function replay(uri) {
  const disk = await openNbdBacking(uri, { reconnect: false });
  const trace = generateTrace({ workload: 'server', requests: REQUESTS, sizeBytes: ARRAY_BYTES });
  return replayTrace(trace, disk, { depth: 8 }).finally(() => disk.close());
}

function report(result, status) {
  const count = (value) => Math.round(value).toLocaleString('en');
  const share = (part, whole) => `${((100 * part) / whole).toFixed(1)}%`;
  const { arrayWrites, arrayBytesWritten } = status.volumes[0];
  const saved = share(result.writes - arrayWrites, result.writes);
  console.log(`
  Requests      ${count(result.requests)}, at ${count(result.requestsPerSecond)} a second
  Read hits     ${share(status.readHits, status.pageReads)} of pages, ${share(status.dramReadHits, status.pageReads)} from DRAM
  Write hits    ${share(status.writeHits, status.pageWrites)} of pages
  Host writes   ${count(result.writes)} (${formatSize(result.writeBytes)})
  Array writes  ${count(arrayWrites)} (${formatSize(arrayBytesWritten)}) with the final drain: ${saved} saved
`);
}

await makeCache().catch((error) => fail(error.message));
const address = `127.0.0.1:${await choosePort()}`;
const settings = [
  '--dram',
  DRAM_BYTES,
  '--nbd',
  address,
  '--guard-memory',
  'off',
  '--log-level',
  'warn',
  '--log-format',
  'text',
];
const server = spawn(process.execPath, ['dist/cli/main.js', 'serve', CACHE, ...settings], {
  stdio: ['ignore', 'pipe', 'inherit'],
});
let stopping = false;
const stop = (signal) => {
  stopping = true;
  server.kill(signal);
};
server.on('exit', (code) => process.exit(process.exitCode ?? code ?? 1));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, stop);

try {
  const [uri] = await once(createInterface(server.stdout), 'line');
  const tiers = `${formatSize(DRAM_BYTES)} of DRAM and a ${formatSize(CACHE_BYTES)} file as NVRAM`;
  console.log(`Serving ${ARRAY}, a sparse ${formatSize(ARRAY_BYTES)} disk, through ${tiers}.`);
  console.log('Replaying a generated server-like workload over NBD…');
  const result = await replay(uri);
  const control = await findServer(CACHE);
  if (!(await control.drain({})).complete) throw new Error('the cache did not drain: is the disk full?');
  report(result, await control.status());
  if (flags.includes('--once')) stop('SIGTERM');
  else {
    console.log(`Still serving; Ctrl-C stops. In another terminal, try:

  nbdinfo ${uri}
  fio --name=try --ioengine=nbd --uri=${uri} --rw=randrw --size=128M --iodepth=16 --runtime=10 --time_based
  npx hibachi top ${CACHE}`);
  }
} catch (error) {
  if (!stopping) {
    console.error(`hibachi: ${error.message}`);
    process.exitCode = 1;
    stop('SIGTERM');
  }
}
