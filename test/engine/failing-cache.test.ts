import { describe, expect, it } from 'vitest';
import { crc32c } from '../../src/linux/crc32c.js';
import { checkCache, inspectCache, salvageCache } from '../../src/engine/offline.js';
import { BASE, Bench, filled, onEachMedium, PAGE, valuesOf } from './bench.js';

/** Pages of 1, 2 and 3 from `BASE` on are dirty, over an array of 9s. */
async function withDirtyPages(options) {
  const bench = await Bench.create(options);
  bench.writeBare(BASE, filled(9, 3 * PAGE));
  for (const value of [1, 2, 3]) await bench.write(BASE + (value - 1) * PAGE, filled(value));
  return bench;
}

const SECOND_PAGE = [{ volume: 'a', bytes: PAGE, ranges: [{ offsetBytes: BASE + PAGE, lengthBytes: PAGE }] }];
const check = (bench) => bench.run(checkCache(bench.driver()));
const salvage = (bench) => bench.run(salvageCache(bench.options()));

describe('a damaged dirty page', () => {
  onEachMedium('gives errors for its sectors until they are overwritten, across restarts (%s)', async (media) => {
    const bench = await withDirtyPages({ media });
    await bench.end('stop');
    bench.damageData(2);
    await bench.start();
    await expect(bench.read(BASE, 3 * PAGE)).rejects.toThrow(`volume a, bytes ${BASE + PAGE} to`);
    await bench.write(BASE + PAGE, filled(4, 1024));
    expect(await bench.drain()).toMatchObject({ complete: false, kept: [], lost: [{ bytes: 3072 }] });
    expect(valuesOf(bench.bare(BASE + PAGE, PAGE))).toEqual([4, 4, 9, 9, 9, 9, 9, 9]);

    await bench.restart('power');
    expect(bench.status().lost).toEqual([{ offsetBytes: BASE + PAGE + 1024, lengthBytes: 3072 }]);
    expect(valuesOf(await bench.read(BASE + PAGE, 1024))).toEqual([4, 4]);
    await expect(bench.read(BASE + PAGE + 1024, 512)).rejects.toMatchObject({ code: 'EIO' });
    await bench.write(BASE + PAGE + 1024, filled(5, 3072));
    expect((await bench.drain()).complete).toBe(true);
    expect(bench.status().lostBytes).toBe(0);
  });

  it('does not count against max-dirty, which would keep out the write that mends it', async () => {
    const bench = await withDirtyPages({ settings: { 'max-dirty': '16K', 'idle-flush': 'off' } });
    await bench.write(BASE + 3 * PAGE, filled(4));
    for (const value of [1, 2, 3, 4]) bench.damageData(value);
    expect(await bench.drain()).toMatchObject({ lost: [{ bytes: 4 * PAGE }] });
    await bench.write(BASE, filled(5, 4 * PAGE));
    expect((await bench.drain()).complete).toBe(true);
    expect(valuesOf(bench.bare(BASE, 4 * PAGE), PAGE)).toEqual([5, 5, 5, 5]);
  });

  it('is named as the cause when such pages fill the buffer', async () => {
    const bench = await Bench.create({ slots: 8, settings: { 'idle-flush': 'off' } });
    const loseOne = async (value) => {
      await bench.write(BASE + value * PAGE, filled(value));
      bench.damageData(value);
      await bench.drain();
    };
    for (let value = 1; value <= 8; value++) await loseOne(value);
    await expect(loseOne(9)).rejects.toThrow(/full of damaged pages.*--salvage/);
  });

  it('is found by a live check', async () => {
    const bench = await withDirtyPages();
    bench.damageData(2);
    expect(await bench.run(bench.engine.verify())).toMatchObject({
      healthy: false,
      pagesChecked: 3,
      lost: SECOND_PAGE,
    });
  });

  it('is named by check, which changes nothing, and given up by salvage', async () => {
    const bench = await withDirtyPages();
    await bench.end('stop');
    bench.damageData(2);
    expect(await check(bench)).toMatchObject({ healthy: false, pagesChecked: 3, lost: SECOND_PAGE });
    expect(bench.device.calls.filter(({ kind }) => kind !== 'read')).toEqual([]);
    expect(await salvage(bench)).toMatchObject({ complete: true, check: { lost: SECOND_PAGE } });
    expect(valuesOf(bench.bare(BASE, 3 * PAGE), PAGE)).toEqual([1, 9, 3]);
    expect(await check(bench)).toMatchObject({ healthy: true, dirtyBytes: 0 });
  });

  it('is not given up by a salvage that cannot drain the rest', async () => {
    const bench = await withDirtyPages();
    await bench.end('stop');
    bench.damageData(2);
    bench.setFault(({ kind }) => (kind === 'write' ? 'EIO' : undefined));
    expect((await salvage(bench)).complete).toBe(false);
    expect(await check(bench)).toMatchObject({ dirtyBytes: 3 * PAGE, lost: SECOND_PAGE });
  });

  it('that cannot be read at all fails reads, stays through a drain, and is given up by salvage', async () => {
    const bench = await withDirtyPages();
    const at = bench.layout.slotsOffset + bench.slotHolding(2) * PAGE;
    bench.nvramFaults = ({ kind, offset }) => (kind === 'read' && offset === at ? 'EIO' : undefined);
    await expect(bench.read(BASE + PAGE, PAGE)).rejects.toMatchObject({ code: 'EIO' });
    expect((await bench.drain()).kept).toMatchObject(SECOND_PAGE);
    await bench.end('stop');
    expect(await salvage(bench)).toMatchObject({ complete: true, check: { lost: SECOND_PAGE } });
  });
});

