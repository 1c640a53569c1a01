// The comparisons that the simulator can make. Counts are exact for the workload; every time is modelled.
import { join } from 'node:path';
import { generateTrace } from '../../dist/replay/generate/generate.js';
import { planRuns } from '../../dist/replay/simulate/plan.js';
import { simulate } from '../../dist/replay/simulate/simulate.js';
import { writeTrace } from '../../dist/replay/trace/write.js';
import { formatSize } from '../../dist/src/base/units.js';
import { figure, printTable } from '../support/rounds.js';
import { inLab, MIB, output } from '../support/servers.js';

const MAIN = join(import.meta.dirname, '..', '..', 'dist', 'cli', 'main.js');
const WORKLOAD = { requests: 400_000, sizeBytes: 512 * MIB };
const SIZES = [{ dramBytes: 8 * MIB, nvramBytes: 64 * MIB }];

const percent = (share) => `${(100 * share).toFixed(1)}%`;
const mebibytes = (bytes) => figure(bytes / MIB);

function withTrace(workload, use) {
  return inLab(async (lab) => {
    const path = join(lab.folder(), `${workload}.csv`);
    await writeTrace(generateTrace({ workload, ...WORKLOAD }), path, { format: 'msr' });
    return use(path);
  });
}

/** A row for each workload and each run of the sweep. `columns` maps headings to what they show of a run. */
async function compare(title, workloads, sweep, columns) {
  const plans = await planRuns({ sizes: SIZES, ...sweep });
  const rows = [];
  for (const workload of workloads) {
    const { runs } = await withTrace(workload, (path) => simulate([path], plans));
    rows.push(...runs.map((run) => [workload, ...Object.values(columns).map((show) => show(run))]));
  }
  printTable(title, ['Workload', ...Object.keys(columns)], rows);
}

export function gate() {
  const sweep = { policies: ['nvcache'], settings: { obp: ['10', 'off'] } };
  return compare('NVCache: OBP against always-admit (times are modelled)', ['ycsb-c', 'ycsb-b', 'ycsb-a'], sweep, {
    OBP: (run) => run.settings.obp,
    'Read hits': (run) => percent(run.readHitRate),
    'NVRAM writes, MiB': (run) => mebibytes(run.nvramBytesWritten),
    'NVRAM hit, µs': (run) => figure(run.nvramReadMicros),
    'NVRAM busy, s': (run) => figure(run.nvramSeconds),
    'Misses, s': (run) => figure(run.missSeconds),
  });
}

export function admission() {
  const sweep = { policies: ['mynvm'], settings: { 'admission-list': ['25', '50', '100', '200', '400', 'off'] } };
  return compare("MyNVM: the admission list's size", ['ycsb-c'], sweep, {
    'List, % of the store': (run) => run.settings['admission-list'],
    'Read hits': (run) => percent(run.readHitRate),
    'Of them in NVRAM': (run) => percent(run.nvramReadHits / run.readHits),
    'NVRAM writes, MiB': (run) => mebibytes(run.nvramBytesWritten),
  });
}

export function placement() {
  const sweep = { policies: ['dram-first', 'scm-first', 'bidirectional'] };
  return compare('The three placements (times are modelled)', ['ycsb-c', 'ycsb-b'], sweep, {
    Policy: (run) => run.policy,
    'Read hits': (run) => percent(run.readHitRate),
    'Of them in DRAM': (run) => percent(run.dramReadHits / run.readHits),
    'NVRAM writes, MiB': (run) => mebibytes(run.nvramBytesWritten),
    'DRAM and NVRAM busy, s': (run) => figure(run.nvramSeconds + run.dramSeconds),
  });
}

/** A price of 1,024 a GiB puts costs in MiB of DRAM. */
export async function cost() {
  const flags = ['--policy', 'dram-first', '--dram', '16M,32M,64M', '--nvram', '4M,64M,128M', '--dram-price', '1024'];
  const advise = (path) => output(process.execPath, [MAIN, 'advise', path, ...flags, '--json']);
  const { candidates, costFrontier } = JSON.parse(await withTrace('ycsb-c', advise));
  const isSame = (a, b) => a.dramBytes === b.dramBytes && a.nvramBytes === b.nvramBytes;
  const rows = candidates
    .toSorted((a, b) => a.cost - b.cost)
    .map((one) => [
      formatSize(one.dramBytes),
      formatSize(one.nvramBytes),
      figure(one.cost),
      figure(1000 * one.watts),
      percent(one.readHitRate),
      `${figure(one.speedup)}×`,
      costFrontier.some((best) => isSame(best, one)) ? 'yes' : '',
    ]);
  const header = ['DRAM', 'NVRAM', 'Cost, MiB of DRAM', 'mW', 'Read hits', 'Speedup', 'On the frontier'];
  printTable('Performance for cost: dram-first on ycsb-c (modelled)', header, rows);
}
