// `npm start`: measures what the cache gains on an emulated array, then serves that array through it. It uses .demo/.
import { mkdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { once } from 'node:events';
import { relative, resolve } from 'node:path';

const [FOLDER, TRACE, REPORT] = ['.demo', '.demo/server.csv', '.demo/report.html'];
const MIB = 2 ** 20;
/** The bare array takes about 8 ms a request. */
const WORKLOAD = { workload: 'server', requests: 3000, sizeBytes: 32 * MIB };
const [CACHE_BYTES, DRAM_BYTES, ARRAY_BYTES] = [64 * MIB, 64 * MIB, 1024 * MIB];
const NBD_PORT = 10809;

const flags = process.argv.slice(2);
if (flags.some((flag) => flag !== '--once')) {
  console.error('Usage: npm start [-- --once]\nWith --once it exits after the comparison.');
  process.exit(2);
}

await import('./bootstrap.js');
const { formatSize, generateTrace, writeTrace } = await import('../dist/index.js');
const { formatTable, withProgress } = await import('../dist/cli/output.js');
const { evaluateLive } = await import('../dist/replay/live/evaluate.js');
const { writeLiveReport } = await import('../dist/replay/live/report.js');
const { withScratchServer } = await import('../dist/replay/live/scratch-server.js');
const { describeSetUp, findings, liveTables } = await import('../dist/replay/live/tables.js');
const { EMULATED, openEmulatedTarget } = await import('../dist/replay/live/target.js');
const { ENGINE_SETTINGS } = await import('../dist/src/engine/settings.js');
const { STOP_SIGNALS } = await import('../dist/src/server/signals.js');

async function compare(signal) {
  console.log('Replaying a generated workload on an emulated RAID5 of six disks: first bare, then through the cache.');
  await writeTrace(generateTrace(WORKLOAD), TRACE, { format: 'msr' });
  const options = { sweep: { policies: [ENGINE_SETTINGS.policy.default] }, repeat: 1, depth: 1, scratch: FOLDER };
  const result = await withProgress('Replaying', (onProgress) =>
    evaluateLive(TRACE, EMULATED, { ...options, signal, onProgress }),
  );
  writeLiveReport(REPORT, result);
  const tables = liveTables(result).map(({ title, rows }) => `${title}\n${formatTable(rows)}`);
  console.log(`\n${[describeSetUp(result), ...tables, findings(result).join('\n')].join('\n\n')}

The figures are plotted in ${REPORT}. For a trace of your own:

  npx hibachi evaluate TRACE --target emulated --limit 5000\n`);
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

async function serve(signal) {
  const array = openEmulatedTarget(FOLDER, ARRAY_BYTES, {});
  const settings = { dram: String(DRAM_BYTES), geometry: 'raid5:6:512K', nbd: `127.0.0.1:${await choosePort()}` };
  const scratch = { parent: resolve(FOLDER), sizeBytes: CACHE_BYTES, settings, signal };
  await withScratchServer(array.meter().device, scratch, async ({ uri, cachePath, ended }) => {
    console.log(`Now serving ${formatSize(ARRAY_BYTES)} of that array through the cache. In another terminal, try:

  nbdinfo ${uri}
  fio --name=try --ioengine=nbd --uri=${uri} --rw=randrw --size=32M --iodepth=16 --runtime=10 --time_based
  npx hibachi top ${relative('.', cachePath)}

Ctrl-C stops, and discards the data.`);
    throw new Error(`the server stopped: ${await ended}`);
  });
}

const stop = new AbortController();
for (const signal of STOP_SIGNALS) process.on(signal, () => stop.abort());
try {
  mkdirSync(FOLDER, { recursive: true });
  await compare(stop.signal);
  if (!flags.includes('--once')) await serve(stop.signal);
} catch (error) {
  if (!stop.signal.aborted) {
    console.error(`hibachi: ${error.message}`);
    process.exitCode = 1;
  }
}
