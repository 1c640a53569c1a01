import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { Compressor } from '../../src/store/segments/compressor.js';
import { StoreModel } from '../../src/policy/mynvm/store-model.js';
import { findPolicy } from '../../src/policy/registry.js';
import { describeWith, isPresent } from '../support/tools.js';
import { BASE, Bench, filled, onEachMedium, PAGE, valuesOf } from './bench.js';

const at = (page) => BASE + page * PAGE;

/** One page of DRAM, a write buffer of 16, and a store of 52 in segments of 2. Page N of the array holds N + 1. */
async function create({ settings, ...options } = {}) {
  const all = { policy: 'mynvm', 'admission-list': 'off', ...settings };
  const bench = await Bench.create({ slots: 100, dramBytes: PAGE, ...options, settings: all });
  for (let page = 0; page < 60; page++) bench.writeBare(at(page), filled(page + 1));
  return bench;
}

/** The value of each page, and how many of them the array was asked for. */
async function readPages(bench, first, count, name = 'a') {
  bench.arrayCalls('read', name);
  const values = [];
  for (let page = first; page < first + count; page++)
    values.push(...valuesOf(await bench.read(at(page), PAGE, name), PAGE));
  return { values, misses: bench.arrayCalls('read', name).filter(([offset]) => offset >= BASE).length };
}

const counting = (count) => Array.from({ length: count }, (_, page) => page + 1);

/** A page that was never stored, and that the index takes for one that was. */
function twinOf(bench) {
  for (let page = 1000; ; page++) if (bench.engine.placement.segments.has(BASE / PAGE + page)) return page;
}

const ZSTD = 'npm:zstd-napi';

describe.each(isPresent(ZSTD) ? ['off', 'zstd'] : ['off'])('the segment store with compression %s', (compression) => {
  const stocked = async (options) => {
    const bench = await create({ ...options, settings: { compression } });
    await readPages(bench, 0, 20);
    await bench.wait(50);
    return bench;
  };

  onEachMedium('serves what left DRAM, on %s', async (media) => {
    const bench = await stocked({ media });
    expect(await readPages(bench, 0, 20)).toEqual({ values: counting(20), misses: 0 });
    expect(valuesOf(await bench.read(at(3) + 3584, 1024))).toEqual([4, 5]);
  });

  it('takes a collision for a miss, and a write to either page brings no old data back', async () => {
    const bench = await stocked({ volumes: { a: { sizeBytes: 2 ** 40 } } });
    const twin = twinOf(bench);
    bench.writeBare(at(twin), filled(200));
    expect(await readPages(bench, twin, 1)).toEqual({ values: [200], misses: 1 });
    await readPages(bench, 0, 20);
    await bench.writePages(at(0), 20, 201);
    await bench.drain();
    expect((await readPages(bench, twin, 1)).values).toEqual([200]);
    expect((await readPages(bench, 0, 20)).values).toEqual(Array(20).fill(201));
  });

  it.each([
    ['a write', (volume) => volume.write(at(2), filled(0, 2 * PAGE))],
    ['zeroes', (volume) => volume.writeZeroes(at(2), 2 * PAGE)],
    ['a trim', (volume) => volume.trim(at(2), 2 * PAGE)],
  ])('loses its copy to %s', async (_, change) => {
    const bench = await stocked();
    await bench.run(change(bench.volume()));
    await bench.drain();
    // Pushes the written pages out of the write buffer.
    await bench.writePages(at(100), 40, 9);
    await bench.drain();
    const onArray = valuesOf(bench.arrays.get('a').medium.visible.read(at(1), new Uint8Array(3 * PAGE)), PAGE);
    const { values, misses } = await readPages(bench, 1, 3);
    expect(values).toEqual(onArray);
    expect(misses).toBeGreaterThanOrEqual(2);
  });

  it("does not show a detached volume's pages to the next one", async () => {
    const bench = await stocked();
    await bench.run(bench.engine.detach('a'));
    bench.addArray('b');
    await bench.run(bench.engine.attach(bench.backing('b'), { name: 'b' }));
    expect((await readPages(bench, 0, 20, 'b')).values).toEqual(Array(20).fill(0));
  });
});

