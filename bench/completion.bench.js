import { join } from 'node:path';
import { COMPLETION_MODES, openCacheDevice } from '../dist/src/store/drivers/open-device.js';
import { fill, randomPages } from './support/load.js';
import { figure, interleave, median, printTable, readArguments, spread } from './support/rounds.js';
import { inLab, MIB } from './support/servers.js';

export const summary = "latency and CPU time of the direct driver's completion modes";

const rangeBytes = 128 * MIB;
const LOADS = [
  { depth: 1, lengthBytes: 4096 },
  { depth: 1, lengthBytes: MIB },
  { depth: 32, lengthBytes: 4096 },
];

/** `--device` is only read. Without it the benchmark makes a file. */
export async function run(args) {
  const { rounds, seconds, device } = readArguments(args, { rounds: 7, seconds: 1, device: '' });
  await inLab(async (lab) => {
    const path = device || join(lab.folder(), 'cache');
    if (!device) {
      const driver = await openCacheDevice(path, { createBytes: rangeBytes, driver: 'direct' });
      await fill(driver, rangeBytes);
      await driver.commit();
      await driver.close();
    }
    const modes = [...COMPLETION_MODES.map((completion) => ({ completion })), { ioUring: false }];
    for (const load of LOADS) {
      const samples = await interleave(modes, rounds, async (mode) => {
        const driver = await openCacheDevice(path, { driver: 'direct', readOnly: true, ...mode });
        const sample = await randomPages({ ...load, seconds, rangeBytes }, (offset, page) => driver.read(offset, page));
        await driver.close();
        return { ...sample, name: driver.info.persistence };
      });
      const rows = samples.map((ofMode) => {
        const column = (field) => ofMode.map((sample) => sample[field]);
        const medians = ['p50Us', 'p99Us', 'cpuUs'].map((field) => figure(median(column(field))));
        return [ofMode[0].name, spread(column('perSecond')), ...medians];
      });
      printTable(
        `Random ${load.lengthBytes / 1024} KiB reads at depth ${load.depth}`,
        ['Mode', 'Reads a second', 'p50 µs', 'p99 µs', 'CPU µs each'],
        rows,
      );
    }
  });
}