describe('a damaged clean page', () => {
  onEachMedium('is read again from the array (%s)', async (media) => {
    const bench = await Bench.create({ media, dramBytes: PAGE });
    await bench.read(9 * BASE, PAGE);
    await bench.read(9 * BASE, PAGE);
    await bench.write(BASE, filled(2));
    await bench.drain();
    bench.damageData(2);
    bench.arrayCalls('read');
    expect(valuesOf(await bench.read(BASE, PAGE), PAGE)).toEqual([2]);
    expect(bench.arrayCalls('read')).toHaveLength(1);
  });
});

describe('damaged metadata', () => {
  it.each([0, 1])('in ring %i of the journal costs nothing, and is mended', async (copy) => {
    const bench = await withDirtyPages();
    await bench.end('stop');
    bench.damageRecord(2, [copy]);
    expect(await check(bench)).toMatchObject({ healthy: true, mendable: [expect.stringContaining('one bad copy')] });
    await bench.start();
    await bench.end('power');
    bench.damageRecord(2, [1 - copy]);
    await bench.start();
    expect(valuesOf(await bench.read(BASE, 3 * PAGE), PAGE)).toEqual([1, 2, 3]);
  });

  it('in both rings stops the start until a salvage', async () => {
    const bench = await withDirtyPages();
    await bench.end('stop');
    bench.damageRecord(2, [0, 1]);
    await expect(bench.start()).rejects.toThrow(/cannot tell which pages it has lost.*check --salvage/);
    expect(await salvage(bench)).toMatchObject({ complete: true, check: { healthy: false, damagedHeaders: 1 } });
    await bench.start();
    expect(valuesOf(await bench.read(BASE, 3 * PAGE), PAGE)).toEqual([1, 9, 3]);
  });

  it('that cannot be read in either ring stops the start, and is still there for the next try', async () => {
    const bench = await withDirtyPages({ media: 'drive 512' });
    await bench.flush();
    await bench.end('power');
    const { rings, slotsOffset } = bench.layout;
    bench.nvramFaults = ({ kind, offset }) =>
      kind === 'read' && offset >= rings.offset && offset < slotsOffset ? 'EIO' : undefined;
    await expect(bench.start()).rejects.toThrow(/cannot tell which pages it has lost/);
    bench.nvramFaults = () => undefined;
    await bench.start();
    expect(valuesOf(await bench.read(BASE, 3 * PAGE), PAGE)).toEqual([1, 2, 3]);
  });

  it('in one superblock is repaired from the other', async () => {
    const bench = await withDirtyPages();
    for (const offset of [0, bench.layout.copyBytes, 0]) {
      await bench.end('stop');
      for (const bytes of [bench.nvram.visible, bench.nvram.durable]) bytes.write(offset, filled(0, 2 * PAGE));
      await bench.start();
      await bench.end('power');
      expect((await check(bench)).mendable).toEqual([]);
      await bench.start();
    }
    expect(valuesOf(await bench.read(BASE, 3 * PAGE), PAGE)).toEqual([1, 2, 3]);
  });

  it.each([
    ['when idle', (bench) => bench.wait(2500).then(() => bench.end('kill'))],
    ['at a stop', (bench) => bench.end('stop')],
  ])('cannot make damage pass as a torn write, since the mark catches up %s', async (_, end) => {
    const bench = await withDirtyPages();
    await end(bench);
    bench.nvram.writeDurably(0, filled(0));
    bench.damageData(2);
    expect((await check(bench)).lost).toEqual(SECOND_PAGE);
  });

  it('is told from a truncated cache and from a newer format', async () => {
    const bench = await withDirtyPages();
    await bench.end('stop');
    bench.nvram.sizeBytes -= PAGE;
    await expect(bench.start()).rejects.toThrow(/truncated: it was formatted with \d+ bytes and now has \d+/);
    const superblock = Buffer.from(bench.nvram.visible.read(0, new Uint8Array(128)));
    superblock.writeUInt32LE(3, 12);
    superblock.writeUInt32LE(crc32c(superblock.subarray(12)), 8);
    bench.nvram.visible.write(0, superblock);
    await expect(bench.run(inspectCache(bench.driver()))).rejects.toThrow(/format version 3.*upgrade/);
  });
});

