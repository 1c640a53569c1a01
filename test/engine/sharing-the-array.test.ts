// Times here are virtual, on fake devices, and so the same in every run.
import { describe, expect, it } from 'vitest';
import { BASE, Bench, filled, PAGE, valuesOf } from './bench.js';

const KIB = 1024;
const MIB = 2 ** 20;

describe('misses', () => {
  it('that come together share one read, but not with a write between them', async () => {
    const bench = await Bench.create({ dramBytes: 16 * PAGE });
    bench.writeBare(BASE, filled(9, 4 * PAGE));
    const [first, second, third] = [filled(0, 4 * PAGE), filled(0), filled(0)];
    const reads = [bench.volume().read(BASE, first), bench.volume().read(BASE + PAGE, second)];
    bench.volume().write(BASE + 2 * PAGE, filled(1));
    await bench.run(Promise.all([...reads, bench.volume().read(BASE + 2 * PAGE, third)]));
    expect([second[0], third[0], bench.arrayCalls('read').length]).toEqual([9, 1, 1]);
    expect(valuesOf(await bench.read(BASE, 4 * PAGE), PAGE)).toEqual([9, 9, 1, 9]);
  });

  it('over a region that is partly cached take no more array reads than there are requests', async () => {
    const bench = await Bench.create({ slots: 300, dramBytes: 64 * PAGE });
    for (let page = 0; page < 2048; page += 20) await bench.write(BASE + page * PAGE, filled(1));
    for (let at = 0; at < 8 * MIB; at += 128 * KIB) await bench.read(BASE + at, 128 * KIB);
    expect(bench.arrayCalls('read').length).toBeLessThanOrEqual(64);
    expect(bench.status().hostRequests).toBe(103 + 64);
  });

  it('fail only for a bad sector that was asked for, and the array stays healthy until then', async () => {
    const bench = await Bench.create({ dramBytes: 64 * PAGE, settings: { 'read-ahead': '64K' } });
    const [start, bad] = [4 * MIB, 4 * MIB + 512];
    bench.setFault(({ offset, length }) => (offset <= bad && bad < offset + length ? 'EIO' : undefined));
    bench.writeBare(start, filled(9, 2 * PAGE));
    expect([(await bench.read(start + PAGE, PAGE))[0], (await bench.read(start, 512))[0]]).toEqual([9, 9]);
    expect(bench.status().state).toBe('ok');
    await expect(bench.read(bad, 512)).rejects.toMatchObject({ code: 'EIO' });
    expect(bench.status().state).toBe('failing');
  });

  it('wait for at most a few writes during a drain', async () => {
    const bench = await Bench.create({ slots: 1200, settings: { 'read-ahead': 'off' } });
    bench.serveOneAtATime(8);
    const meanMs = async (from) => {
      const startMs = bench.world.now;
      for (let miss = from; miss < from + 50; miss++) await bench.read(64 * MIB + miss * MIB, PAGE);
      return (bench.world.now - startMs) / 50;
    };
    const aloneMs = await meanMs(0);
    for (let page = 0; page < 1000; page++) bench.volume().write(BASE + 2 * page * PAGE, filled(1));
    const draining = bench.engine.drain();
    expect(await meanMs(50)).toBeLessThan(3 * aloneMs);
    expect(bench.status().dirtyBytes).toBeGreaterThan(500 * PAGE);
    expect((await bench.run(draining)).complete).toBe(true);
  });
});

it("write-back sends a stripe's runs together, and two stripes at a time while hosts read", async () => {
  const geometry = { level: 5, chunkBytes: 64 * PAGE, dataDisks: 4, offsetBytes: 0 };
  const bench = await Bench.create({ slots: 400, volumes: { a: { geometry } } });
  await bench.read(64 * MIB, PAGE);
  for (let run = 0; run < 40; run++) await bench.write((4 + (run % 4)) * MIB + 4 * run * PAGE, filled(1));
  await bench.wait(2000);
  bench.serveOneAtATime(100);
  const { device } = bench.arrays.get('a');
  const start = device.start;
  let writes = 0;
  device.start = (kind, ...rest) => ((writes += kind === 'write'), start(kind, ...rest));
  const draining = bench.engine.drain();
  await bench.wait(99);
  expect(writes).toBe(20);
  expect((await bench.run(draining)).complete).toBe(true);
});

