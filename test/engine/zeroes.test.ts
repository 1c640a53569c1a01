import { describe, expect, it } from 'vitest';
import { Cancellation } from '../../src/base/cancellation.js';
import { inspectCache } from '../../src/engine/offline.js';
import { BASE, Bench, filled, onEachMedium, PAGE, valuesOf } from './bench.js';

const CHANGES = ['write', 'trim'];
const failing = (fault) => (call) => (CHANGES.includes(call.kind) ? fault : undefined);
const pagesOf = async (bench, pages) => valuesOf(await bench.read(BASE, pages * PAGE), PAGE);

describe('zeroes and trims', () => {
  it.each(['writeZeroes', 'trim'])('by %s drop dirty data, which is never written back', async (call) => {
    const bench = await Bench.create();
    await bench.writePages(BASE, 8, 1);
    await bench.run(bench.volume()[call](BASE + PAGE, 6 * PAGE));
    expect(await pagesOf(bench, 8)).toEqual([1, 0, 0, 0, 0, 0, 0, 1]);
    expect((await bench.drain()).complete).toBe(true);
    expect(bench.status()).toMatchObject({ dirtyBytes: 0, arrayBytesWritten: 2 * PAGE });
  });

  onEachMedium('are answered while the array hangs, outlast a power cut, and reach it later (%s)', async (media) => {
    const bench = await Bench.create({ media });
    bench.writeBare(BASE, filled(9, 8 * PAGE));
    await pagesOf(bench, 8);
    bench.setFault(failing('stall'));
    await bench.run(bench.volume().trim(9 * BASE, 4 * PAGE));
    await bench.run(bench.volume().writeZeroes(BASE + 512, 7 * PAGE));
    await bench.write(BASE + 2 * PAGE + 512, filled(5, 512));
    await bench.flush();
    expect(bench.world.now).toBeLessThan(1000);
    await bench.restart('power');
    const expected = Array(64).fill(0).fill(9, 57).with(0, 9).with(17, 5);
    expect(valuesOf(await bench.read(BASE, 8 * PAGE))).toEqual(expected);
    bench.setFault(() => undefined);
    expect((await bench.drain()).complete).toBe(true);
    expect(valuesOf(bench.bare(BASE, 8 * PAGE))).toEqual(expected);
  });

  it('are dirty data to status, a drain, a detach and a stop, until the array has them', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(9, 6 * PAGE));
    bench.setFault(failing('EIO'));
    await bench.run(bench.volume().writeZeroes(BASE, 6 * PAGE));
    const kept = [{ volume: 'a', ranges: [{ offsetBytes: BASE, lengthBytes: 6 * PAGE }] }];
    expect(await bench.drain()).toMatchObject({ complete: false, kept });
    expect(bench.status()).toMatchObject({ state: 'failing', dirtyBytes: 6 * PAGE });
    await expect(bench.run(bench.engine.detach('a'))).rejects.toThrow(/24 KiB of a is still dirty/);
    await bench.end('stop');
    expect((await bench.run(inspectCache(bench.driver()))).volumes).toMatchObject([
      { held: true, dirtyBytes: 6 * PAGE },
    ]);

    await bench.start();
    await bench.wait(1000);
    bench.setFault(() => undefined);
    await bench.wait(6000);
    expect(bench.status()).toMatchObject({ state: 'ok', dirtyBytes: 0 });
    expect(bench.bare(BASE, 6 * PAGE)).toEqual(filled(0, 6 * PAGE));
  });

  it('are not written over an array that was used without the cache', async () => {
    const bench = await Bench.create();
    bench.setFault(failing('EIO'));
    await bench.run(bench.volume().writeZeroes(BASE, 6 * PAGE));
    await bench.end('stop');
    bench.writeBare(0, filled(8));
    await bench.start();
    expect(bench.status()).toMatchObject({
      state: 'missing',
      problem: expect.stringContaining('24 KiB of dirty data'),
    });
  });

  it('mend a volume whose backing is full, once the host trims what did not fit', async () => {
    const bench = await Bench.create();
    bench.setFault(failing('ENOSPC'));
    await bench.writePages(BASE, 4, 1);
    expect([(await bench.drain()).complete, bench.status().state]).toEqual([false, 'failing']);
    await bench.run(bench.volume().trim(BASE, 4 * PAGE));
    await bench.wait(1000);
    expect(bench.status()).toMatchObject({ state: 'ok', dirtyBytes: 0 });
  });

  it('show in the extents before the array has them', async () => {
    const bench = await Bench.create();
    bench.setFault(failing('stall'));
    await bench.run(bench.volume().writeZeroes(BASE, 6 * PAGE));
    await bench.write(BASE + 4 * PAGE, filled(1));
    const extentAt = async (page) => (await bench.run(bench.volume().extents(BASE + page * PAGE, 6 * PAGE)))[0];
    expect(await extentAt(0)).toEqual({ lengthBytes: 4 * PAGE, hole: true, zero: true });
    expect(await extentAt(4)).toMatchObject({ hole: false, zero: false });
  });

  it('go straight to the array once the store has no room for more ranges', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(9, 60 * PAGE));
    bench.setFault(({ kind, offset }) => (kind === 'write' && offset < BASE + 9 * PAGE ? 'EIO' : undefined));
    for (let range = 0; range < 20; range++)
      await bench.run(bench.volume().writeZeroes(BASE + 3 * range * PAGE, 2 * PAGE));
    expect(await pagesOf(bench, 60)).toEqual(Array(20).fill([0, 0, 9]).flat());
    expect(bench.status().dirtyBytes).toBe(6 * PAGE);
  });

  it('keep pace with an array that works, so that pages over them never wait long', async () => {
    const bench = await Bench.create({ volumes: { a: { sizeBytes: 2 ** 42 } } });
    await bench.run(bench.volume().trim(2 ** 30, 2 ** 40));
    expect(bench.status().dirtyBytes).toBeLessThanOrEqual(32 * 2 ** 30);
  });

  it('do not reach a frozen array, whose hosts can still fill the whole buffer', async () => {
    const bench = await Bench.create({ slots: 64 });
    bench.writeBare(BASE, filled(9, 8 * PAGE));
    for (let page = 0; page < 60; page++) await bench.read(9 * BASE + 3 * page * PAGE, PAGE);
    await bench.run(bench.volume().writeZeroes(BASE, 2 * PAGE));
    const cancellation = new Cancellation();
    let freezing;
    await bench.run(new Promise((onFrozen) => (freezing = bench.engine.freeze('a', cancellation, onFrozen))));
    await bench.run(bench.volume().writeZeroes(BASE + 2 * PAGE, 2 * PAGE));
    await bench.run(bench.volume().trim(BASE + 4 * PAGE, 2 * PAGE));
    await bench.writePages(20 * BASE, 60, 1);
    await bench.wait(10_000);
    expect(await pagesOf(bench, 8)).toEqual([0, 0, 0, 0, 0, 0, 9, 9]);
    expect(valuesOf(bench.bare(BASE, 8 * PAGE), PAGE)).toEqual([0, 0, 9, 9, 9, 9, 9, 9]);
    cancellation.cancel();
    await bench.run(freezing);
    await bench.drain();
    expect(valuesOf(bench.bare(BASE, 8 * PAGE), PAGE)).toEqual([0, 0, 0, 0, 0, 0, 9, 9]);
  });
});
