import { describe, expect, it } from 'vitest';
import { BASE, Bench, filled, PAGE, valuesOf } from './bench.js';

async function stoppedWithDirtyPage(options) {
  const bench = await Bench.create(options);
  await bench.write(BASE, filled(1));
  await bench.end('stop');
  return bench;
}

describe('a backing that was used without the cache', () => {
  it('is refused, unwritten, while the cache has dirty data for it', async () => {
    const bench = await stoppedWithDirtyPage({ settings: { 'idle-flush': '100ms' } });
    bench.writeBare(1024, filled(8, 512));
    await bench.start();
    await bench.wait(5000);
    expect(bench.status()).toMatchObject({ state: 'missing', problem: expect.stringMatching(/--trust cache/) });
    expect(bench.engine.exports.list()).toEqual([]);
    expect(await bench.drain()).toMatchObject({ complete: false, kept: [{ bytes: PAGE }] });
    expect(bench.bare(BASE, PAGE)[0]).toBe(0);
  });

  it.each([
    ['cache', 1],
    ['backing', 0],
  ])('is served once the %s is trusted, and that choice survives a power cut', async (trust, value) => {
    const bench = await stoppedWithDirtyPage();
    bench.writeBare(1024, filled(8, 512));
    await bench.start({ trust });
    await bench.restart('power');
    expect((await bench.read(BASE, PAGE))[0]).toBe(value);
  });

  it('gives nothing up for --trust backing when it was not changed', async () => {
    const bench = await stoppedWithDirtyPage();
    await bench.start({ trust: 'backing' });
    expect((await bench.read(BASE, PAGE))[0]).toBe(1);
  });
});

describe('a backing', () => {
  it('that shrank is refused with both sizes, and one that grew is served', async () => {
    const bench = await stoppedWithDirtyPage();
    const { medium } = bench.arrays.get('a');
    medium.sizeBytes = 2 ** 29;
    await bench.start();
    expect(bench.status().problem).toContain(`shrunk from ${2 ** 30} to ${2 ** 29}`);
    medium.sizeBytes = 2 ** 31;
    await bench.wait(2000);
    expect(bench.volume().info.sizeBytes).toBe(2 ** 31);
  });

  it('that grows while served tells the front ends, and its old last page reads right', async () => {
    const bench = await Bench.create({ volumes: { a: { sizeBytes: BASE + 512 } } });
    let changes = 0;
    bench.engine.exports.onChange(() => changes++);
    await bench.read(BASE, 512);
    bench.arrays.get('a').medium.sizeBytes += PAGE;
    bench.writeBare(BASE + 512, filled(6));
    await bench.wait(2000);
    expect(changes).toBe(1);
    expect(valuesOf(await bench.read(BASE, 1024))).toEqual([0, 6]);
  });

  it('that is missing keeps its data, stops nobody else, and is served when it returns', async () => {
    const bench = await stoppedWithDirtyPage({ volumes: { a: {}, b: {} } });
    bench.arrays.get('a').absent = true;
    await bench.start();
    expect(bench.engine.exports.find('')).toBeUndefined();
    await bench.writePages(BASE, 100, 2, 'b');
    bench.arrays.get('a').absent = false;
    await bench.wait(2000);
    expect((await bench.read(BASE, PAGE))[0]).toBe(1);
  });

  it('that hangs at start does not keep the others from being served', async () => {
    const bench = await stoppedWithDirtyPage({ volumes: { a: {}, b: {} } });
    bench.setFault(() => 'stall');
    await bench.start();
    expect(bench.engine.exports.list().map(({ name }) => name)).toEqual(['b']);
    expect(bench.status().problem).toMatch(/does not answer/);
  });

  it('can be adopted, and hosts still see the same disk', async () => {
    const bench = await stoppedWithDirtyPage();
    bench.arrays.get('a').absent = true;
    bench.addArray('copy');
    await bench.start();
    const { serial } = bench.status();
    await bench.run(bench.engine.adopt('a', bench.backing('copy')));
    await bench.restart('power');
    await bench.drain();
    expect([bench.bare(BASE, PAGE, 'copy')[0], bench.bare(BASE, PAGE)[0]]).toEqual([1, 0]);
    expect(bench.status()).toMatchObject({ serial, backing: '/dev/copy' });
  });
});

