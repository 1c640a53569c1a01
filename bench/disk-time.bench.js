// The yardstick: modelled disk time of the default cache against the plain one, simulated and through the real server.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { analyseTrace, generateTrace, openNbdBacking, openTrace, planRuns, READ, WRITE } from '../dist/index.js';
import { predictUncached } from '../dist/replay/live/workload.js';
import { ArrayModel } from '../dist/replay/model/array-model.js';
import { WriteBatcher } from '../dist/replay/model/write-batcher.js';
import { simulateTrace } from '../dist/replay/simulate/job.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../dist/src/block/page.js';
import { MAX_BATCH_PAGES } from '../dist/src/policy/requests/batching.js';
import { inLab, MIB } from './support/servers.js';

export const summary = 'modelled disk time against the plain cache [--server] [--shares 10,4,2] [WORKLOAD...]';
export const long = true;

/** `stripe` was tuned on the first two groups, and first met the others afterwards. */
const GROUPS = {
  Suite: [
    'hm_0_head20560.csv',
    'cloudPhysicsIO.csv',
    'blkparse_ext4.txt',
    'fiu_cheetah.blkparse',
    'prxy_0_head20000.csv',
    'rsrch_1.csv',
    'src1_0_head10000.csv',
  ],
  Generated: ['server', 'zipf', 'uniform', 'ycsb-e', 'random-reads'],
  'Held out': [
    'web_0to3_mixed4000.csv',
    'systor17_sample.csv',
    'blkparse_ycsb_ssdtrace.txt',
    'fio_v2.iolog',
    'websearch_head.disksim',
  ],
  'Held out, generated': ['phases', 'sequential', 'ycsb-a', 'ycsb-b', 'ycsb-c', 'ycsb-d', 'ycsb-f'],
};
/** Over about 100 times the cache. */
const RANDOM_READS = { workload: 'uniform', readShare: 1, requests: 30_000, sizeBytes: 3 * 2 ** 30 };
const SECTOR_BYTES = 512;
const MIN_DEVICE_MIB = 2;

const printRow = (...cells) => console.log(`| ${cells.join(' | ')} |`);
const times = (ratio) => `${ratio.toFixed(2)}×`;
const geometricMean = (values) => Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);

async function open(workload) {
  if (workload === 'random-reads') return generateTrace(RANDOM_READS);
  if (!workload.includes('.')) return generateTrace({ workload });
  const path = join(process.env.HIBACHI_TRACES ?? '', workload);
  return existsSync(path) ? openTrace(path) : undefined;
}

async function requestsOf(trace) {
  const requests = [];
  for await (const { count, kinds, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      if (kinds[index] !== READ && kinds[index] !== WRITE) continue;
      const from = Math.floor(offsetsBytes[index] / SECTOR_BYTES) * SECTOR_BYTES;
      const to = Math.ceil((offsetsBytes[index] + lengthsBytes[index]) / SECTOR_BYTES) * SECTOR_BYTES;
      requests.push({ isRead: kinds[index] === READ, from, to });
    }
  }
  return requests;
}

/** Charges the requests in nbdkit's log: reads one by one, and writes in batches that end at a flush or at 64 MiB. */
function score(log) {
  const array = new ArrayModel();
  const batcher = new WriteBatcher(MAX_BATCH_PAGES, (...batch) => array.writeBatch(...batch));
  let readSeconds = 0;
  for (const [, command, offset, count] of log.matchAll(/ (Read|Write|Flush) id=\d+(?: offset=(\w+) count=(\w+))?/g)) {
    const page = pageAt(Number(offset));
    const pages = pageAfter(Number(offset) + Number(count)) - page;
    const before = array.cost.modelSeconds;
    if (command === 'Flush') batcher.flush();
    else if (command === 'Write') batcher.add(page, pages);
    else array.read(page, pages);
    if (command === 'Read') readSeconds += array.cost.modelSeconds - before;
  }
  batcher.flush();
  return { seconds: array.cost.modelSeconds, readSeconds };
}

