// Times the whole `simulate` command on one thread: start-up, parsing, the policy and the models.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { formatTable } from '../dist/cli/output.js';
import { generateTrace } from '../dist/replay/generate/generate.js';
import { writeTrace } from '../dist/replay/trace/write.js';

export const summary = 'page accesses a second on one core, and time and memory on a trace ten times as long';

const MAIN = join(import.meta.dirname, '..', 'dist', 'cli', 'main.js');
const REQUESTS = 300_000;
const ROUNDS = 3;
const REPORT_USAGE = `data:text/javascript,process.on('exit', () => console.error(JSON.stringify(process.resourceUsage())))`;

function simulate(trace, policy) {
  const args = ['simulate', trace, '--policy', policy, '--cache', '64M', '--threads', '1', '--json'];
  const startMs = performance.now();
  const { status, stdout, stderr } = spawnSync(process.execPath, ['--import', REPORT_USAGE, MAIN, ...args]);
  const seconds = (performance.now() - startMs) / 1000;
  const lines = String(stderr).trim().split('\n');
  const usage = JSON.parse(lines.pop());
  const result = status === 0 ? JSON.parse(stdout).runs[0] : undefined;
  return {
    seconds,
    cpuSeconds: (usage.userCPUTime + usage.systemCPUTime) / 1e6,
    peakMebibytes: usage.maxRSS / 1024,
    accesses: result && result.pageReads + result.pageWrites,
    refusal: result ? undefined : lines.join(' '),
  };
}

const median = (runs, field) => runs.map((run) => run[field]).sort((a, b) => a - b)[Math.floor(runs.length / 2)];

export async function run() {
  const folder = mkdtempSync(join(tmpdir(), 'hibachi-bench-'));
  try {
    const traces = [
      [REQUESTS, 4],
      [REQUESTS * 10, 4],
      [REQUESTS, 64],
    ].map(([requests, kibibytes], index) => ({ requests, kibibytes, path: join(folder, `${index}.csv`) }));
    for (const { requests, kibibytes, path } of traces) {
      await writeTrace(generateTrace({ workload: 'server', requests, requestBytes: kibibytes * 1024 }), path, {
        format: 'msr',
      });
    }
    const [short, long, large] = traces;
    const cases = [
      { policy: 'stripe', trace: short, runs: [] },
      { policy: 'stripe', trace: long, runs: [] },
      { policy: 'lru', trace: long, runs: [] },
      { policy: 'hibachi', trace: long, runs: [] },
      { policy: 'stripe', trace: large, runs: [] },
      { policy: 'hibachi', trace: large, runs: [] },
    ];
    for (let round = 0; round < ROUNDS; round++) {
      for (const { policy, trace, runs } of cases) {
        runs.push(simulate(trace.path, policy));
        if (runs[round].refusal !== undefined) throw new Error(runs[round].refusal);
      }
    }
    // Compiler and collector threads count against one core too.
    const rate = ({ runs }) => runs[0].accesses / median(runs, 'cpuSeconds');
    const rows = cases.map((one) => [
      one.policy,
      one.trace.requests.toLocaleString('en-US'),
      `${one.trace.kibibytes} KiB`,
      one.runs[0].accesses.toLocaleString('en-US'),
      ...['seconds', 'cpuSeconds'].map((field) => median(one.runs, field).toFixed(2)),
      (rate(one) / 1e6).toFixed(2),
      median(one.runs, 'peakMebibytes').toFixed(0),
    ]);
    console.log(
      formatTable([
        ['policy', 'requests', 'usual size', 'page accesses', 's', 'CPU s', 'million/CPU s', 'peak MiB'],
        ...rows,
      ]),
    );

    const growth = (field) => (median(cases[1].runs, field) / median(cases[0].runs, field)).toFixed(2);
    const endless = simulate('/dev/zero', 'hibachi');
    if (endless.refusal === undefined) throw new Error('a line with no end was not refused');
    console.log(`\nMedians of ${ROUNDS} interleaved rounds of a generated server workload in MSR format, at 64M.`);
    console.log(`stripe runs at ${(rate(cases[1]) / rate(cases[2])).toFixed(2)}× the rate of lru.`);
    console.log(
      `Ten times the trace takes ${growth('cpuSeconds')}× the time and ${growth('peakMebibytes')}× the memory.`,
    );
    console.log(`A line with no end is refused after ${endless.seconds.toFixed(2)} s: ${endless.refusal}`);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
