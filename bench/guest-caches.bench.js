// npm run bench -- guest-caches [--cache SIZE] [--only md,bcache,stripe] [TRACE…]
// Time means nothing under emulation, so this counts what the members are asked to do.
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { formatTable } from '../dist/cli/output.js';
import { formatCount } from '../dist/replay/simulate/figures.js';
import { openTrace } from '../dist/replay/trace/read/open.js';
import { writeTrace } from '../dist/replay/trace/write.js';
import { formatSize, parseSize } from '../dist/src/base/units.js';
import { countMembers, mountDax } from '../test/guest/harness/rig.js';
import { CACHES, KERNEL_CACHES, LOG_NAME } from './guest/caches.js';
import { tracesFrom, withArray } from './guest/set-up.js';

export const summary = "member requests of an md RAID5 behind the kernel's caches and ours, final drain included";
export const long = true;

/** The least that all accept: bcache needs more than 512 buckets, of at least a page. */
const SMALLEST_CACHE = '2052K';

export async function run(args) {
  const options = { cache: { type: 'string', default: SMALLEST_CACHE }, only: { type: 'string' } };
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const cacheBytes = parseSize(values.cache);
  const names = Object.keys(CACHES).filter((name) => values.only?.split(',').includes(name) ?? true);
  const traces = tracesFrom(positionals);
  await withArray(async (guest) => {
    await mountDax(guest);
    for (const trace of traces) {
      await writeTrace(await openTrace(trace), join(guest.share, LOG_NAME), { format: 'fio2' });
      const results = new Map();
      for (const name of names) results.set(name, await measure(guest, await CACHES[name](guest, cacheBytes)));
      console.log(`${basename(trace)} at depth 1, with ${formatSize(cacheBytes)} of emulated NVRAM`);
      console.log(`${formatResults(results)}\n`);
    }
  });
}

async function measure(guest, { play, stop }) {
  const counts = await countMembers(guest, () => guest.sh(play, { timeoutMs: 3_600_000 }));
  await guest.sh(stop);
  return { ...counts, requests: counts.reads + counts.writes };
}

function formatResults(results) {
  const best = Math.min(...Object.keys(KERNEL_CACHES).map((name) => results.get(name)?.requests ?? Infinity));
  const rows = [...results].map(([name, { reads, writes, requests, readSectors, writeSectors }]) => [
    name,
    ...[reads, writes, requests, readSectors, writeSectors].map(formatCount),
    best < Infinity ? (requests / best).toFixed(2) : '-',
  ]);
  const heading = ['', 'Reads', 'Writes', 'Requests', 'Sectors read', 'Sectors written', "Of the kernel's best"];
  return formatTable([heading, ...rows]);
}