describe('the loss of any one page of the cache device', () => {
  it.each([
    ['zeroed', 'drive 512', 'kill'],
    ['unreadable', 'drive 4096', 'stop'],
  ])('costs at most the data in it (%s, %s, after a %s)', async (how, media, end) => {
    const bench = await Bench.create({ media, slots: 130, dramBytes: PAGE, hold: true, settings: { obp: 'off' } });
    const values = Array.from({ length: 90 }, (_, page) => page + 1);
    for (const value of values) bench.writeBare(BASE + (value - 1) * PAGE, filled(value));
    for (let page = 0; page < 30; page++) await bench.read(BASE + page * PAGE, PAGE);
    bench.setFault(({ kind }) => (kind === 'write' ? 'EIO' : undefined));
    for (let page = 20; page < 60; page++) await bench.write(BASE + page * PAGE, filled((values[page] += 100)));
    await bench.run(bench.volume().writeZeroes(BASE + 55 * PAGE, 20 * PAGE));
    values.fill(0, 55, 75);
    await bench.wait(4500);
    await bench.end(end);
    bench.setFault(({ kind }) => (kind === 'write' ? 'stall' : undefined));

    const [image, claim] = [bench.nvram.visible.copy(), new Map(bench.claims)];
    let lostPages = 0;
    for (let at = 0; at < bench.nvram.sizeBytes; at += PAGE) {
      bench.crash('power');
      bench.boot();
      [bench.nvram.visible, bench.nvram.durable, bench.claims] = [image.copy(), image.copy(), new Map(claim)];
      if (how === 'zeroed') bench.nvram.writeDurably(at, filled(0));
      // As on a drive, a bad sector is good again once it has been written.
      let isBad = how === 'unreadable';
      bench.nvramFaults = ({ kind, offset, length }) => {
        if (!isBad || offset >= at + PAGE || offset + length <= at) return undefined;
        isBad = kind === 'read';
        return isBad ? 'EIO' : undefined;
      };
      await bench.start({ settings: { 'warm-restart': 'off' }, background: false });
      const held = valuesOf(image.read(at, new Uint8Array(PAGE)), PAGE)[0];
      const whole = await bench.read(BASE, values.length * PAGE).catch(() => undefined);
      if (whole) {
        expect(valuesOf(whole, PAGE), `without byte ${at}`).toEqual(values);
        continue;
      }
      const page = values.indexOf(held);
      expect(page >= 20 && page < 55, `byte ${at} held a dirty page`).toBe(true);
      expect(valuesOf(await bench.read(BASE, page * PAGE), PAGE)).toEqual(values.slice(0, page));
      const rest = values.slice(page + 1);
      expect(valuesOf(await bench.read(BASE + (page + 1) * PAGE, rest.length * PAGE), PAGE)).toEqual(rest);
      lostPages++;
    }
    expect(lostPages).toBe(35);
  });
});

