import { describe, expect, it, vi } from 'vitest';
import { Cancellation } from '../../src/base/cancellation.js';
import { BASE, Bench, filled, onEachMedium, PAGE, valuesOf } from './bench.js';

describe('reads', () => {
  it('serve a hit inline, even while a miss hangs', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(7));
    await bench.read(BASE, PAGE);
    await bench.write(BASE + PAGE, filled(8));
    bench.setFault(() => 'stall');
    expect(bench.volume().read(2 * BASE, filled(0))).toBeInstanceOf(Promise);
    const bytes = filled(0, 2 * PAGE);
    expect(bench.volume().read(BASE, bytes)).toBeUndefined();
    expect(valuesOf(bytes, PAGE)).toEqual([7, 8]);
  });

  it('ask the array once, across cached islands, whose bytes stay the cache’s', async () => {
    const bench = await Bench.create({ dramBytes: 16 * PAGE });
    bench.writeBare(BASE, filled(9, 9 * PAGE));
    await bench.write(BASE + 3 * PAGE, filled(1));
    const bytes = await bench.read(BASE + 512, 8 * PAGE);
    expect(bench.arrayCalls('read')).toEqual([[BASE, 9 * PAGE]]);
    expect(valuesOf(bytes).join('')).toBe('9'.repeat(23) + '1'.repeat(8) + '9'.repeat(33));
  });

  onEachMedium('keep a hot set larger than DRAM in NVRAM (%s)', async (media) => {
    const bench = await Bench.create({ media, slots: 64, settings: { obp: 'off', 'read-ahead': 'off' } });
    for (let page = 0; page < 20; page++) bench.writeBare(BASE + page * PAGE, filled(page + 1));
    for (let pass = 0; pass < 3; pass++) {
      for (let page = 0; page < 20; page++) {
        expect(valuesOf(await bench.read(BASE + page * PAGE, PAGE), PAGE)).toEqual([page + 1]);
        await bench.wait(50);
      }
    }
    expect(bench.arrayCalls('read')).toHaveLength(20);
    expect(bench.engine.status().nvramReadHits).toBeGreaterThan(20);
  });

  it('do not cache what a write overtook, even if that has been written back and evicted since', async () => {
    const bench = await Bench.create();
    const { device } = bench.arrays.get('a');
    const realRead = device.read.bind(device);
    const late = {};
    late.promise = new Promise((resolve) => (late.resolve = resolve));
    device.read = (offset, into) => realRead(offset, into).then(() => late.promise);
    const slow = bench.volume().read(BASE, filled(0));
    await bench.wait(500);
    device.read = realRead;
    await bench.write(BASE, filled(2));
    await bench.writePages(2 * BASE, 100, 3);
    await bench.drain();
    late.resolve();
    await bench.run(slow);
    expect(valuesOf(await bench.read(BASE, PAGE), PAGE)).toEqual([2]);
  });
});

describe('writes', () => {
  it('smaller than a page do not wait for the array, and only their sectors reach it', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(9));
    expect(bench.volume().write(BASE + 512, filled(1, 1024))).toBeUndefined();
    expect(bench.volume().write(BASE + 3072, filled(2, 512))).toBeUndefined();
    expect(bench.arrayCalls('read')).toEqual([]);
    expect(valuesOf(await bench.read(BASE, PAGE))).toEqual([9, 1, 1, 9, 9, 9, 2, 9]);
    await bench.drain();
    expect(bench.arrayCalls('write')).toEqual([
      [BASE + 512, 1024],
      [BASE + 3072, 512],
    ]);
  });

  it('and flushes leave the array alone while the buffer has room', async () => {
    const bench = await Bench.create();
    for (let round = 0; round < 50; round++) {
      await bench.write(BASE + (round % 5) * PAGE, filled(round));
      await bench.flush();
    }
    expect(bench.arrays.get('a').device.calls).toEqual([]);
  });

  it('leave sorted and merged, cut at stripes, with one flush', async () => {
    const geometry = { level: 5, chunkBytes: 128 * PAGE, dataDisks: 2, offsetBytes: 0 };
    const bench = await Bench.create({ slots: 400, volumes: { a: { geometry } } });
    for (const page of [514, 700, 511, 510, 513, 512]) await bench.write(page * PAGE, filled(1));
    await bench.drain();
    expect(bench.arrayCalls('write').map((call) => call.map((bytes) => bytes / PAGE))).toEqual([
      [510, 2],
      [512, 3],
      [700, 1],
    ]);
    expect(bench.arrayCalls('flush')).toHaveLength(1);
  });

  onEachMedium('larger than the whole cache complete (%s)', async (media) => {
    const bench = await Bench.create({ media, slots: 8, dramBytes: PAGE });
    const data = Uint8Array.from({ length: 100 * PAGE }, (_, index) => index % 251);
    await bench.write(BASE + 512, data);
    expect(Buffer.compare(await bench.read(BASE + 512, data.length), data)).toBe(0);
  });

  it('2^32 pages apart stay apart on 30 TB, also after a power cut', async () => {
    const bench = await Bench.create({ volumes: { a: { sizeBytes: 30 * 2 ** 40 } } });
    const offsets = [BASE, BASE + 2 ** 32 * PAGE, 30 * 2 ** 40 - PAGE];
    for (const [index, offset] of offsets.entries()) await bench.write(offset, filled(index + 1));
    await bench.flush();
    await bench.restart('power');
    for (const [index, offset] of offsets.entries()) expect((await bench.read(offset, PAGE))[0]).toBe(index + 1);
    await bench.drain();
    expect(offsets.map((offset) => bench.bare(offset, PAGE)[0])).toEqual([1, 2, 3]);
  });

  it('that were cancelled while waiting never land over a later one', async () => {
    const bench = await Bench.create({ slots: 8 });
    bench.setFault(() => 'stall');
    await bench.writePages(2 * BASE, 8, 1);
    const cancellation = new Cancellation();
    const aborted = bench.volume().write(BASE, filled(2), { cancellation });
    const later = bench.volume().write(BASE, filled(3));
    cancellation.cancel();
    await expect(bench.run(aborted)).rejects.toMatchObject({ code: 'ECANCELED' });
    bench.setFault(() => undefined);
    await bench.run(later);
    await bench.drain();
    expect(bench.bare(BASE, PAGE)[0]).toBe(3);
  });

  it('are refused when unaligned or out of range', async () => {
    const bench = await Bench.create({ volumes: { a: { sectorBytes: 4096 } } });
    expect(bench.volume().info.sectorBytes).toBe(4096);
    for (const [offset, length] of [
      [512, PAGE],
      [0, 512],
      [2 ** 30, PAGE],
    ]) {
      await expect(bench.write(offset, filled(1, length))).rejects.toMatchObject({ code: 'EINVAL' });
    }
  });
});

