import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { checkCache } from '../../src/engine/offline.js';
import { Scratch } from '../../src/linux/scratch.js';
import { recoverStore } from '../../src/store/store.js';
import { blocksOf, write } from '../scsi/cdb.js';
import { setUp } from '../scsi/host.js';
import { BASE, Bench, onEachMedium, PAGE, valuesOf } from './bench.js';

describe('a cache of format version 1, left by a killed server', () => {
  onEachMedium('opens whole and drains (%s)', async (media) => {
    const bench = await Bench.fromFormat1(media);
    await bench.start();

    expect(bench.engine.status()).toMatchObject({
      formatVersion: 2,
      policy: 'hybrid-lru',
      volumes: [
        { name: 'a', state: 'ok', lun: 0, dirtyBytes: 5 * PAGE },
        { name: 'b', state: 'ok', lun: 1, dirtyBytes: PAGE, settings: { 'max-dirty-age': '2h' } },
      ],
    });
    expect(Buffer.from(bench.engine.exports.find('a').state.load('note')).toString()).toBe('kept');
    expect(bench.engine.exports.find('').name).toBe('a');
    await bench.wait(1000);
    expect(bench.volume().read(2 * BASE, new Uint8Array(2 * PAGE)), 'the warm list').toBeUndefined();

    expect((await bench.drain()).complete).toBe(true);
    expect(valuesOf(bench.bare(0, PAGE), PAGE)).toEqual([1]);
    expect(valuesOf(bench.bare(BASE, 2 * PAGE), PAGE), 'a page and a superseded one').toEqual([2, 6]);
    expect(valuesOf(bench.bare(BASE + 3 * PAGE, PAGE)), 'part of a page').toEqual([0, 0, 3, 3, 0, 0, 0, 0]);
    expect(valuesOf(bench.bare(BASE + 5 * PAGE, PAGE), PAGE), 'a torn write').toEqual([0]);
    expect(valuesOf(bench.bare(2 ** 44 + PAGE, PAGE), PAGE)).toEqual([4]);
    expect(valuesOf(bench.bare(BASE, PAGE, 'b'), PAGE)).toEqual([5]);
  });
});

const ascending = (pages) => Array.from({ length: pages }, (_, page) => 1 + (page % 250));

/** The number of dirty pages from `BASE` on, by volume. */
const DIRTY_PAGES = {
  killed: { a: 10 },
  full: { a: 320 },
  smallest: { a: 8 },
  'two-volumes': { a: 3, b: 5 },
  'missing-backing': { a: 6, b: 5 },
  reserved: { a: 2 },
};

async function expectWhole(bench, kind) {
  const volumes = Object.entries(DIRTY_PAGES[kind]);
  expect(bench.engine.status().formatVersion).toBe(2);
  for (const [name, pages] of volumes) {
    expect(bench.status(name)).toMatchObject({ state: 'ok', dirtyBytes: pages * PAGE });
  }
  expect((await bench.drain()).complete).toBe(true);
  for (const [name, pages] of volumes)
    expect(valuesOf(bench.bare(BASE, pages * PAGE, name), PAGE)).toEqual(ascending(pages));
}

describe('a cache of format version 1', () => {
  it.each(Object.keys(DIRTY_PAGES))('is inspected as it lies, and opens whole: %s', async (kind) => {
    const bench = await Bench.fromFormat1('drive 4096', kind);
    const { formatVersion, healthy, volumes } = await bench.run(checkCache(bench.driver()));
    const dirtyPages = Object.fromEntries(volumes.map(({ name, dirtyBytes }) => [name, dirtyBytes / PAGE]));
    expect([formatVersion, healthy, dirtyPages]).toEqual([1, true, DIRTY_PAGES[kind]]);
    expect(bench.device.calls.filter((call) => call.kind !== 'read')).toEqual([]);
    await bench.start();
    await expectWhole(bench, kind);
  });

  it.each([
    ['killed', 'pmem'],
    ['smallest', 'drive 4096'],
    ['full', 'drive 512'],
  ])('is converted whole whenever the power fails: %s, on %s', async (kind, media) => {
    for (let [crashAt, wasCut] = [1, true]; wasCut; crashAt += kind === 'full' ? 5 : 1) {
      const bench = await Bench.fromFormat1(media, kind);
      bench.random = new Random(crashAt);
      bench.boot(crashAt);
      await bench.run(recoverStore(bench.driver(), { clock: bench.world, scratch: new Scratch(0) }));
      wasCut = bench.world.dead;
      await bench.restart('power', { background: false });
      await expectWhole(bench, kind);
    }
  });

  it('is converted with no array, and keeps the pages of a volume whose backing is missing', async () => {
    const bench = await Bench.fromFormat1('mapped file', 'missing-backing');
    for (const array of bench.arrays.values()) array.absent = true;
    await bench.start();
    expect(bench.engine.status()).toMatchObject({ formatVersion: 2, dirtyBytes: 11 * PAGE });
    for (const array of bench.arrays.values()) array.absent = false;
    await bench.restart('power');
    await expectWhole(bench, 'missing-backing');
  });

  it('keeps its marks of lost sectors', async () => {
    const bench = await Bench.fromFormat1('mapped file', 'lost-sectors');
    await bench.start();
    expect(bench.status().lost).toEqual([{ offsetBytes: BASE + PAGE + 1024, lengthBytes: 3072 }]);
    await expect(bench.read(BASE + PAGE + 1024, 512)).rejects.toMatchObject({ code: 'EIO' });
    expect(valuesOf(await bench.read(BASE + PAGE, 1024))).toEqual([4, 4]);
    expect(valuesOf(await bench.read(BASE + 2 * PAGE, PAGE), PAGE)).toEqual([3]);
  });

  it('keeps its reservations and stored settings', async () => {
    const bench = await Bench.fromFormat1('mapped file', 'reserved');
    await bench.start();
    await bench.restart('power');
    expect(bench.engine.status()).toMatchObject({
      policy: 'hybrid-arc',
      volumes: [{ settings: { 'max-dirty-age': '3h' } }],
    });
    const { a, b } = await bench.run(setUp({ exports: bench.engine.exports }));
    const tryWrite = (host) => bench.run(host.outcome(write(BASE / 512, 1), blocksOf(1)));
    expect([await tryWrite(a), await tryWrite(b)]).toEqual(['good', 'conflict']);
  });
});