describe('a volume that floods the buffer', () => {
  it("leaves another one half its rate, and none of that one's writes wait for its array", async () => {
    const bench = await Bench.create({ slots: 1000, media: 'drive 4096', volumes: { a: {}, b: {} } });
    bench.serveOneAtATime(8, 'a');
    bench.serveOneAtATime(8, 'b');
    const rewriteMs = async () => {
      const startMs = bench.world.now;
      for (let time = 0; time < 1500; time++) await bench.write(BASE + (time % 100) * PAGE, filled(2), 'b');
      return bench.world.now - startMs;
    };
    const aloneMs = await rewriteMs();
    for (let page = 0; page < 2000; page++) bench.volume().write(BASE + ((page * 700 * PAGE) % 2 ** 29), filled(1));
    await bench.wait(1000);
    expect(await rewriteMs()).toBeLessThan(2 * aloneMs);
    expect(bench.engine.status().waitingWrites).toBeGreaterThan(0);
  });

  it.each([['a'], ['a', 'c']])(
    'leaves room for the burst of a volume that had nothing dirty (%#)',
    async (...flooders) => {
      const volumes = Object.fromEntries([...flooders, 'b'].map((name) => [name, {}]));
      const bench = await Bench.create({ slots: 2000, media: 'pmem', volumes });
      for (const name of Object.keys(volumes)) bench.serveOneAtATime(8, name);
      for (let round = 0; round < 15; round++) {
        for (let page = 200 * round; page < 200 * (round + 1); page++) {
          for (const name of flooders) bench.volume(name).write(BASE + ((page * 700 * PAGE) % 2 ** 29), filled(1));
        }
        await bench.wait(300);
      }
      expect(bench.engine.status().waitingWrites).toBeGreaterThan(0);
      const startMs = bench.world.now;
      for (let page = 0; page < 150; page++) await bench.write(BASE + page * 700 * PAGE, filled(2), 'b');
      expect(bench.world.now - startMs).toBeLessThan(200);
    },
  );

  it('can be given a max-dirty of its own', async () => {
    const bench = await Bench.create({ slots: 200, volumes: { a: {}, b: {} } });
    await bench.run(bench.engine.set('max-dirty', '40K', 'a'));
    for (const name of ['a', 'b']) await bench.writePages(BASE, 50, 1, name);
    expect(bench.status('a').dirtyBytes).toBeLessThanOrEqual(10 * PAGE);
    expect(bench.status('b').dirtyBytes).toBe(50 * PAGE);
  });

  it('costs the others no cached page while it waits at that limit for a failing array', async () => {
    const bench = await Bench.create({ slots: 400, volumes: { a: {}, b: {} } });
    await bench.run(bench.engine.set('max-dirty', '64K', 'a'));
    await bench.writePages(BASE, 200, 3, 'b');
    await bench.drain('b');
    bench.setFault(({ kind }) => (kind === 'write' ? 'EIO' : undefined));
    await expect(bench.writePages(BASE, 17, 1)).rejects.toThrow(/buffer is full/);
    bench.arrayCalls('read', 'b');
    await bench.read(BASE, 200 * PAGE, 'b');
    expect(bench.arrayCalls('read', 'b')).toEqual([]);
  });
});

describe('counters', () => {
  it('show no insert, drain or clean page in NVRAM for write-through past the budget of wear', async () => {
    const bench = await Bench.create({ settings: { mode: 'write-through', dwpd: '0.000001' } });
    await bench.wait(200);
    const { freePages } = bench.engine.store;
    await bench.writePages(BASE, 30, 1);
    expect(bench.engine.status()).toMatchObject({
      nvramInserts: 0,
      pagesDrained: 0,
      pagesWrittenBack: 0,
      cleanAdmitted: 0,
    });
    expect(bench.engine.store.freePages).toBe(freePages);
  });

  it('count no host read for a prefetch, whose pages are then hits', async () => {
    const bench = await Bench.create({ dramBytes: 16 * PAGE });
    await bench.run(bench.volume().prefetch(BASE, 8 * PAGE));
    expect(bench.engine.status()).toMatchObject({ pageReads: 0, readHits: 0 });
    expect(bench.volume().read(BASE, filled(0, 8 * PAGE))).toBeUndefined();
  });
});