describe('attach and detach', () => {
  it("let none of a detached volume's data reach its successor, through a crash", async () => {
    const bench = await Bench.create();
    await bench.writePages(BASE, 10, 1);
    await bench.flush();
    await bench.run(bench.engine.detach('a', { discardDirty: true }));
    bench.addArray('next');
    await bench.run(bench.engine.attach(bench.backing('next'), { name: 'a' }));
    expect(new Set(await bench.read(BASE, 10 * PAGE))).toEqual(new Set([0]));
    await bench.restart('power');
    expect(bench.status().dirtyBytes).toBe(0);
  });

  it('keep a volume that cannot be drained, and go on serving it', async () => {
    const bench = await Bench.create();
    await bench.write(BASE, filled(1));
    bench.setFault(() => 'ENOSPC');
    await expect(bench.run(bench.engine.detach('a'))).rejects.toThrow(/stays attached: 4 KiB.*--discard-dirty/);
    expect((await bench.read(BASE, PAGE))[0]).toBe(1);
  });

  it("give a backing the same identity on a new cache, and leave others' LUNs alone", async () => {
    const bench = await Bench.create({ volumes: { a: {}, b: {} } });
    const { serial, naa } = (await Bench.create({ volumes: { b: {} } })).status('b');
    await bench.run(bench.engine.detach('a'));
    await bench.restart('power');
    expect(bench.status('b')).toMatchObject({ lun: 1, serial, naa });
  });

  it.each([
    ['b', { name: 'a' }, /already has the name/],
    ['b', { name: 'b', lun: 0 }, /already has the lun/],
    ['b', { name: 'two\nlines' }, /control characters/],
    ['b', { name: 'b', naa: '123' }, /NAA/],
    ['a', { name: 'twin' }, /already attached, as volume a/],
  ])('refuse array %s with %j, and close it', async (array, options, cause) => {
    const bench = await Bench.create();
    bench.addArray('b');
    const backing = bench.backing(array);
    await expect(bench.run(bench.engine.attach(backing, options))).rejects.toThrow(cause);
    expect(backing.closed).toBe(true);
  });
});

describe('a restart after a crash', () => {
  it('writes back only what was dirty', async () => {
    const bench = await Bench.create();
    await bench.writePages(BASE, 10, 1);
    await bench.drain();
    await bench.write(BASE + PAGE, filled(2));
    await bench.restart('kill');
    await bench.drain();
    expect(bench.arrayCalls('write')).toEqual([[BASE + PAGE, PAGE]]);
  });

  it("keeps every sector old or new when one write's data is slow and a later one's arrives", async () => {
    for (let seed = 0; seed < 10; seed++) {
      const bench = await Bench.create({ seed, media: 'drive 512' });
      await bench.write(BASE, filled(1));
      await bench.flush();
      const slow = bench.layout.slotsOffset + (bench.slotHolding(1) + 1) * PAGE;
      bench.nvramFaults = ({ kind, offset }) => (kind === 'write' && offset === slow ? 'stall' : undefined);
      bench.volume().write(BASE, filled(2));
      let isAnswered = false;
      void bench
        .volume()
        .write(BASE + PAGE, filled(3))
        .then(() => (isAnswered = true));
      await bench.flush();
      await bench.wait(5000);
      expect(isAnswered, 'a write that a recovery would drop').toBe(false);
      bench.nvramFaults = () => undefined;
      await bench.restart('power');
      expect(valuesOf(await bench.read(BASE, 2 * PAGE), PAGE)).toEqual([1, 0]);
    }
  });
});
