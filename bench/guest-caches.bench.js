// npm run bench -- guest-caches [--logs FOLDER] [--only none,bcache,hibachi] [--limit N] [--picture FILE.svg] [TRACE…]
// Time means nothing under emulation, so this logs what each member is asked, and scores that by the disk model.
// Each log is kept in the folder, and a run that has one is not made again: delete a log to measure it anew.
import { existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { homedir } from 'node:os';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { gunzipSync, gzipSync } from 'node:zlib';
import { formatTable } from '../dist/cli/output.js';
import { FioLogWriter } from '../dist/replay/trace/fio-log.js';
import { openTrace } from '../dist/replay/trace/read/open.js';
import { WRITE } from '../dist/replay/trace/trace.js';
import { formatSize } from '../dist/src/base/units.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../dist/src/block/page.js';
import { CACHE_MODULES, CACHES, LOG_NAME, PEERS } from './guest/caches.js';
import { betweenMarks, scoreMembers, SLOW_MEMBERS } from './guest/member-log.js';
import { drawShares } from './guest/picture.js';
import { tracesFrom, withArray } from './guest/set-up.js';

export const summary = "modelled disk time of an md RAID5's members behind the kernel's caches and ours";
export const long = true;

const MIB = 2 ** 20;
const SUITE = [
  'fiu_cheetah.blkparse',
  'src1_0_head10000.csv',
  'rsrch_1.csv',
  'hm_0_head20560.csv',
  'prxy_0_head20000.csv',
  'blkparse_ext4.txt',
  'cloudPhysicsIO.csv',
];
/** The emulator would take over an hour over the whole of these. */
const PREFIXES = { 'cloudPhysicsIO.csv': 20_000 };
const OPTIONS = {
  logs: { type: 'string', default: join(homedir(), '.cache', 'hibachi', 'member-logs') },
  only: { type: 'string', default: Object.keys(CACHES).join(',') },
  limit: { type: 'string' },
  picture: { type: 'string' },
};

export async function run(args) {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  mkdirSync(values.logs, { recursive: true });
  const cells = [];
  for (const path of tracesFrom(positionals, SUITE))
    cells.push(await readCell(path, values.limit ?? PREFIXES[basename(path)]));
  const logOf = (cell, name) => join(values.logs, `${cell.name}.${name}.log.gz`);
  const wanted = cells.flatMap((cell) => Object.keys(CACHES).map((name) => [cell, name]));
  const missing = wanted.filter(
    ([cell, name]) => values.only.split(',').includes(name) && !existsSync(logOf(cell, name)),
  );
  if (missing.length > 0) {
    const measureAll = async (guest) => {
      await guest.sh(SLOW_MEMBERS.script);
      for (const [cell, name] of missing) writeFileSync(logOf(cell, name), gzipSync(await measure(guest, cell, name)));
    };
    await withArray(measureAll, { modules: CACHE_MODULES, ...SLOW_MEMBERS.guestOptions });
  }
  for (const [cell, name] of wanted.filter(([cell, name]) => existsSync(logOf(cell, name)))) {
    cell.seconds[name] = scoreMembers(gunzipSync(readFileSync(logOf(cell, name))).toString()).seconds;
  }
  console.log(formatResults(cells));
  if (values.picture) writeFileSync(values.picture, drawPicture(cells));
}

/** A trace's reads and writes, with a cache device of a quarter of its unique pages, and an eighth of that in DRAM. */
async function readCell(path, limit) {
  const trace = await openTrace(path, { limit: limit && Number(limit) });
  const requests = [];
  const pages = new Set();
  for await (const { count, kinds, offsetsBytes, lengthsBytes } of trace.batches()) {
    for (let index = 0; index < count; index++) {
      if (kinds[index] > WRITE) continue;
      const [offset, length] = [offsetsBytes[index], lengthsBytes[index]];
      requests.push({ kind: kinds[index], offset, length });
      for (let page = pageAt(offset); page < pageAfter(offset + length); page++) pages.add(page);
    }
  }
  if (trace.findings.devices.length > 1) throw new Error(`${path} has several devices: convert one of them`);
  const deviceBytes = Math.ceil((pages.size * PAGE_BYTES) / 4 / MIB) * MIB;
  return {
    name: basename(path) + (limit ? `-first-${limit}` : ''),
    requests,
    deviceBytes,
    dramBytes: deviceBytes / 8,
    isAligned: requests.every(({ offset, length }) => offset % PAGE_BYTES === 0 && length % PAGE_BYTES === 0),
    seconds: {},
  };
}

/** Gives the members' log. */
async function measure(guest, cell, name) {
  const writer = new FioLogWriter(join(guest.share, LOG_NAME));
  for (const { kind, offset, length } of cell.requests) writer.add(kind, 0, offset, length);
  writer.close();
  const { start, play, stop } = CACHES[name](cell);
  const events = join(guest.share, 'events.log');
  const startMs = performance.now();
  await guest.sh(start);
  const from = statSync(events).size;
  await guest.sh(play, { timeoutMs: 3_600_000 });
  const log = await (await open(events)).createReadStream({ start: from, encoding: 'latin1' }).toArray();
  await guest.sh(stop);
  console.error(`${cell.name}, ${name}: ${Math.round((performance.now() - startMs) / 1000)} s in the guest`);
  return betweenMarks(log.join(''));
}

const geometricMean = (values) => Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);

/** The least time among the caches whose names start with one of these. */
function bestOf({ seconds }, prefixes) {
  const names = Object.keys(seconds).filter((name) => prefixes.some((prefix) => name.startsWith(prefix)));
  return Math.min(...names.map((name) => seconds[name]));
}

function formatResults(cells) {
  const names = Object.keys(CACHES);
  const gains = cells.map((cell) => bestOf(cell, PEERS) / cell.seconds.hibachi);
  const times = (gain) => (Number.isFinite(gain) ? `${gain.toFixed(2)}×` : '-');
  const rows = cells.map(({ name, dramBytes, deviceBytes, seconds }, index) => [
    name,
    `${formatSize(dramBytes)}, ${formatSize(deviceBytes)}`,
    ...names.map((cache) => seconds[cache]?.toFixed(1) ?? '-'),
    times(gains[index]),
  ]);
  const mean = ['Geometric mean', '', ...names.map(() => ''), times(geometricMean(gains))];
  return formatTable([['Trace', 'DRAM, device', ...names, 'Gain on the best'], ...rows, mean]);
}

function drawPicture(cells) {
  if (cells.some(({ seconds }) => Object.keys(CACHES).some((name) => !(name in seconds)))) {
    throw new Error('The picture needs every cache on every trace: leave out --only');
  }
  const rowOf = (label, secondsOf) => {
    const shares = cells.map((cell) => secondsOf(cell) / cell.seconds.none);
    return { label, shares, mean: geometricMean(shares) };
  };
  return drawShares([
    rowOf('No cache', (cell) => cell.seconds.none),
    ...PEERS.flatMap((peer) => [
      rowOf(`${peer}, defaults`, (cell) => cell.seconds[peer]),
      rowOf(`${peer}, tuned`, (cell) => bestOf(cell, [`${peer}-`])),
    ]),
    { ...rowOf('Hibachi, defaults', (cell) => cell.seconds.hibachi), isOurs: true },
  ]);
}
