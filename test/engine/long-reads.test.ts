import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Frames, framesAfter } from '../../src/engine/memory/frames.js';
import { BASE, Bench, filled, onEachMedium, PAGE, valuesOf } from './bench.js';

const counting = (pages) => Array.from({ length: pages }, (_, page) => page + 1);

/** Pages of 1, 2, 3 and so on from `BASE` on are dirty, in neighbouring slots. */
async function withRun(pages, options) {
  const bench = await Bench.create({ slots: 128, ...options });
  for (const value of counting(pages)) await bench.write(BASE + (value - 1) * PAGE, filled(value));
  await bench.flush();
  bench.device.calls.length = 0;
  return bench;
}

/** As `withRun`, but clean. A hotter page keeps them out of DRAM. */
async function withCleanRun(pages, media) {
  const bench = await withRun(pages, { media, dramBytes: PAGE });
  for (let time = 0; time < 5; time++) await bench.read(9 * BASE, PAGE);
  await bench.drain();
  await bench.wait(1000);
  bench.device.calls.length = 0;
  bench.arrayCalls('read');
  return bench;
}

const pagesOfEachRead = (bench) =>
  bench.device.calls.filter(({ kind }) => kind === 'read').map(({ length }) => length / PAGE);

describe('a read of pages that lie side by side', () => {
  onEachMedium('takes 32 dirty ones from NVRAM at a time, and counts each once (%s)', async (media) => {
    const bench = await withRun(40, { media });
    expect(valuesOf(await bench.read(BASE, 40 * PAGE), PAGE)).toEqual(counting(40));
    expect(pagesOfEachRead(bench)).toEqual([32, 8]);
    expect(bench.engine.status()).toMatchObject({ pageReads: 40, nvramReadHits: 40 });
  });

  onEachMedium('takes clean ones as one too (%s)', async (media) => {
    const bench = await withCleanRun(4, media);
    expect(valuesOf(await bench.read(BASE, 4 * PAGE), PAGE)).toEqual(counting(4));
    expect(pagesOfEachRead(bench)).toEqual([4]);
  });

  onEachMedium('fetches a damaged clean one from the array, and no other (%s)', async (media) => {
    const bench = await withCleanRun(4, media);
    bench.damageData(3);
    expect(valuesOf(await bench.read(BASE, 4 * PAGE), PAGE)).toEqual(counting(4));
    expect(bench.arrayCalls('read')).toEqual([[BASE + 2 * PAGE, PAGE]]);
  });

  onEachMedium('names a damaged dirty one, and condemns no other (%s)', async (media) => {
    const bench = await withRun(4, { media });
    bench.damageData(4);
    await expect(bench.read(BASE, 4 * PAGE)).rejects.toThrow(`bytes ${BASE + 3 * PAGE} to`);
    expect(bench.status().lost).toEqual([{ offsetBytes: BASE + 3 * PAGE, lengthBytes: PAGE }]);
  });

  it('keeps every slot from being used again while the device is slow to read', async () => {
    const bench = await withRun(3, { media: 'drive 4096', slots: 16 });
    bench.nvramFaults = ({ kind, length }) => (kind === 'read' && length === 3 * PAGE ? 'stall' : undefined);
    const bytes = filled(0, 3 * PAGE);
    const reading = bench.volume().read(BASE, bytes);
    await bench.writePages(BASE, 3, 50);
    for (let time = 0; time < 40; time++) {
      await bench.write(2 * BASE, filled(99));
      await bench.flush();
    }
    bench.nvramFaults = () => undefined;
    await bench.run(reading);
    expect(valuesOf(bytes, PAGE)).toEqual([1, 2, 3]);
    await bench.drain();
    await bench.wait(1000);
    const { store } = bench.engine;
    await bench.run(store.shedClean(Infinity));
    expect(store.freePages).toBe(16);
  });

  it('gives the latest bytes of any range, whichever tiers hold it, and counts each page once', async () => {
    const sectors = 8 * 24;
    const range = fc.tuple(fc.nat(sectors), fc.nat(sectors)).map((ends) => ends.sort((a, b) => a - b));
    const steps = fc.array(fc.tuple(fc.constantFrom('read', 'read', 'write', 'drain'), range), { minLength: 10 });
    const setUp = fc.record({
      media: fc.constantFrom('pmem', 'drive 512'),
      dramBytes: fc.constantFrom(4 * PAGE, 32 * PAGE),
      settings: fc.record({ policy: fc.constantFrom('hibachi', 'stripe', 'mynvm'), obp: fc.constant('off') }),
    });
    const property = fc.asyncProperty(setUp, steps, async (options, plan) => {
      const bench = await Bench.create({ slots: 64, ...options });
      const model = counting(sectors);
      for (const [sector, value] of model.entries()) bench.writeBare(BASE + 512 * sector, filled(value, 512));
      let pageReads = 0;
      for (const [index, [what, [from, to]]] of plan.entries()) {
        if (what === 'drain' || from === to) {
          await bench.drain();
        } else if (what === 'write') {
          await bench.write(BASE + 512 * from, filled(200 + index, 512 * (to - from)));
          model.fill(200 + index, from, to);
        } else {
          expect(valuesOf(await bench.read(BASE + 512 * from, 512 * (to - from)))).toEqual(model.slice(from, to));
          pageReads += Math.ceil(to / 8) - Math.floor(from / 8);
        }
      }
      expect(bench.engine.status().pageReads).toBe(pageReads);
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  it('stops at the end of an arena of DRAM', () => {
    const frames = new Frames(2 ** 18 + 2);
    const frame = 2 ** 18 - 3;
    expect(frames.view(frame, 0, (1 + framesAfter(frame)) * PAGE)).toHaveLength(3 * PAGE);
    expect(() => frames.view(frame, 0, 4 * PAGE)).toThrow(RangeError);
  });
});
