import { describe, expect, it } from 'vitest';
import { BASE, Bench, filled, PAGE, valuesOf } from './bench.js';

const failsWrites = (code) => (call) => (call.kind === 'write' ? code : undefined);

/** Writes single pages until one fails, and gives the error and how long that write waited. */
async function fill(bench, name) {
  for (let page = 0; ; page++) {
    const startMs = bench.world.now;
    const error = await bench.write(BASE + 2 * page * PAGE, filled(1), name).catch((reason) => reason);
    if (error) return { error, pages: page, waitedMs: bench.world.now - startMs };
  }
}

describe('an array that fails', () => {
  it.each([
    ['EIO', 'EIO', 'failing'],
    ['ENOSPC', 'ENOSPC', 'failing'],
    ['stall', 'EIO', 'stalled'],
  ])('by %s: writes fail with %s in time, hits go on, and it drains when it returns', async (fault, code, state) => {
    const bench = await Bench.create();
    bench.setFault(failsWrites(fault));
    const { error, pages, waitedMs } = await fill(bench);
    expect(error.code).toBe(code);
    expect(waitedMs).toBe(20_000);
    expect(pages).toBe(32);
    expect(bench.status()).toMatchObject({ state, dirtyBytes: 32 * PAGE });
    expect(bench.volume().read(BASE, filled(0))).toBeUndefined();
    expect((await fill(bench)).waitedMs).toBe(0);

    bench.setFault(() => undefined);
    await bench.wait(10_000);
    expect(bench.status()).toMatchObject({ state: 'ok', problem: undefined, unwritableBytes: 0 });
    expect(bench.status().dirtyBytes).toBeLessThanOrEqual(PAGE);
    expect(bench.bare(BASE, PAGE)[0]).toBe(1);
    await bench.writePages(9 * BASE, 50, 2);
    expect(bench.engine.status().nvramBytes).toBe(16 * PAGE);
  });

  it('is retried with backoff', async () => {
    const bench = await Bench.create();
    bench.setFault(failsWrites('EIO'));
    await bench.write(BASE, filled(1));
    await bench.drain();
    await bench.wait(20_000);
    bench.arrayCalls('write');
    await bench.wait(51_000);
    expect(bench.arrayCalls('write').length).toBeOneOf([10, 11]);
  });

  it('at one sector keeps back only that page; the drain names it, and completes once it is mended', async () => {
    const bench = await Bench.create({ slots: 100 });
    const bad = BASE + 13 * PAGE + 1024;
    bench.setFault(({ kind, offset, length }) =>
      kind === 'write' && offset <= bad && bad < offset + length ? 'EIO' : undefined,
    );
    await bench.write(BASE, filled(5, 40 * PAGE));
    expect(await bench.drain()).toMatchObject({
      complete: false,
      drainedBytes: 39 * PAGE,
      kept: [{ volume: 'a', code: 'EIO', ranges: [{ offsetBytes: BASE + 13 * PAGE, lengthBytes: PAGE }] }],
    });
    await bench.writePages(9 * BASE, 300, 6);
    await bench.restart('stop');
    bench.setFault(() => undefined);
    expect((await bench.drain()).complete).toBe(true);
    expect(new Set(bench.bare(BASE, 40 * PAGE))).toEqual(new Set([5]));
  });

  it('by hanging lets a drain and a stop end, with the data kept', async () => {
    const bench = await Bench.create();
    await bench.write(BASE, filled(5));
    bench.setFault(() => 'stall');
    const { complete, kept } = await bench.drain();
    expect(complete).toBe(false);
    expect(kept[0]).toMatchObject({ bytes: PAGE, cause: expect.stringContaining('no write for 20 s') });
    await bench.end('stop');
    bench.setFault(() => undefined);
    await bench.start();
    expect(bench.status().dirtyBytes).toBe(PAGE);
  });

  it('at a flush gets the pages written again', async () => {
    const bench = await Bench.create();
    let flushes = 0;
    bench.setFault(({ kind }) => (kind === 'flush' && flushes++ === 0 ? 'EIO' : undefined));
    await bench.write(BASE, filled(5));
    expect((await bench.drain()).complete).toBe(true);
    expect(bench.arrayCalls('write')).toHaveLength(2);
    expect(bench.bare(BASE, PAGE)[0]).toBe(5);
  });

  it('at a flush of writes that went straight to it fails every later flush too', async () => {
    const bench = await Bench.create({ settings: { mode: 'write-around' } });
    await bench.write(BASE, filled(5));
    bench.setFault(({ kind }) => (kind === 'flush' ? 'EIO' : undefined));
    await expect(bench.flush()).rejects.toMatchObject({ code: 'EIO' });
    bench.setFault(() => undefined);
    await expect(bench.flush()).rejects.toThrow(/may be lost/);
    expect(bench.status().state).toBe('failing');
  });

  it('at a read fails that read, and caches nothing of it', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(4));
    bench.setFault(() => 'EIO');
    await expect(bench.read(BASE, PAGE)).rejects.toMatchObject({ code: 'EIO' });
    bench.setFault(() => undefined);
    expect(valuesOf(await bench.read(BASE, PAGE), PAGE)).toEqual([4]);
  });

  it.each(['stall', 'EIO'])('by %s does not stop another volume', async (fault) => {
    const bench = await Bench.create({ slots: 100, volumes: { a: {}, b: {} } });
    bench.setFault(() => fault);
    await fill(bench, 'a');
    const startMs = bench.world.now;
    await bench.writePages(BASE, 300, 7, 'b');
    await bench.flush('b');
    expect(bench.world.now - startMs).toBeLessThan(5000);
    expect((await bench.drain('b')).complete).toBe(true);
    expect(new Set(bench.bare(BASE, 300 * PAGE, 'b'))).toEqual(new Set([7]));
  });
});
