import { describe, expect, it, vi } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { BASE, Bench, filled, PAGE, valuesOf } from './bench.js';

describe('a backing that shrinks while it is served', () => {
  it.each([
    ['starts at', BASE, PAGE],
    ['crosses', BASE - PAGE, 2 * PAGE],
    ['lies past', BASE + PAGE, PAGE],
  ])('fails a read that %s its new end, and never leaves the buffer as it was', async (_, offset, length) => {
    const bench = await Bench.create();
    bench.arrays.get('a').medium.sizeBytes = BASE;
    await bench.wait(2000);
    const failure = await bench.run(bench.volume().read(offset, filled(0, length))).catch((error) => error);
    expect(failure).toMatchObject({ code: 'EIO', message: expect.stringMatching(/shrunk/) });
    expect(valuesOf(await bench.read(BASE - PAGE, PAGE), PAGE)).toEqual([0]);
  });
});

describe('detach', () => {
  it("keeps a write that hung on the old array away from the next volume's pages", async () => {
    const bench = await Bench.create();
    // In this mode, zeroes go to the array up to the dirty page, and then through the buffer.
    await bench.write(BASE + 4 * PAGE, filled(1));
    await bench.restart('kill', { settings: { mode: 'write-around' }, background: false });
    let answer;
    bench.arrays.get('a').device.writeZeroes = () => new Promise((resolve) => (answer = resolve));
    const hung = bench.volume().writeZeroes(BASE, 5 * PAGE);
    await bench.run(bench.engine.detach('a', { discardDirty: true }));
    bench.addArray('next');
    await bench.run(bench.engine.attach(bench.backing('next'), { name: 'next' }));
    await bench.write(BASE + 4 * PAGE, filled(2), 'next');
    await bench.flush('next');

    answer();
    await bench.run(hung.catch(() => undefined));
    expect((await bench.read(BASE + 4 * PAGE, PAGE, 'next'))[0]).toBe(2);
    await bench.drain();
    expect(bench.bare(BASE + 4 * PAGE, PAGE, 'next')[0]).toBe(2);
  });

  it.each([
    ['one clean page', 1, true],
    ['clean pages', 3, true],
    ['dirty pages', 3, false],
  ])("does not try a failed read of %s again among the next volume's", async (_, pages, isClean) => {
    const bench = await Bench.create({ media: 'drive 4096', dramBytes: PAGE });
    for (let time = 0; time < 5; time++) await bench.read(9 * BASE, PAGE);
    await bench.write(BASE, filled(1, pages * PAGE));
    if (isClean) await bench.drain();
    await bench.wait(1000);
    let fail;
    vi.spyOn(bench.device, 'read').mockImplementationOnce(() => new Promise((_, reject) => (fail = reject)));
    const bytes = filled(0, pages * PAGE);
    const hung = bench.volume().read(BASE, bytes);
    await bench.run(bench.engine.detach('a', { discardDirty: true }));
    bench.addArray('next');
    await bench.run(bench.engine.attach(bench.backing('next'), { name: 'next' }));
    await bench.write(BASE, filled(2, pages * PAGE), 'next');
    fail(new BlockError('EIO', 'timed out'));
    // Several pages are tried again one by one, where they still lie.
    const outcome = await bench.run(hung).then(
      () => valuesOf(bytes, PAGE),
      (error) => error.code,
    );
    expect(outcome).toEqual(pages === 1 ? 'ESHUTDOWN' : [1, 1, 1]);
  });

  it('fails a read that waited behind a hold, and caches nothing for it', async () => {
    const bench = await Bench.create();
    let letGo;
    const held = bench.volume().hold(BASE, PAGE, () => new Promise((resolve) => (letGo = resolve)));
    await bench.wait(1);
    const waiting = bench.volume().read(BASE, filled(0));
    await bench.run(bench.engine.detach('a', { discardDirty: true }));
    letGo();
    await expect(bench.run(Promise.all([held, waiting]))).rejects.toMatchObject({ code: 'ESHUTDOWN' });
    expect(bench.engine.status().cleanBytes).toBe(0);
  });

  it('releases a missing volume that comes back meanwhile, and serves it to no host', async () => {
    const bench = await Bench.create();
    await bench.end('stop');
    bench.arrays.get('a').absent = true;
    await bench.start();
    bench.arrays.get('a').absent = false;
    const served = [];
    bench.engine.exports.onChange(() => served.push(...bench.engine.exports.list()));
    // The drain ends with a commit, which takes long enough for the volume to be found.
    bench.nvramFaults = ({ kind }) => (kind === 'flush' ? 'stall' : undefined);
    const detaching = bench.engine.detach('a');
    await bench.wait(1500);
    bench.nvramFaults = () => undefined;
    await bench.run(detaching);
    await bench.wait(2000);
    expect([served, bench.claims.get('fake:a').held]).toEqual([[], false]);
  });
});

describe('a new backing that does not answer', () => {
  it.each(['attach', 'adopt'])('fails %s in time, so that other commands get their turn', async (call) => {
    const bench = await Bench.create();
    await bench.end('stop');
    bench.arrays.get('a').absent = true;
    await bench.start();
    bench.addArray('hung').faults = () => 'stall';
    const backing = bench.backing('hung');
    let outcome;
    const work = call === 'attach' ? bench.engine.attach(backing, { name: 'b' }) : bench.engine.adopt('a', backing);
    work.catch((error) => (outcome = error.message));
    await bench.wait(21_000);
    expect(outcome).toMatch(/\/dev\/hung has not answered for 20/);
    expect(backing.closed).toBe(true);
    await bench.run(bench.engine.detach('a'));
  });
});

describe('adopting a backing that starts differently', () => {
  async function adoptUnder(options) {
    const bench = await Bench.create();
    await bench.write(BASE, filled(1));
    await bench.end('stop');
    bench.arrays.get('a').absent = true;
    bench.addArray('other');
    bench.writeBare(0, filled(8), 'other');
    await bench.start(options);
    const refusal = await bench.run(bench.engine.adopt('a', bench.backing('other'))).catch((error) => error.message);
    return { refusal, dirtyBytes: bench.status().dirtyBytes };
  }

  it.each(['cache', 'backing'])(
    'is not settled by the --trust %s that a server was once started with',
    async (trust) => {
      expect(await adoptUnder({ trust })).toEqual({ refusal: expect.stringMatching(/--adopt/), dirtyBytes: PAGE });
    },
  );

  it('is settled by the --trust of the command that adopts it', async () => {
    expect(await adoptUnder({ trust: 'backing', background: false })).toEqual({ refusal: undefined, dirtyBytes: 0 });
  });
});

describe('a warm list that fills the records', () => {
  it('gives way to volumes that are attached offline', async () => {
    const tuning = { edgeBytes: 2 ** 20, bufferedZeroBytes: PAGE, streamUnitBytes: PAGE };
    const bench = await Bench.create({ tuning, background: false });
    // What a stop leaves when DRAM holds more scattered pages than the records have room for.
    const { catalog } = bench.engine.store;
    catalog.volumes[0].warmList = Buffer.alloc(catalog.spareBytes);
    await bench.restart('stop');
    for (const name of ['b', 'c']) {
      bench.addArray(name);
      await bench.run(bench.engine.attach(bench.backing(name), { name }));
    }
    await bench.restart('stop');
    expect(bench.engine.exports.list().map(({ name }) => name)).toEqual(['a', 'b', 'c']);
  });
});
