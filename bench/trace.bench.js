import { execFileSync } from 'node:child_process';
import { appendFileSync, createReadStream, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { formatTable } from '../dist/cli/output.js';
import { generateTrace } from '../dist/replay/generate/generate.js';
import { analyseTrace } from '../dist/replay/stats/stats.js';
import { openTrace } from '../dist/replay/trace/read/open.js';
import { READ } from '../dist/replay/trace/trace.js';
import { writeTrace } from '../dist/replay/trace/write.js';
import { CAPTURES } from '../test/trace/captures.js';

export const summary =
  'reading an MSR trace against readline and split, and what ten times the length costs in each format';

const REQUESTS = 300_000;
const ROUNDS = 7;
const CPUS = 4;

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
function costOf(path, withStats) {
  const from = (file) => JSON.stringify(new URL(`../dist/replay/${file}`, import.meta.url));
  const script = `
    const [{ analyseTrace }, { openTrace }] = [await import(${from('stats/stats.js')}), await import(${from('trace/read/open.js')})];
    const startMs = performance.now();
    const trace = await openTrace(process.argv[1]);
    let requests = 0;
    if (${withStats}) ({ requests } = await analyseTrace(trace));
    else for await (const batch of trace.batches()) requests += batch.count;
    const peakMiB = process.resourceUsage().maxRSS / 1024;
    console.log(JSON.stringify({ requests, seconds: (performance.now() - startMs) / 1000, peakMiB }));`;
  return JSON.parse(execFileSync(process.execPath, ['--input-type=module', '-e', script, path]));
}

async function writeMsr(folder, requests) {
  const path = join(folder, 'trace.csv');
  await writeTrace(generateTrace({ workload: 'server', requests, sizeBytes: 2 ** 28 }), path, { format: 'msr' });
  return path;
}

/** The same workload as another tool would have captured it. blktrace gets a file for each CPU. */
async function writeCapture(format, folder, requests) {
  const { header, write } = CAPTURES[format];
  const paths = format === 'blktrace' ? Array.from({ length: CPUS }, (_, cpu) => `sda.blktrace.${cpu}`) : [format];
  for (const path of paths) writeFileSync(join(folder, path), header);
  for await (const batch of generateTrace({ workload: 'server', requests, sizeBytes: 2 ** 28 }).batches()) {
    const pieces = paths.map(() => []);
    for (let at = 0; at < batch.count; at++) {
      const [offset, size, timeUs] = [batch.offsetsBytes[at], batch.lengthsBytes[at], Math.round(batch.timesUs[at])];
      const request = { isRead: batch.kinds[at] === READ, disk: 0, offset, size, timeUs, process: 'database' };
      pieces[at % paths.length].push(Buffer.from(write(request)));
    }
    paths.forEach((path, index) => appendFileSync(join(folder, path), Buffer.concat(pieces[index])));
  }
  return join(folder, paths[0]);
}

async function writeArchive(program, folder, requests) {
  const path = await writeMsr(folder, requests);
  execFileSync('tar', ['-I', `${program} -1`, '-cf', 'archive', basename(path)], { cwd: dirname(path) });
  return join(folder, 'archive');
}

const WRITERS = [
  ['msr, trace stats', writeMsr],
  ['msr', writeMsr],
  ...Object.keys(CAPTURES).map((format) => [format, (...rest) => writeCapture(format, ...rest)]),
  ...['gzip', 'xz', 'bzip2', 'zstd'].map((program) => [`tar, ${program}`, (...rest) => writeArchive(program, ...rest)]),
];

async function inScratchFolder(work) {
  const folder = mkdtempSync(join(tmpdir(), 'hibachi-bench-'));
  try {
    return await work(folder);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

async function compareLengths() {
  const rows = [];
  for (const [name, write] of WRITERS) {
    const costs = [];
    for (const requests of [REQUESTS, 10 * REQUESTS]) {
      costs.push(
        await inScratchFolder(async (folder) => costOf(await write(folder, requests), name.includes('stats'))),
      );
      if (costs.at(-1).requests !== requests) throw new Error(`${name} gave ${costs.at(-1).requests} of ${requests}`);
    }
    const [short, long] = costs;
    const growth = long.peakMiB / short.peakMiB;
    rows.push([
      name,
      (long.requests / long.seconds / 1e6).toFixed(2),
      short.peakMiB.toFixed(0),
      long.peakMiB.toFixed(0),
      `${growth.toFixed(2)}×`,
    ]);
  }
  const [short, long] = [REQUESTS, 10 * REQUESTS].map((count) => `Peak MiB, ${count.toLocaleString('en')}`);
  console.log(`\n${formatTable([['Input', 'Million requests/s', short, long, 'Growth'], ...rows])}`);
}

export async function run() {
  await inScratchFolder(async (folder) => compareReaders(await writeMsr(folder, REQUESTS)));
  await compareLengths();
}
