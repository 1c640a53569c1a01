// A volume comes, moves or goes while requests are in flight, or the process dies in the middle of that.
import { describe, expect, it } from 'vitest';
import { Cancellation } from '../../src/base/cancellation.js';
import { BASE, Bench, filled, PAGE, valuesOf } from './bench.js';

const never = () => new Promise(() => undefined);
const outcomeOf = (call) =>
  Promise.resolve(call).then(
    () => 'ok',
    (error) => error.message,
  );

function attach(bench, name, more) {
  if (!bench.arrays.has(name)) bench.addArray(name);
  return bench.run(bench.engine.attach(bench.backing(name), { name, ...more }));
}

/** Volume `a` has a dirty page, and its backing is missing. */
async function withMissingBacking(bench) {
  await bench.write(BASE, filled(1));
  await bench.end('stop');
  bench.arrays.get('a').absent = true;
  await bench.start();
  return bench;
}

describe('the next volume after a detach', () => {
  it("gets nothing of a stream's write that timed out on the old array", async () => {
    const bench = await Bench.create({ slots: 200, settings: { bypass: '64K' } });
    const at = 600 * PAGE;
    await bench.write(at - 24 * PAGE, filled(1, 24 * PAGE));
    await bench.drain();
    bench.arrays.get('a').device.write = never;
    const late = outcomeOf(bench.volume().write(at, filled(2, 6 * PAGE)));
    await bench.wait(500);
    await bench.run(bench.engine.detach('a', { discardDirty: true }));
    await bench.wait(3000);
    await attach(bench, 'b');
    await bench.write(at, filled(7), 'b');
    await bench.flush('b');
    expect(await bench.run(late)).toBe('volume a is closed');
    expect(valuesOf(await bench.read(at, PAGE, 'b'), PAGE)).toEqual([7]);
  });

  it('gets none of the clean pages of a backing that failed to close', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(4));
    await bench.read(BASE, PAGE);
    bench.arrays.get('a').device.close = () => Promise.reject(new Error('EIO at close'));
    await bench.run(bench.engine.detach('a'));
    await attach(bench, 'b');
    expect([(await bench.read(BASE, PAGE, 'b'))[0], bench.claims.get('fake:a').held]).toEqual([0, false]);
  });
});

describe('an array is not released', () => {
  it('by a detach while it may still take a write that timed out', async () => {
    const bench = await Bench.create({ settings: { mode: 'write-around' } });
    bench.setFault(({ kind }) => (kind === 'write' ? 'stall' : undefined));
    await expect(bench.run(bench.volume().writeZeroes(BASE, 8 * PAGE))).rejects.toThrow(/not answered/);
    await expect(bench.run(bench.engine.detach('a'))).rejects.toThrow(/stays attached.*not answered/);
    expect([bench.claims.get('fake:a').held, bench.engine.exports.list().length]).toEqual([true, 1]);
    bench.setFault(() => undefined);
    await bench.run(bench.engine.detach('a'));
    expect(bench.claims.get('fake:a').held).toBe(false);
  });

  it('by a stop before it has flushed a write that was answered during the stop', async () => {
    const found = [];
    for (let seed = 1; seed <= 20; seed++) {
      const bench = await Bench.create({ seed, slowCommits: true, settings: { mode: 'write-through' } });
      const writing = outcomeOf(bench.volume().write(BASE, filled(9)));
      await bench.run(bench.engine.close());
      if ((await bench.run(writing)) === 'ok' && !bench.claims.get('fake:a').held) found.push(bench.bare(BASE, 512)[0]);
    }
    expect(new Set(found)).toEqual(new Set([9]));
  });
});