/** Plays the trace at depth 1 and drains. The checks of the array when the server starts are scored apart. */
async function throughServer(trace, { dramBytes, nvramBytes }) {
  const requests = await requestsOf(trace);
  const sizeBytes = (Math.floor(requests.reduce((end, { to }) => Math.max(end, to), 0) / MIB) + 16) * MIB;
  return inLab(async (lab) => {
    const logPath = join(lab.folder(), 'log');
    // Every write has the same byte, which this allocator keeps in next to no memory.
    const plugin = ['memory', `size=${sizeBytes}`, 'allocator=zstd', `logfile=${logPath}`];
    const array = await lab.nbdkit('array', ['--filter=log', ...plugin]);
    const server = await lab.hibachi({
      backing: array.uri,
      cacheBytes: nvramBytes,
      flags: ['--dram', String(dramBytes), '--geometry', 'raid5:6:512K'],
    });
    const volume = await openNbdBacking(server.uri);
    const startLog = readFileSync(logPath, 'utf8');
    const [written, read] = [Buffer.alloc(32 * MIB, 0xa5), Buffer.alloc(32 * MIB)];
    for (const { isRead, from, to } of requests) {
      await (isRead
        ? volume.read(from, read.subarray(0, to - from))
        : volume.write(from, written.subarray(0, to - from)));
    }
    await server.drain();
    await volume.close();
    return { ...score(readFileSync(logPath, 'utf8').slice(startLog.length)), startSeconds: score(startLog).seconds };
  });
}

async function printGroup(title, workloads, share, withServer) {
  const serverColumns = withServer ? ['Server (reads)', 'Its start', 'Gain', 'Simulator is off by'] : [];
  const columns = ['DRAM, device', 'No cache', '`lru`', '`hibachi`', '`stripe` (reads)', 'Gain', ...serverColumns];
  printRow(`${title}, 1/${share}`, ...columns);
  printRow(...Array(columns.length + 1).fill('---'));
  const [gains, serverGains] = [[], []];
  for (const workload of workloads) {
    const trace = await open(workload);
    if (!trace) {
      printRow(workload, 'not found: set HIBACHI_TRACES');
      continue;
    }
    const { uniquePages } = await analyseTrace(trace);
    const nvramBytes = Math.max(MIN_DEVICE_MIB, Math.ceil((uniquePages * PAGE_BYTES) / share / MIB)) * MIB;
    const size = { dramBytes: nvramBytes / 8, nvramBytes };
    const plans = await planRuns({
      policies: ['lru', 'hibachi', 'stripe'],
      sizes: [size],
      settings: { reserve: ['on'] },
    });
    const { summary, runs } = await simulateTrace(
      trace,
      plans.map((plan) => ({ plan })),
    );
    const [plain, hibachi, stripe] = runs.map((run) => run.diskSeconds);
    gains.push(plain / stripe);
    const cells = [
      summary.devices === 1 ? (await predictUncached(trace, {})).diskSeconds.toFixed(1) : '',
      plain.toFixed(1),
      hibachi.toFixed(1),
      `${stripe.toFixed(1)} (${runs[2].diskReadSeconds.toFixed(1)})`,
    ];
    cells.push(times(plain / stripe));
    // The server is given one volume, so a trace of several devices is only simulated.
    if (withServer && summary.devices === 1) {
      const { seconds, readSeconds, startSeconds } = await throughServer(trace, size);
      serverGains.push(plain / seconds);
      cells.push(`${seconds.toFixed(1)} (${readSeconds.toFixed(1)})`, startSeconds.toFixed(2), times(plain / seconds));
      cells.push(`${(100 * (stripe / seconds - 1)).toFixed(1)}%`);
    }
    printRow(workload, `${size.dramBytes / 1024}K, ${nvramBytes / MIB}M`, ...cells);
  }
  const serverMean = serverGains.length > 0 ? ['', '', times(geometricMean(serverGains))] : [];
  if (gains.length > 0) printRow('Geometric mean', '', '', '', '', '', times(geometricMean(gains)), ...serverMean);
  console.log();
}

export async function run(args) {
  const { values, positionals } = parseArgs({
    args,
    options: { server: { type: 'boolean' }, shares: { type: 'string', default: '4' } },
    allowPositionals: true,
  });
  console.log("Modelled seconds of the paper's array. The cache device is a share of the workload's unique pages.\n");
  const chosen = positionals.flatMap((name) => GROUPS[name] ?? name);
  for (const share of values.shares.split(',').map(Number)) {
    for (const [title, workloads] of Object.entries(chosen.length > 0 ? { Chosen: chosen } : GROUPS)) {
      await printGroup(title, workloads, share, values.server);
    }
  }
}
