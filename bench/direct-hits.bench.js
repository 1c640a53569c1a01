import { join } from 'node:path';
import { openBacking, reopenBacking } from '../dist/src/backing/open.js';
import { Engine } from '../dist/src/engine/engine.js';
import { formatCache } from '../dist/src/store/format/format.js';
import { planLayout } from '../dist/src/store/format/layout.js';
import { openCacheDevice } from '../dist/src/store/drivers/open-device.js';
import { fill, randomPages } from './support/load.js';
import { interleave, printComparison, readArguments } from './support/rounds.js';
import { inLab, MIB, output } from './support/servers.js';

export const summary =
  "NVRAM read hits through the direct driver, at the engine's interface, against fio on the same file";

const CACHE_BYTES = 512 * MIB;
const rangeBytes = 128 * MIB;
const depth = 32;

/** A new cache fills its slots from the first, so fio reads as much of the same part of the file. */
async function fioOnSlots(cache, seconds) {
  const job = {
    name: 'bench',
    filename: cache.replaceAll(':', '\\:'),
    ioengine: 'io_uring',
    direct: 1,
    thread: 1,
    rw: 'randread',
    bs: '4k',
  };
  const range = { offset: planLayout(CACHE_BYTES).slotsOffset, size: rangeBytes, norandommap: 1, randrepeat: 0 };
  const flags = { ...job, ...range, iodepth: depth, time_based: 1, runtime: `${Math.round(1000 * seconds)}ms` };
  const runs = [];
  // One at a time is fio's default; in batches is how the driver submits. The faster counts.
  for (const batch of [1, depth]) {
    const all = { ...flags, iodepth_batch_submit: batch, iodepth_batch_complete_max: batch };
    const text = await output('fio', [
      '--readonly',
      '--output-format=json',
      ...Object.entries(all).map(([key, value]) => `--${key}=${value}`),
    ]);
    const [{ read, usr_cpu: user, sys_cpu: system }] = JSON.parse(text.slice(text.indexOf('{'))).jobs;
    runs.push({
      perSecond: read.iops,
      cpuUs: ((user + system) * 1e4) / read.iops,
      p99Us: read.clat_ns.percentile['99.000000'] / 1000,
    });
  }
  return runs.reduce((best, run) => (run.perSecond > best.perSecond ? run : best));
}

export async function run(args) {
  const { rounds, seconds } = readArguments(args, { rounds: 7, seconds: 1 });
  await inLab(async (lab) => {
    const cache = join(lab.folder(), 'cache');
    const driver = await openCacheDevice(cache, { createBytes: CACHE_BYTES, driver: 'direct' });
    await formatCache(driver);
    const settings = { 'idle-flush': 'off' };
    const engine = await Engine.open({ driver, openBacking: reopenBacking, dramBytes: MIB, settings });
    try {
      await engine.attach(await openBacking(lab.image(rangeBytes)), { name: 'bench' });
      const { device } = engine.exports.find('bench');
      await fill(device, rangeBytes);
      await device.flush();
      const contenders = [
        {
          name: 'hibachi',
          measure: () => randomPages({ depth, seconds, rangeBytes }, (offset, page) => device.read(offset, page)),
        },
        { name: 'fio', measure: () => fioOnSlots(cache, seconds) },
      ];
      await contenders[0].measure();
      const samples = await interleave(contenders, rounds, (contender) => contender.measure());
      printComparison(`Random 4 KiB reads at depth ${depth}, ${driver.info.persistence}`, contenders, samples, {
        fio: 0.7,
      });
      const { nvramReadHits, pageReads } = engine.status();
      console.log(`${((100 * nvramReadHits) / pageReads).toFixed(2)}% of the reads were hits in NVRAM.`);
    } finally {
      await engine.close();
    }
  });
}
