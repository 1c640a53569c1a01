// npm run bench -- recovery [FOLDER]. The cache files lie in FOLDER, and take 4.4 GB at most.
import { closeSync, mkdtempSync, openSync, readSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { openBacking, reopenBacking } from '../dist/src/backing/open.js';
import { Engine } from '../dist/src/engine/engine.js';
import { formatCache } from '../dist/src/store/format/format.js';
import { planLayout } from '../dist/src/store/format/layout.js';
import { openCacheDevice } from '../dist/src/store/drivers/open-device.js';

export const summary = 'time from opening a cache full of dirty pages to serving it';

const PAGE = 4096;
const ROUNDS = 5;

const open = (driver) => Engine.open({ driver, openBacking: reopenBacking, dramBytes: 2 ** 26, background: false });

/** Every third page is dirty, in a scattered order, so that no two form a run. */
async function fill(cache, backing, pages) {
  writeFileSync(backing, '');
  truncateSync(backing, 3 * pages * PAGE);
  const sizeBytes = Math.ceil(((pages + 2 ** 15) * 1.03 * PAGE) / 2 ** 20) * 2 ** 20;
  const driver = await openCacheDevice(cache, { createBytes: sizeBytes });
  await formatCache(driver);
  const engine = await open(driver);
  await engine.attach(await openBacking(backing), { name: 'default' });
  const [{ device }, data] = [engine.exports.find(''), Buffer.alloc(PAGE, 1)];
  for (let index = 0; index < pages; index++) await device.write(3 * ((index * 7919) % pages) * PAGE, data);
  await engine.close();
  return planLayout(sizeBytes);
}

async function recover(cache) {
  const startMs = performance.now();
  const engine = await open(await openCacheDevice(cache));
  const result = { ms: performance.now() - startMs, pages: engine.status().dirtyBytes / PAGE };
  await engine.close();
  return result;
}

/** The peer: no recovery can be quicker than reading the headers. */
function readHeaders(cache, { headersOffset, slotsOffset }) {
  const [file, bytes, startMs] = [openSync(cache), Buffer.alloc(2 ** 20), performance.now()];
  for (let at = headersOffset; at < slotsOffset; at += bytes.length) readSync(file, bytes, 0, bytes.length, at);
  closeSync(file);
  return performance.now() - startMs;
}

export async function run([parent = tmpdir()]) {
  console.log('| Dirty pages | Seconds, median (range) | µs a page | Times a plain read of the headers |');
  console.log('| --- | --- | --- | --- |');
  for (const pages of [250_000, 500_000, 1_000_000]) {
    const folder = mkdtempSync(join(parent, 'hibachi-bench-'));
    try {
      const cache = join(folder, 'cache');
      const layout = await fill(cache, join(folder, 'backing'), pages);
      const [times, ratios] = [[], []];
      for (let round = 0; round < ROUNDS; round++) {
        const found = await recover(cache);
        if (found.pages !== pages) throw new Error(`recovered ${found.pages} of ${pages} pages`);
        times.push(found.ms);
        ratios.push(found.ms / readHeaders(cache, layout));
      }
      for (const list of [times, ratios]) list.sort((a, b) => a - b);
      const [least, median, most] = [0, 2, 4].map((index) => (times[index] / 1000).toFixed(2));
      const each = ((times[2] * 1000) / pages).toFixed(2);
      console.log(`| ${pages} | ${median} (${least} to ${most}) | ${each} | ${ratios[2].toFixed(0)} |`);
    } finally {
      rmSync(folder, { recursive: true });
    }
  }
}