describe('the segment store', () => {
  it('drops the bytes of a read that a write overtook', async () => {
    for (let seed = 1; seed <= 8; seed++) {
      const bench = await create({ media: 'drive 4096', seed });
      await readPages(bench, 0, 10);
      await bench.wait(50);
      const volume = bench.volume();
      await bench.run(Promise.all([volume.read(at(0), filled(0)), volume.write(at(0), filled(99))]));
      await bench.writePages(at(100), 20, 9);
      await bench.drain();
      await readPages(bench, 20, 4);
      expect((await readPages(bench, 0, 1)).values).toEqual([99]);
    }
  });

  it('loses its copies to a change of any length', async () => {
    const bench = await create();
    await readPages(bench, 0, 10);
    await bench.run(bench.volume().trim(0, 2 ** 30));
    await bench.drain();
    expect((await readPages(bench, 0, 10)).misses).toBe(10);
  });

  it("counts as the simulator's model of it does", async () => {
    const bench = await create({ dramBytes: 4 * PAGE, settings: { 'admission-list': '100' } });
    const listener = { writeBack() {}, dropped() {}, moved() {} };
    const storeHost = { segmentPages: 2, open: (plan) => new StoreModel(plan) };
    const model = findPolicy('mynvm').create({ dramPages: 4, nvramPages: 68, listener, storeHost });
    const random = new Random(5);
    for (let step = 0; step < 400; step++) {
      const page = random.below(90);
      model.read(at(page) / PAGE);
      await bench.read(at(page), PAGE);
    }
    expect(model.counters.nvramRemovals).toBeGreaterThan(0);
    expect(bench.engine.status()).toMatchObject(model.counters);
  });

  it('reads a damaged page from the array', async () => {
    const bench = await create();
    await readPages(bench, 0, 10);
    bench.damageData(3);
    expect(await readPages(bench, 0, 8)).toEqual({ values: counting(8), misses: 1 });
  });

  it('writes whole segments, and nothing else', async () => {
    const bench = await create({ media: 'drive 4096' });
    await bench.wait(3000);
    bench.device.calls.length = 0;
    await readPages(bench, 0, 12);
    await bench.wait(20);
    const lengths = bench.device.calls.filter(({ kind }) => kind === 'write').map(({ length }) => length);
    expect(lengths).toEqual(Array(5).fill(2 * PAGE));
  });

  onEachMedium('takes its slots from dirty pages only once the array has them, on %s', async (media) => {
    const bench = await create({ media, settings: { policy: 'hybrid-lru' } });
    for (let round = 0; round < 2; round++) await bench.writePages(at(100), 40, 77);
    await bench.flush();
    await bench.run(bench.engine.set('policy', 'mynvm'));
    await readPages(bench, 0, 60);
    await bench.wait(5000);
    await readPages(bench, 0, 40);
    expect(await readPages(bench, 20, 20)).toMatchObject({ misses: 0 });

    await bench.run(bench.engine.set('policy', 'hybrid-lru'));
    await bench.writePages(at(200), 60, 78);
    await bench.flush();
    expect(bench.engine.store.free.limit).toBe(100);
    await bench.restart('power');
    expect((await readPages(bench, 100, 40)).values).toEqual(Array(40).fill(77));
    expect((await readPages(bench, 200, 60)).values).toEqual(Array(60).fill(78));
  });

  it('passes over slots that hold the only copy of a page', async () => {
    const bench = await create({ volumes: { a: {}, b: {} }, settings: { policy: 'hybrid-lru' } });
    // The second round lands in the slots that the store will want.
    for (let round = 0; round < 2; round++) await bench.writePages(at(0), 40, 77, 'b');
    await bench.flush('b');
    bench.arrays.get('b').absent = true;
    await bench.restart('stop', { settings: { policy: 'mynvm', 'admission-list': 'off' } });
    for (let round = 0; round < 2; round++) await readPages(bench, 0, 60);
    expect(bench.engine.status().cleanAdmitted).toBeGreaterThan(20);
    bench.arrays.get('b').absent = false;
    await bench.restart('stop');
    expect((await readPages(bench, 0, 40, 'b')).values).toEqual(Array(40).fill(77));
  });

  it("lets a sound volume write when a missing one's pages fill the slots below it", async () => {
    const bench = await create({ volumes: { a: {}, b: {} }, settings: { policy: 'hybrid-lru' } });
    await bench.writePages(at(0), 60, 5, 'b');
    await bench.flush('b');
    bench.arrays.get('b').absent = true;
    await bench.restart('power', { settings: { policy: 'mynvm' } });
    await bench.writePages(at(0), 100, 6);
    await bench.drain('a');
    expect(valuesOf(bench.bare(at(0), 100 * PAGE), PAGE)).toEqual(Array(100).fill(6));
    expect(bench.status('b').dirtyBytes).toBe(60 * PAGE);
  });
});

describeWith([ZSTD], 'compression', () => {
  /** Noise, and then zeroes. */
  function noisy(random, noiseBytes) {
    return filled(0).map((_, index) => (index < noiseBytes ? random.below(256) : 0));
  }

  it.each([
    ['aligned', (reads) => expect(Math.max(...reads)).toBe(1)],
    ['packed', (reads) => expect(Math.max(...reads)).toBe(2)],
  ])('holds more pages than the device has, %s, among them some that do not shrink', async (packing, checkReads) => {
    const bench = await create({ media: 'drive 4096', settings: { compression: 'zstd', packing } });
    const random = new Random(3);
    const pages = Array.from({ length: 70 }, (_, page) =>
      noisy(random, page % 10 === 0 ? PAGE : 900 + random.below(900)),
    );
    pages.forEach((bytes, page) => bench.writeBare(at(page), bytes));
    await readPages(bench, 0, 70);
    await bench.wait(50);
    const reads = [];
    for (const [page, bytes] of pages.entries()) {
      bench.device.calls.length = 0;
      expect(Buffer.compare(await bench.read(at(page), PAGE), bytes)).toBe(0);
      reads.push(bench.device.calls.filter(({ kind }) => kind === 'read').length);
    }
    expect(bench.arrayCalls('read')).toEqual([]);
    checkReads(reads);
  });

  it('learns a dictionary, and still unpacks the pages from before it', () => {
    const [compressor, page] = [new Compressor(true), noisy(new Random(4), 2048)];
    page.set([0x37, 0xa4, 0x30, 0xec]);
    const frames = Array.from({ length: 600 }, () => compressor.compress(page, PAGE).slice());
    expect(frames.at(-1).length).toBeLessThan(frames[0].length / 10);
    for (const frame of [frames[0], frames.at(-1)]) {
      const into = filled(1);
      expect(compressor.decompress(frame, into) && Buffer.compare(into, page)).toBe(0);
    }
  });
});