describe('zeroes, trims and block status', () => {
  it('in a mode that writes through, leave a page that is still dirty to the store', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(9, 5 * PAGE));
    await bench.read(BASE, PAGE);
    await bench.write(BASE + 2 * PAGE, filled(1));
    await bench.restart('kill', { settings: { mode: 'write-through' }, background: false });
    await bench.run(bench.volume().trim(BASE, 3 * PAGE));
    expect(valuesOf(await bench.read(BASE, 5 * PAGE), PAGE)).toEqual([0, 0, 1, 9, 9]);
    const extents = await bench.run(bench.volume().extents(BASE + 2 * PAGE, 2 * PAGE));
    expect(extents).toEqual([{ lengthBytes: PAGE, hole: false, zero: false }]);
    await bench.run(bench.volume().writeZeroes(BASE, 5 * PAGE, { fua: true }));
    await bench.restart('power');
    expect(valuesOf(await bench.read(BASE, 5 * PAGE), PAGE)).toEqual([0, 0, 0, 0, 0]);
  });

  it('trim terabytes in short steps, and look only where something is cached', async () => {
    const bench = await Bench.create({ volumes: { a: { sizeBytes: 30 * 2 ** 40 } } });
    await bench.write(2 ** 44, filled(1));
    await bench.read(2 ** 44 + 2 ** 30, PAGE);
    const lookups = vi.spyOn(bench.engine.store.slots, 'find');
    await bench.run(bench.volume().trim(2 ** 44 - 2 ** 39, 2 ** 40));
    expect(lookups.mock.calls.length).toBeLessThan(2000);
    await bench.drain();
    const trims = bench.arrayCalls('trim');
    expect(trims.reduce((sum, [, length]) => sum + length, 0)).toBe(2 ** 40);
    expect(Math.max(...trims.map(([, length]) => length))).toBe(2 ** 30);
    expect(bench.volume().read(2 ** 44 + 2 ** 30, filled(0))).toBeInstanceOf(Promise);
  });
});

describe('sequential bypass', () => {
  const geometry = { level: 5, chunkBytes: 4 * PAGE, dataDisks: 3, offsetBytes: 0 };

  it.each([2, 30])('sends a stream of %i-page writes in full stripes, and keeps the hot set', async (pages) => {
    const bench = await Bench.create({ slots: 300, volumes: { a: { geometry } }, settings: { bypass: '64K' } });
    for (let page = 0; page < 200; page += 2) await bench.write(BASE + page * PAGE, filled(1));
    for (let page = 1200; page < 2400; page += pages) {
      await bench.write(page * PAGE, filled(2, pages * PAGE));
      await bench.wait(5);
    }
    await bench.wait(1000);
    const writes = bench.arrayCalls('write');
    expect(writes.filter(([offset, length]) => offset % (12 * PAGE) || length % (12 * PAGE))).toEqual([]);
    expect(writes.reduce((sum, [, length]) => sum + length, 0)).toBeGreaterThan(1150 * PAGE);
    expect(bench.engine.status().pagesWrittenBack).toBe(0);
  });
});
