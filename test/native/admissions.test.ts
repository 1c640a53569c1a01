import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { openBacking, reopenBacking } from '../../src/backing/open.js';
import { Engine } from '../../src/engine/engine.js';
import { formatCache } from '../../src/store/format/format.js';
import { openCacheDevice } from '../../src/store/drivers/open-device.js';
import { scratchFolder } from '../support/run.js';

const PAGE = 4096;
const DRAM_PAGES = 16;

it('writes clean pages to a drive 128 KiB at a time, and serves them while they wait', async () => {
  const folder = scratchFolder('/var/tmp');
  const array = join(folder, 'array');
  writeFileSync(array, Buffer.concat(Array.from({ length: 256 }, (_, page) => Buffer.alloc(PAGE, page))));
  const driver = await openCacheDevice(join(folder, 'cache'), { createBytes: 8 * 2 ** 20, driver: 'direct' });
  await formatCache(driver);
  const settings = { policy: 'hybrid-lru', obp: 'off' };
  const options = { driver, openBacking: reopenBacking, dramBytes: DRAM_PAGES * PAGE, settings, background: false };
  const engine = await Engine.open(options);
  onTestFinished(() => engine.close());
  await engine.attach(await openBacking(array), { name: 'array' });
  const { device } = engine.exports.find('array');
  const writes = vi.spyOn(driver, 'write');
  const readUpTo = async (first, end) => {
    const into = Buffer.alloc(PAGE);
    for (let page = first; page < end; page++) {
      // A page that is on its way to the drive would be read from the array.
      await Promise.all(writes.mock.results.map(({ value }) => value));
      await new Promise(setImmediate);
      await device.read(page * PAGE, into);
      expect(into.equals(Buffer.alloc(PAGE, page))).toBe(true);
    }
  };

  await readUpTo(0, DRAM_PAGES + 31);
  const { arrayReads } = engine.status().volumes[0];
  await readUpTo(0, DRAM_PAGES + 31);
  expect(writes).not.toHaveBeenCalled();

  await readUpTo(DRAM_PAGES + 31, DRAM_PAGES + 32);
  const offsets = writes.mock.calls.map(([offset]) => offset);
  expect(offsets).toEqual(Array.from({ length: 32 }, (_, index) => offsets[0] + index * PAGE));
  await readUpTo(0, DRAM_PAGES + 32);
  expect(engine.status().volumes[0].arrayReads).toBe(arrayReads + 1);
});
