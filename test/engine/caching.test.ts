// What default settings save the array, counted in its requests. The sizes are those of a real server, scaled down.
import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { SERVICE_TUNING } from '../../src/engine/volumes/settings.js';
import { Bench, filled, PAGE } from './bench.js';

const KIB = 1024;
const MIB = 2 ** 20;
const START = 64 * MIB;

const create = (options) => Bench.create({ media: 'pmem', tuning: SERVICE_TUNING, ...options });

function shuffled(count, random) {
  const keyed = Array.from({ length: count }, (_, index) => [random.fraction(), index]);
  return keyed.sort(([a], [b]) => a - b).map(([, index]) => index);
}

/** How many reads of the array the work causes. */
async function arrayReads(bench, work) {
  const before = bench.status().arrayReads;
  await work();
  return bench.status().arrayReads - before;
}

function scan(bench, offset, lengthBytes, requestBytes) {
  return arrayReads(bench, async () => {
    for (let at = 0; at < lengthBytes; at += requestBytes) await bench.read(offset + at, requestBytes);
  });
}

describe('a set that fits the cache device, but not DRAM', () => {
  it('is all hits from the second pass, with 30% writes beside it', async () => {
    const [bench, random] = [await create({ slots: 1310, dramBytes: 40 * PAGE }), new Random(1)];
    const pass = () =>
      arrayReads(bench, async () => {
        for (const page of shuffled(768, random)) {
          await bench.read(START + page * PAGE, PAGE);
          if (random.chance(3 / 7)) await bench.write(8 * START + random.below(160) * PAGE, filled(1));
        }
      });
    expect(await pass()).toBeGreaterThan(0);
    expect([await pass(), await pass()]).toEqual([0, 0]);
  });
});

describe('long reads of a set that does not fit', () => {
  it('never take more array reads than host reads, whatever parts of them are cached', async () => {
    const [bench, random] = [await create({ slots: 1000, dramBytes: 64 * PAGE }), new Random(2)];
    for (let pass = 0; pass < 6; pass++) {
      const reads = await arrayReads(bench, async () => {
        for (const index of shuffled(50, random)) await bench.read(START + index * MIB, 128 * KIB);
      });
      expect(reads).toBeLessThanOrEqual(50);
    }
  });
});

describe('sequential reads', () => {
  it('are read ahead: 1,024 of 16 KiB take at most 64 array reads, and status tells what that was worth', async () => {
    const bench = await create({ slots: 8192, dramBytes: 4 * MIB });
    expect(await scan(bench, START, 16 * MIB, 16 * KIB)).toBeLessThanOrEqual(64);
    const { pageReads, readAheadPages, readAheadUsed, readAheadWasted, volumes } = bench.engine.status();
    expect([pageReads, volumes[0].hostRequests, readAheadWasted]).toEqual([4096, 1024, 0]);
    expect(readAheadUsed).toBeGreaterThan(3800);
    expect(readAheadPages).toBeGreaterThanOrEqual(readAheadUsed);
  });

  it('evict nothing hot when they are read once', async () => {
    const bench = await create({ slots: 2048, dramBytes: MIB });
    const hotReads = () =>
      arrayReads(bench, async () => {
        for (const index of shuffled(400, new Random(3))) await bench.read(8 * START + index * MIB, PAGE);
      });
    for (let pass = 0; pass < 3; pass++) await hotReads();
    await scan(bench, START, 32 * MIB, 128 * KIB);
    expect(await hotReads()).toBe(0);
  });

  it('are kept once they have been read twice', async () => {
    const bench = await create({ slots: 4096, dramBytes: MIB });
    for (let pass = 0; pass < 2; pass++) await scan(bench, START, 10 * MIB, 128 * KIB);
    expect(await scan(bench, START, 10 * MIB, 128 * KIB)).toBe(0);
  });
});

describe('sequential writes of 1 MiB through a full cache', () => {
  it('reach the array whole and once, and hardly wear the cache device', async () => {
    const bench = await create({ slots: 1024 });
    const write = async (from, to) => {
      for (let mib = from; mib < to; mib++) await bench.write(START + mib * MIB, filled(mib, MIB));
    };
    await write(0, 8);
    await bench.drain();
    const [before, { arrayWrites, arrayBytesWritten }] = [bench.engine.status(), bench.status()];
    await write(8, 28);
    expect(bench.status()).toMatchObject({
      dirtyBytes: 0,
      arrayWrites: arrayWrites + 20,
      arrayBytesWritten: arrayBytesWritten + 20 * MIB,
    });
    expect(bench.engine.status().nvramBytesWritten - before.nvramBytesWritten).toBeLessThan(MIB);
  });
});

describe('the settings of the planner', () => {
  const set = (bench, ...args) => bench.run(bench.engine.set(...args));

  it('widen the misses of one volume alone, at once', async () => {
    const bench = await create({ dramBytes: MIB, volumes: { a: {}, b: {} } });
    await set(bench, 'read-ahead', '64K', 'a');
    for (const name of ['a', 'b']) await bench.read(START + PAGE, PAGE, name);
    expect(bench.arrayCalls('read', 'a')).toEqual([[START, 64 * KIB]]);
    expect(bench.arrayCalls('read', 'b')).toEqual([[START + PAGE, PAGE]]);
  });

  it('give the gate a target that follows from what a miss costs', async () => {
    const bench = await create();
    const target = () => bench.engine.status().obpTarget;
    const ofDisk = target();
    await set(bench, 'miss-cost', '16ms', 'a');
    expect(target()).toBeCloseTo(2 * ofDisk);
    await set(bench, 'obp', '25');
    expect(target()).toBe(0.25);
    await set(bench, 'obp', 'off');
    expect(target()).toBeUndefined();
  });

  it.each([
    ['a solid-state drive', undefined, 0.1],
    ['an array that says it is solid-state', { level: 5, chunkBytes: 64 * KIB, dataDisks: 3, offsetBytes: 0 }, 8],
  ])('take the cost of a miss from the backing: %s', async (_, geometry, target) => {
    const bench = await create({ volumes: {} });
    bench.addArray('a', { geometry });
    const backing = bench.backing('a');
    backing.info.solidState = true;
    await bench.run(bench.engine.attach(backing, { name: 'a' }));
    expect(bench.engine.status().obpTarget).toBeCloseTo(target);
  });
});

describe('durable-writes', () => {
  it.each(['write-back', 'write-through'])('in %s mode, loses no answered write to a power cut', async (mode) => {
    const bench = await Bench.create({ media: 'drive 4096', settings: { mode } });
    await bench.run(bench.engine.set('durable-writes', 'on', 'a'));
    for (let value = 1; value <= 12; value++) {
      await bench.write(START, filled(value));
      await bench.restart('power');
      expect((await bench.read(START, PAGE))[0]).toBe(value);
    }
  });
});
