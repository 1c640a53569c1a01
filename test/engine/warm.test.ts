import { describe, expect, it } from 'vitest';
import { BackingGoneError } from '../../src/block/backing.js';
import { BASE, Bench, filled, onEachMedium, PAGE, valuesOf } from './bench.js';

const PAGES = 40;
const VALUES = Array.from({ length: PAGES }, (_, page) => page + 1);
const placeOf = (page) => BASE + 3 * page * PAGE;

/** Forty pages have been read, of which four are in DRAM. */
async function warmed({ settings, ...options } = {}) {
  const bench = await Bench.create({
    slots: 100,
    settings: { obp: 'off', 'read-ahead': 'off', ...settings },
    ...options,
  });
  for (const value of VALUES) bench.writeBare(placeOf(value - 1), filled(value));
  await readAll(bench);
  await bench.wait(10_000);
  return bench;
}

async function readAll(bench) {
  bench.arrayCalls('read');
  const values = [];
  for (let page = 0; page < PAGES; page++) values.push(...valuesOf(await bench.read(placeOf(page), PAGE), PAGE));
  return { values, misses: bench.arrayCalls('read').length };
}

const keptPages = (bench) => bench.engine.store.volumes[0].cleanPages;
const COLD = { settings: { obp: 'off', 'read-ahead': 'off', 'warm-restart': 'off' } };

describe('clean pages', () => {
  onEachMedium('outlast a kill, a power cut, and a stop that holds the volume (%s)', async (media) => {
    const bench = await warmed({ media, hold: true });
    for (const how of ['kill', 'power', 'stop']) {
      await bench.restart(how);
      expect(keptPages(bench)).toBe(PAGES - 4);
      await bench.wait(1000);
      expect(await readAll(bench)).toEqual({ values: VALUES, misses: 0 });
      await bench.wait(how === 'power' ? 0 : 10_000);
    }
  });

  it('are known to the policy again, which counts their hits and gives their room to new pages', async () => {
    const bench = await warmed();
    await bench.restart('kill', COLD);
    expect(bench.engine.status()).toMatchObject({ cleanBytes: (PAGES - 4) * PAGE, nvramInserts: 0 });
    await bench.writePages(9 * BASE, 66, 7);
    expect([bench.status().dirtyBytes, bench.arrayCalls('write')]).toEqual([66 * PAGE, []]);
  });

  it('stay through a change of policy', async () => {
    const bench = await warmed();
    await bench.run(bench.engine.set('policy', 'hybrid-lru'));
    await bench.wait(1000);
    expect(await readAll(bench)).toEqual({ values: VALUES, misses: 0 });
  });

  it('of a released volume are read again, so a change that no witness saw shows', async () => {
    const bench = await warmed();
    await bench.end('stop');
    bench.writeBare(placeOf(5), filled(99));
    await bench.start();
    await bench.wait(5000);
    expect(await readAll(bench)).toEqual({ values: VALUES.with(5, 99), misses: 0 });
  });

  it.each([
    ['a witness has changed', (bench) => bench.writeBare(0, filled(8))],
    ['a side is trusted', () => ({ trust: { a: 'cache' } })],
    ['the claim says that it was released', (bench) => void (bench.claims.get('fake:a').held = false)],
  ])('are dropped for good if %s', async (_, disturb) => {
    const bench = await warmed();
    await bench.end('kill');
    await bench.start({ ...COLD, ...disturb(bench) });
    expect([bench.status().state, keptPages(bench)]).toEqual(['ok', 0]);
    await bench.restart('power', COLD);
    expect(keptPages(bench)).toBe(0);
  });

  it('are dropped when a backing is adopted', async () => {
    const bench = await warmed();
    bench.arrays.get('a').absent = true;
    await bench.restart('kill', COLD);
    bench.arrays.get('a').absent = false;
    expect(keptPages(bench)).toBe(PAGES - 4);
    await bench.run(bench.engine.adopt('a', bench.backing('a')));
    expect(keptPages(bench)).toBe(0);
  });

  it('are dropped when their backing stays away, or goes and comes back', async () => {
    const missing = await warmed();
    missing.arrays.get('a').absent = true;
    await missing.restart('kill', COLD);
    await missing.wait(65_000);
    expect(keptPages(missing)).toBe(0);

    const bench = await warmed();
    bench.arrays.get('a').device.refresh = () => Promise.reject(new BackingGoneError('unplugged'));
    await bench.wait(3000);
    await bench.restart('power', COLD);
    expect([bench.status().state, keptPages(bench)]).toEqual(['ok', 0]);
  });

  it('are dropped after the cache device has failed, since its drain could not revoke them', async () => {
    const bench = await warmed({ media: 'drive 512' });
    await bench.write(placeOf(5), filled(99));
    bench.nvramFaults = ({ kind }) => (kind === 'flush' ? 'EIO' : undefined);
    await expect(bench.flush()).rejects.toMatchObject({ code: 'EIO' });
    await bench.wait(2000);
    expect(bench.bare(placeOf(5), PAGE)[0]).toBe(99);
    bench.nvramFaults = () => undefined;
    await bench.restart('power', COLD);
    expect(keptPages(bench)).toBe(0);
    expect((await readAll(bench)).values).toEqual(VALUES.with(5, 99));
  });

  onEachMedium(
    'whose data is not what their record says are a miss and no alarm, also under a write (%s)',
    async (media) => {
      const bench = await warmed({ media });
      await bench.end('power');
      for (const value of [6, 7]) bench.damageData(value);
      await bench.start(COLD);
      await bench.write(placeOf(5) + 512, filled(99, 512));
      expect(valuesOf(await bench.read(placeOf(5), PAGE))).toEqual([6, 99, 6, 6, 6, 6, 6, 6]);
      expect(valuesOf(await bench.read(placeOf(6), PAGE), PAGE)).toEqual([7]);
      expect(await bench.run(bench.engine.verify())).toMatchObject({ healthy: true, cacheState: 'ok', lost: [] });
    },
  );
});

describe("a backing's change stamp", () => {
  /** As a file has it: every write changes it. */
  async function stamped() {
    const bench = await warmed({ hold: true });
    const { backing } = bench;
    const file = { stamp: 0 };
    bench.setFault(({ kind }) => void (kind === 'write' && file.stamp++));
    bench.backing = (name) => Object.assign(backing.call(bench, name), { changeStamp: async () => String(file.stamp) });
    await bench.restart('stop', COLD);
    return { bench, file };
  }

  it.each(['stop', 'kill'])('drops the clean pages if it has moved since a %s', async (how) => {
    const { bench, file } = await stamped();
    await bench.write(9 * BASE, filled(1));
    await bench.drain();
    await bench.wait(how === 'kill' ? 15_000 : 0);
    await bench.end(how);
    file.stamp++;
    await bench.start(COLD);
    expect([bench.status().state, keptPages(bench)]).toEqual(['ok', 0]);
  });

  it("does not drop them for the cache's own writes", async () => {
    const { bench } = await stamped();
    for (const how of ['power', 'stop']) {
      await bench.write(9 * BASE, filled(1));
      await bench.drain();
      await bench.restart(how, COLD);
      expect(keptPages(bench)).toBeGreaterThanOrEqual(PAGES - 4);
    }
  });
});