describe('the scrub', () => {
  onEachMedium('mends records and superblocks from what is left, and names damaged data (%s)', async (media) => {
    const warnings = [];
    const log = { debug() {}, info() {}, warn: (_, text) => warnings.push(text), error() {} };
    const bench = await withDirtyPages({ media, log });
    await bench.wait(3000);
    bench.damageRecord(1, [0, 1]);
    bench.damageData(2);
    bench.nvram.writeDurably(bench.layout.copyBytes, filled(0));
    await bench.wait(65_000);
    expect(bench.status().lost).toEqual(SECOND_PAGE[0].ranges);
    expect(warnings.join()).toMatch(/superblock 2 of 2 was damaged.*records of the journal were damaged/);
    await bench.end('power');
    expect(await check(bench)).toMatchObject({ damagedHeaders: 0, mendable: [], lost: SECOND_PAGE, pagesChecked: 3 });
  });

  it('is done at once by a live check', async () => {
    const bench = await withDirtyPages();
    await bench.wait(3000);
    bench.damageRecord(1, [0]);
    const verify = () => bench.run(bench.engine.verify());
    expect(await verify()).toMatchObject({ healthy: true, mendable: ['records of the journal were damaged'] });
    expect(await verify()).toMatchObject({ healthy: true, mendable: [] });
  });
});

describe('a cache device', () => {
  it('whose reads fail says so in the status, for a while', async () => {
    const bench = await withDirtyPages();
    bench.nvramFaults = ({ kind }) => (kind === 'read' ? 'EIO' : undefined);
    await expect(bench.read(BASE, PAGE)).rejects.toMatchObject({ code: 'EIO' });
    bench.nvramFaults = () => undefined;
    expect(bench.engine.status().cacheReadProblem).toMatch(/read failed/);
    await bench.wait(601_000);
    expect(bench.engine.status().cacheReadProblem).toBeUndefined();
  });

  it('that hangs fails reads and writes in the end, and leaves their buffers alone from then on', async () => {
    const bench = await withDirtyPages({ media: 'drive 512' });
    bench.nvramFaults = () => 'stall';
    const into = filled(0xee);
    const calls = [bench.volume().read(BASE, into), bench.volume().write(BASE + 9 * PAGE, filled(4))];
    for (const { reason } of await bench.run(Promise.allSettled(calls))) expect(reason.message).toMatch(/not answered/);
    bench.nvramFaults = () => undefined;
    await bench.wait(1000);
    expect(into).toEqual(filled(0xee));
  });
});

describe('a cache device whose commit fails', () => {
  onEachMedium('fails flushes and writes from then on, and is drained (%s)', async (media) => {
    const bench = await withDirtyPages({ media });
    await bench.write(0, filled(4));
    bench.nvramFaults = ({ kind }) => (kind === 'flush' ? 'EIO' : undefined);
    await expect(bench.flush()).rejects.toThrow(/commit of the cache device failed/);
    bench.nvramFaults = () => undefined;
    await expect(bench.flush()).rejects.toMatchObject({ code: 'EIO' });
    await expect(bench.write(BASE, filled(7))).rejects.toMatchObject({ code: 'EIO' });
    await bench.wait(2000);
    expect(valuesOf(bench.bare(BASE, 3 * PAGE), PAGE)).toEqual([1, 2, 3]);
    expect(bench.bare(0, PAGE)[0]).toBe(4);
    expect(await bench.drain()).toMatchObject({ complete: false, kept: [], cacheProblem: expect.any(String) });
  });
});
