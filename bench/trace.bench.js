import { spawnSync } from 'node:child_process';
import { createReadStream, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { formatTable } from '../dist/cli/output.js';
import { generateTrace } from '../dist/replay/generate/generate.js';
import { analyseTrace } from '../dist/replay/stats/stats.js';
import { openTrace } from '../dist/replay/trace/read/open.js';
import { writeTrace } from '../dist/replay/trace/write.js';

export const summary = 'reading an MSR trace against readline and split, and what ten times the length costs';

const REQUESTS = 300_000;
const ROUNDS = 7;

/** Each gives the bytes that the trace asks for, so that they can be seen to agree. */
const READERS = {
  async 'readline and split'(path) {
    let bytes = 0;
    const lines = createInterface({ input: createReadStream(path) }).on('line', (line) => {
      const [time, , , , offset, size] = line.split(',');
      if (Number(time) >= 0 && Number(offset) >= 0) bytes += Number(size);
    });
    await new Promise((resolve) => lines.on('close', resolve));
    return bytes;
  },
  async openTrace(path) {
    let bytes = 0;
    for await (const batch of (await openTrace(path)).batches()) {
      for (let index = 0; index < batch.count; index++) bytes += batch.lengthsBytes[index];
    }
    return bytes;
  },
  async 'trace stats'(path) {
    const { readBytes, writeBytes } = await analyseTrace(await openTrace(path));
    return readBytes + writeBytes;
  },
};

async function compareReaders(path) {
  const seconds = Object.fromEntries(Object.keys(READERS).map((name) => [name, []]));
  const answers = new Set();
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, read] of Object.entries(READERS)) {
      const startMs = performance.now();
      answers.add(await read(path));
      seconds[name].push((performance.now() - startMs) / 1000);
    }
  }
  if (answers.size > 1) throw new Error('the readers disagree');
  const rates = Object.values(seconds).map((all) => all.map((time) => REQUESTS / time / 1e6).sort((a, b) => a - b));
  const median = (sorted) => sorted[(ROUNDS - 1) / 2];
  const rows = Object.keys(READERS).map((name, index) => [
    name,
    median(rates[index]).toFixed(2),
    `${rates[index][0].toFixed(2)} to ${rates[index].at(-1).toFixed(2)}`,
    `${(median(rates[index]) / median(rates[0])).toFixed(1)}×`,
  ]);
  console.log(formatTable([['Reader', 'Million lines/s', 'Range', 'Ratio'], ...rows]));
}

/** In a process of its own, for the peak of its memory. */
function costOfStats(path) {
  const from = (file) => JSON.stringify(new URL(`../dist/replay/${file}`, import.meta.url));
  const script = `
    const [{ analyseTrace }, { openTrace }] = [await import(${from('stats/stats.js')}), await import(${from('trace/open.js')})];
    const startMs = performance.now();
    const { requests } = await analyseTrace(await openTrace(process.argv[1]));
    console.log(requests, ((performance.now() - startMs) / 1000).toFixed(2), (process.resourceUsage().maxRSS / 1024).toFixed(0));`;
  const options = { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] };
  return spawnSync(process.execPath, ['--input-type=module', '-e', script, path], options).stdout.trim().split(' ');
}

export async function run() {
  const folder = mkdtempSync(join(tmpdir(), 'hibachi-bench-'));
  try {
    const paths = [];
    for (const requests of [REQUESTS, 10 * REQUESTS]) {
      paths.push(join(folder, `${requests}.csv`));
      await writeTrace(generateTrace({ workload: 'server', requests, sizeBytes: 2 ** 28 }), paths.at(-1), {
        format: 'msr',
      });
    }
    await compareReaders(paths[0]);
    console.log(`\n${formatTable([['Requests', 'trace stats, s', 'Peak memory, MiB'], ...paths.map(costOfStats)])}`);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
