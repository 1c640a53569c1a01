// Holds `stripe` against `hibachi` on the array model: on the suite that it was tuned on, and on workloads that it was not.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { generateTrace } from '../dist/replay/generate/generate.js';
import { openTrace } from '../dist/replay/trace/read/open.js';
import { READ, WRITE } from '../dist/replay/trace/trace.js';
import { ArrayModel } from '../dist/replay/model/array-model.js';
import { PAGE_BYTES, pageAfter, pageAt, pageKey } from '../dist/src/block/page.js';
import { WriteBatcher } from '../dist/replay/model/write-batcher.js';
import { findPolicy } from '../dist/src/policy/registry.js';

export const summary = 'modelled array time and read hits of stripe, against hibachi and hybrid-lru';

const MIB = 2 ** 20;
/** Each with its cache sizes in MiB, half DRAM and half NVRAM. */
const SUITE = [
  ['hm_0_head20560.csv', 2, 8],
  ['rsrch_1.csv', 2, 8],
  ['src1_0_head10000.csv', 2, 8],
  ['cloudPhysicsIO.csv', 8, 64, 256],
];
const HELD_OUT = [
  ['web_0to3_mixed4000.csv', 2, 8],
  ['blkparse_ext4.txt', 8, 64],
  ['fiu_cheetah.blkparse', 2],
  ['fio_v2.iolog', 2, 8],
  ['systor17_sample.csv', 2],
  ['wdev_1.csv', 1],
  ['wdev_3.csv', 1],
];
const GENERATED = ['server', 'phases', 'sequential', 'zipf', 'uniform', 'ycsb-a', 'ycsb-d'].map((name) => [
  name,
  8,
  64,
]);

async function simulate(name, trace, cacheMib, obp) {
  const pages = (cacheMib * MIB) / PAGE_BYTES / 2;
  const [serial, batched] = [new ArrayModel(), new ArrayModel()];
  const batcher = new WriteBatcher(batchPagesFor(pages), (...batch) => batched.writeBatch(...batch));
  const written = new Set();
  const writeBack = (firstKey, length) => {
    serial.write(firstKey, length);
    batcher.add(firstKey, length);
    for (let page = 0; page < length; page++) written.add(firstKey + page);
  };
  const listener = { writeBack, dropped() {}, moved() {} };
  const policy = findPolicy(name).create({ dramPages: pages, nvramPages: pages, listener, settings: { obp } });
  for await (const { count, kinds, devices, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      const end = pageAfter(offsetsBytes[index] + lengthsBytes[index]);
      for (let page = pageAt(offsetsBytes[index]); page < end; page++) {
        if (kinds[index] === READ) policy.read(pageKey(devices[index], page));
        else if (kinds[index] === WRITE) policy.write(pageKey(devices[index], page));
      }
    }
  }
  while (policy.cleanNext());
  batcher.flush();
  return { ...policy.counters, written, serial: serial.cost.modelSeconds, batched: batched.cost.modelSeconds };
}

/** What a buffer without limit would cost: each page written once, in one sorted batch. */
function endlessBufferSeconds(written) {
  const model = new ArrayModel();
  const batcher = new WriteBatcher(written.size, (...batch) => model.writeBatch(...batch));
  for (const key of written) batcher.add(key, 1);
  return model.cost.modelSeconds;
}

const times = (ratio) => `${ratio.toFixed(2)}×`;
const printRow = (...cells) => console.log(`| ${cells.join(' | ')} |`);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const geometricMean = (values) => Math.exp(mean(values.map(Math.log)));

async function printTable(title, workloads, open, obp) {
  const columns = [
    'Cache',
    'hibachi, s',
    'stripe, s',
    'Endless buffer, s',
    'Gain',
    'Gain, serial',
    'Read hits: hibachi / hybrid-lru / stripe',
  ];
  printRow(title, ...columns);
  printRow(...Array(columns.length + 1).fill('---'));
  const rows = [];
  for (const [workload, ...sizes] of workloads) {
    const trace = await open(workload);
    for (const cacheMib of sizes) {
      const runs = [];
      for (const name of ['hibachi', 'hybrid-lru', 'stripe']) runs.push(await simulate(name, trace, cacheMib, obp));
      const [hibachi, , stripe] = runs;
      const row = { runs, gain: hibachi.batched / stripe.batched, serialGain: hibachi.serial / stripe.serial };
      const seconds = [hibachi.batched, stripe.batched, endlessBufferSeconds(stripe.written)].map((s) => s.toFixed(2));
      const hits = runs.map((run) => run.readHits).join(' / ');
      printRow(workload, `${cacheMib}M`, ...seconds, times(row.gain), times(row.serialGain), hits);
      rows.push(row);
    }
  }
  const gains = ['gain', 'serialGain'].map((field) => times(geometricMean(rows.map((row) => row[field]))));
  const reading = rows.filter((row) => row.runs[0].pageReads > 0);
  const hitRates = [0, 1, 2].map((at) => mean(reading.map(({ runs }) => runs[at].readHits / runs[at].pageReads)));
  printRow('Mean', '', '', '', '', ...gains, hitRates.map((rate) => `${(100 * rate).toFixed(1)}%`).join(' / '));
  console.log();
}

/** The one argument is the OBP target for all policies; `off` by default. */
export async function run([obp = 'off'] = []) {
  console.log(`Modelled seconds of the paper's array, batched, with the final drain; OBP ${obp}.`);
  console.log('Gains are averaged geometrically, and read hit rates arithmetically.\n');
  const folder = process.env.HIBACHI_TRACES;
  if (folder !== undefined && existsSync(folder)) {
    const open = (file) => openTrace(join(folder, file));
    await printTable('Suite', SUITE, open, obp);
    await printTable('Held out', HELD_OUT, open, obp);
  } else {
    console.log('Set HIBACHI_TRACES to the folder of public traces for the suite and the held-out traces.\n');
  }
  await printTable('Generated', GENERATED, (workload) => generateTrace({ workload }), obp);
}