describe('no claim stays held for a volume that the cache does not have', () => {
  it.each(['attach', 'detach'])('after a power cut at any step of %s', async (command) => {
    for (let step = 1, isCut = true; isCut; step++) {
      const bench = await Bench.create({ volumes: command === 'attach' ? {} : { a: {} } });
      if (command === 'attach') bench.addArray('a');
      bench.world.crashAt = bench.world.operations + step;
      await (command === 'attach' ? attach(bench, 'a') : bench.run(bench.engine.detach('a')));
      isCut = bench.world.dead;
      await bench.restart('power');
      if (bench.status()) expect(bench.status().state).toBe('ok');
      else expect(bench.claims.get('fake:a')?.held).not.toBe(true);
    }
  });

  it('after a stop at any moment of an attach', async () => {
    for (let delayMs = 0; delayMs < 80; delayMs += 2) {
      const bench = await Bench.create({ seed: delayMs + 1, volumes: {} });
      bench.addArray('a');
      const attaching = outcomeOf(bench.engine.attach(bench.backing('a'), { name: 'a' }));
      await bench.wait(delayMs);
      await bench.run(Promise.all([outcomeOf(bench.engine.close()), attaching]));
      await bench.restart('kill');
      expect(bench.status() !== undefined || !bench.claims.get('fake:a')?.held).toBe(true);
    }
  });

  it('after the volume has adopted another disk', async () => {
    const bench = await withMissingBacking(await Bench.create());
    bench.addArray('copy');
    await bench.run(bench.engine.adopt('a', bench.backing('copy')));
    expect([bench.claims.get('fake:a').held, bench.claims.get('fake:copy').held]).toEqual([false, true]);
  });
});

describe('adopting a disk raises no false alarm', () => {
  it('if another volume of this cache had it before', async () => {
    const bench = await Bench.create({ volumes: { a: {}, b: {} } });
    for (let value = 0; value < 6; value++) {
      await bench.write(2 * BASE, filled(value), 'b');
      await bench.wait(3500);
    }
    await bench.run(bench.engine.detach('b', { discardDirty: true }));
    await withMissingBacking(bench);
    expect(await bench.run(outcomeOf(bench.engine.adopt('a', bench.backing('b'))))).toBe('ok');
  });

  it('if another cache had it before, and the power fails at any step', async () => {
    for (let step = 1, isCut = true; isCut; step++) {
      const bench = await withMissingBacking(await Bench.create());
      bench.addArray('copy');
      bench.claims.set('fake:copy', { cacheId: 'other', cachePath: '/other', volume: 'x', held: false, generation: 1 });
      const adopt = () => bench.run(bench.engine.adopt('a', bench.backing('copy')));
      bench.world.crashAt = bench.world.operations + step;
      await adopt();
      isCut = bench.world.dead;
      await bench.restart('power');
      if (bench.status().backing === '/dev/a') await adopt();
      expect(bench.status()).toMatchObject({ state: 'ok', backing: '/dev/copy' });
    }
  });
});

describe('a drain that starts while a cancelled one holds its pages again', () => {
  it('leaves nothing dirty', async () => {
    const bench = await Bench.create({ slots: 60000, media: 'pmem' });
    for (let run = 0; run < 48; run++) await bench.write(BASE + run * 1024 * PAGE, filled(5, 1000 * PAGE));
    const { device } = bench.arrays.get('a');
    device.latencyMs = 2000;
    const cancellation = new Cancellation();
    const first = outcomeOf(bench.engine.drain(undefined, cancellation));
    await bench.wait(1);
    cancellation.cancel();
    await bench.run(first);
    const [{ pages }] = bench.engine.volumes.all;
    const holdAgain = pages.holdAgain.bind(pages);
    await bench.run(new Promise((resolve) => (pages.holdAgain = (key) => resolve(holdAgain(key)))));
    while (pages.heldPages <= 8192) await bench.wait(0);
    device.latencyMs = 1;
    expect([(await bench.drain()).complete, bench.status().dirtyBytes]).toEqual([true, 0]);
  });
});

describe('a new partition', () => {
  it('is witnessed even if its table was on its way to the array when the cache looked', async () => {
    const bench = await Bench.create();
    const table = Buffer.alloc(PAGE);
    table[450] = 0x83;
    table.writeUInt32LE(8192, 454);
    table.writeUInt32LE(100000, 458);
    table.writeUInt16BE(0x55aa, 510);
    await bench.wait(4800 - bench.world.now);
    await bench.write(0, table);
    bench.setFault(({ kind }) => (kind === 'write' && bench.world.now < 5400 ? 'stall' : undefined));
    await bench.drain();
    await bench.wait(60_000);
    await bench.write(5000 * PAGE, filled(1));
    await bench.end('stop');
    bench.writeBare(8192 * 512, filled(9));
    await bench.start();
    expect(bench.status().problem).toMatch(/was changed without the cache/);
  });
});
