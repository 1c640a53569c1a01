import { describe, expect, it } from 'vitest';
import { Cancellation } from '../../src/base/cancellation.js';
import { Random } from '../../src/base/random.js';
import { BASE, Bench, filled, PAGE } from './bench.js';

/** Resolves once the arrays are still. `end` thaws them, and gives 'intact' or why they were not. */
async function freeze(bench, volume) {
  const cancellation = new Cancellation();
  let outcome;
  const report = await bench.run(
    new Promise((resolve, reject) => {
      const running = bench.engine.freeze(volume, cancellation, resolve);
      running.catch(reject);
      outcome = running.then(
        () => 'intact',
        (error) => error.message,
      );
    }),
  );
  return { ...report, end: () => (cancellation.cancel(), bench.run(outcome)) };
}

const numbered = (number) => new Uint8Array(new Uint32Array(PAGE / 4).fill(number).buffer);
const changesOf = (bench, name) => bench.arrays.get(name).device.calls.filter(({ kind }) => kind !== 'read');

describe('a freeze', () => {
  it.each([1, 2, 3])('under a load that the disks cannot follow is one instant of two volumes (%i)', async (seed) => {
    const bench = await Bench.create({ seed, slots: 3000, media: 'pmem', volumes: { a: {}, b: {} } });
    for (const name of ['a', 'b']) bench.serveOneAtATime(8, name);
    const [random, history] = [new Random(seed), []];
    let [isRunning, longestMs] = [true, 0];
    const load = (async () => {
      while (isRunning) {
        const place = [random.pick(['a', 'b']), BASE + 2 * random.below(900) * PAGE];
        const startMs = bench.world.now;
        await bench.volume(place[0]).write(place[1], numbered(history.push(place)));
        longestMs = Math.max(longestMs, bench.world.now - startMs);
        await bench.world.sleep(1);
      }
    })();
    await bench.wait(2000);
    const { pausedMs, end } = await freeze(bench);
    const atInstant = history.length;
    await bench.wait(500);
    isRunning = false;
    await bench.run(load);

    const found = new Map(history.map(([name, at]) => [name + at, new Uint32Array(bench.bare(at, 4, name).buffer)[0]]));
    const last = Math.max(...found.values());
    const expected = new Map([...found.keys()].map((key) => [key, 0]));
    history.slice(0, last).forEach(([name, at], index) => expected.set(name + at, index + 1));
    expect(found).toEqual(expected);
    expect(atInstant - last).toBeLessThanOrEqual(2);
    expect(history.length - last).toBeGreaterThan(300);
    expect(Math.max(pausedMs, longestMs)).toBeLessThan(1400);
    expect(await end()).toBe('intact');
  });

  it.each(['write-back', 'write-through', 'pass-through'])(
    'lets no change reach the array in %s mode',
    async (mode) => {
      const settings = { mode, bypass: '64K', 'idle-flush': '100ms', 'max-dirty-age': '1s' };
      const bench = await Bench.create({ slots: 600, settings });
      await bench.write(BASE, filled(1, 300 * PAGE));
      const { end } = await freeze(bench);
      const before = changesOf(bench, 'a').length;
      await bench.write(BASE, filled(2, 100 * PAGE));
      await bench.run(bench.volume().writeZeroes(BASE + 100 * PAGE, 100 * PAGE));
      await bench.run(bench.volume().trim(BASE + 200 * PAGE, 100 * PAGE));
      await bench.flush();
      await bench.wait(10_000);
      expect(
        changesOf(bench, 'a')
          .slice(before)
          .filter(({ kind }) => kind !== 'flush'),
      ).toEqual([]);
      expect(bench.bare(BASE, 300 * PAGE).every((byte) => byte === 1)).toBe(true);
      expect(bench.status()).toMatchObject({ frozen: true, state: 'ok' });
      expect([(await bench.read(BASE, PAGE))[0], (await bench.read(BASE + 100 * PAGE, PAGE))[0]]).toEqual([2, 0]);
      expect(await end()).toBe('intact');
      await bench.wait(5000);
      expect([bench.status().dirtyBytes, bench.bare(BASE, 1)[0], bench.bare(BASE + 100 * PAGE, 1)[0]]).toEqual([
        0, 2, 0,
      ]);
    },
  );

  it.each(['stripe', 'hibachi'])('of %s ends once the cache is full, and no write fails', async (policy) => {
    const bench = await Bench.create({ slots: 1000, settings: { policy, obp: 'off' } });
    for (let page = 0; page < 900; page++) await bench.read(20 * BASE + 200 * page * PAGE, PAGE);
    const { end } = await freeze(bench);
    let taken = 0;
    while (bench.status().frozen) await bench.write(BASE + taken++ * PAGE, filled(3));
    expect(taken).toBeGreaterThan(750);
    expect(await end()).toMatch(/hosts have filled the write buffer of volume a/);
  });

  it('of one volume leaves the others alone, and refuses what would drain it', async () => {
    const bench = await Bench.create({ volumes: { a: {}, b: {} } });
    const { end } = await freeze(bench, 'a');
    await bench.write(BASE, filled(1), 'b');
    expect((await bench.drain('b')).drainedBytes).toBe(PAGE);
    const { engine } = bench;
    const refused = [() => engine.drain(), () => engine.detach('a'), () => engine.set('mode', 'write-through')];
    for (const call of refused) await expect(bench.run(call())).rejects.toThrow(/keeping volume a still/);
    await expect(freeze(bench)).rejects.toThrow(/keeping volume a still/);
    engine.interruptFreezes();
    expect([(await bench.drain()).complete, await end()]).toEqual([true, expect.stringMatching(/server is stopping/)]);
  });

  it('fails if the array takes no writes, and hosts then have the whole buffer again', async () => {
    const bench = await Bench.create({ slots: 400 });
    await bench.write(BASE, filled(1));
    bench.setFault(({ kind }) => (kind === 'write' ? 'EIO' : undefined));
    await expect(freeze(bench)).rejects.toThrow(/nothing was frozen: 4 KiB of a is still dirty/);
    await bench.writePages(2 * BASE, 200, 2);
    expect(bench.status()).toMatchObject({ frozen: false, dirtyBytes: 201 * PAGE });
  });
});
