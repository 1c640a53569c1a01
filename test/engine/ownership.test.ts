import { describe, expect, it } from 'vitest';
import { BackingGoneError } from '../../src/block/backing.js';
import { checkCache } from '../../src/engine/offline.js';
import { BASE, Bench, filled, PAGE } from './bench.js';

const MIB = 2 ** 20;

const isHeld = (bench, name = 'a') => [bench.status(name).held, bench.claims.get(`fake:${name}`).held];

async function stoppedDirty(options, work = async () => undefined) {
  const bench = await Bench.create(options);
  await work(bench);
  for (const name of bench.arrays.keys()) await bench.write(BASE, filled(1), name);
  await bench.end('stop');
  return bench;
}

/** Another cache on the same host, with the same arrays. */
async function secondCache(first) {
  const second = await Bench.create({ seed: 2, volumes: {}, cachePath: '/second' });
  await second.end('stop');
  Object.assign(second, { arrays: first.arrays, claims: first.claims });
  await second.start();
  return second;
}

function mbr(startBytes) {
  const table = Buffer.alloc(512);
  table[450] = 0x83;
  table.writeUInt32LE(startBytes / 512, 454);
  table.writeUInt32LE(2 ** 17, 458);
  table.writeUInt16BE(0x55aa, 510);
  return table;
}

describe('a volume', () => {
  it.each([
    ['a stop with nothing dirty', {}, true, false],
    ['a stop with dirty data', {}, false, true],
    ['a stop under --hold', { hold: true }, true, true],
  ])('after %s is held: %j', async (_, options, drains, held) => {
    const bench = await Bench.create(options);
    await bench.write(BASE, filled(1));
    expect(isHeld(bench)).toEqual([true, true]);
    if (drains) await bench.drain();
    await bench.end('stop');
    expect(isHeld(bench)).toEqual([held, held]);
  });

  it('that is held stays so through a short job, unless that drains it', async () => {
    const bench = await Bench.create({ hold: true });
    await bench.restart('stop', { hold: false, background: false });
    await bench.restart('stop', { hold: false, background: false });
    expect(bench.claims.get('fake:a').held).toBe(true);
    await bench.drain();
    await bench.end('stop');
    expect(isHeld(bench)).toEqual([false, false]);
  });

  it('is released by a detach', async () => {
    const bench = await Bench.create();
    await bench.run(bench.engine.detach('a'));
    expect(bench.claims.get('fake:a').held).toBe(false);
  });

  it('gets a new generation every few seconds of writing, and none while it rests', async () => {
    const bench = await Bench.create();
    const generation = () => bench.claims.get('fake:a').generation;
    const first = generation();
    await bench.wait(20_000);
    expect(generation()).toBe(first);
    for (let time = 0; time < 100; time++) await bench.write(BASE, filled(1)).then(() => bench.wait(100));
    expect(generation() - first).toBeOneOf([4, 5]);
  });

  it('shows in status while its claim cannot be written, and catches up with no further write', async () => {
    const bench = await Bench.create();
    const first = bench.claims.get('fake:a').generation;
    bench.claimsFailure = new Error('no space left');
    await bench.write(BASE, filled(1)).then(() => bench.wait(4000));
    expect(bench.status('a').claimProblem).toBe('no space left');
    bench.claimsFailure = undefined;
    await bench.wait(4000);
    expect(bench.status('a').claimProblem).toBeUndefined();
    expect(bench.claims.get('fake:a').generation).toBeGreaterThan(first);
  });
});

describe('a change behind dirty data is noticed', () => {
  const END = 2 ** 30 - PAGE;
  const partition = async (bench) => {
    await bench.write(0, mbr(64 * MIB));
    await bench.drain();
  };
  const readSomething = async (bench) => {
    bench.writeBare(9 * BASE, filled(5));
    await bench.read(9 * BASE, PAGE);
  };
  const writeSomethingBack = (bench) => bench.write(9 * BASE, filled(5)).then(() => bench.drain());

  it.each([
    ['at the end of the array', END, undefined],
    ['under a dirty page', BASE, undefined],
    ['in a page that a host has read', 9 * BASE, readSomething],
    ['in a page that was written back', 9 * BASE, writeSomethingBack],
    ["in ext4's superblock, in a partition that a host has made", 64 * MIB + 1024, partition],
    ["in btrfs's", 64 * MIB + 64 * 1024, partition],
  ])('%s, and named', async (_, offset, work) => {
    const bench = await stoppedDirty({}, work);
    bench.writeBare(offset, filled(8, 512));
    const { driver, openBacking, claims } = bench.options();
    const report = await bench.run(checkCache(driver, { openBacking, claims }));
    await bench.start();
    const page = offset - (offset % PAGE);
    expect(bench.status()).toMatchObject({ state: 'missing', problem: expect.stringContaining(`bytes ${page} to`) });
    expect(report).toMatchObject({ healthy: false, conflicts: [{ volume: 'a', problem: bench.status().problem }] });
  });

  it('in a new partition after a crash too', async () => {
    const bench = await Bench.create();
    await partition(bench);
    await bench.write(BASE, filled(1));
    await bench.wait(10_000);
    await bench.end('power');
    bench.writeBare(64 * MIB + 1024, filled(8, 512));
    await bench.start();
    expect(bench.status().state).toBe('missing');
  });

  it('after a trim of the whole array', async () => {
    const bench = await stoppedDirty({}, (each) => each.run(each.volume().trim(0, 2 ** 30)));
    bench.writeBare(END, filled(8));
    await bench.start();
    expect(bench.status().state).toBe('missing');
  });

  it('with one read a second from then on', async () => {
    const bench = await stoppedDirty();
    bench.writeBare(END, filled(8));
    await bench.start();
    await bench.wait(2500);
    expect(bench.arrayCalls('read')).toEqual([[END, PAGE]]);
  });

  it('in a cache of format version 1 by its fingerprint, however often it is started', async () => {
    const bench = await Bench.fromFormat1();
    bench.writeBare(PAGE + 512, filled(8, 512));
    for (let time = 0; time < 2; time++) {
      await bench.start();
      expect(bench.engine.status().volumes.map(({ state }) => state)).toEqual(['missing', 'ok']);
      await bench.end('stop');
    }
  });
});

describe('a witness that cannot be read', () => {
  it('is a fault of health until it can, and no conflict', async () => {
    const bench = await stoppedDirty();
    bench.setFault(({ kind, offset }) => (kind === 'read' && offset === 0 ? 'EIO' : undefined));
    await bench.start();
    expect(bench.status()).toMatchObject({ state: 'failing', problem: expect.stringMatching(/read at byte 0/) });
    expect((await bench.read(BASE, PAGE))[0]).toBe(1);
    bench.setFault(() => undefined);
    await bench.wait(2000);
    expect(bench.status().state).toBe('ok');
  });
});

describe('another cache', () => {
  it('is refused a held backing, and takes a released one', async () => {
    const first = await stoppedDirty({ cachePath: '/first' });
    const second = await secondCache(first);
    const attach = () => second.run(second.engine.attach(second.backing('a'), { name: 'a' }));
    await expect(attach()).rejects.toThrow(/held by another cache, \/first.*hibachi flush \/first.*--take-over/);
    expect(second.engine.status().volumes).toEqual([]);
    await first.start();
    await first.drain();
    await first.end('stop');
    await attach();
    await first.start();
    expect(first.status().problem).toMatch(/held by another cache, \/second/);
    await first.end('stop');
    await second.end('stop');
    await first.start();
    expect(first.status().state).toBe('ok');
  });

  it('that took a backing over stops the first, whose --trust counts only once it has let go', async () => {
    const first = await stoppedDirty();
    const second = await secondCache(first);
    await second.run(second.engine.attach(second.backing('a'), { name: 'a', takeOver: true }));
    await first.start({ trust: 'cache' });
    expect(first.status().problem).toMatch(/held by another cache/);
    await second.end('stop');
    await first.restart('stop');
    expect(first.status().problem).toMatch(/\/second, took \/dev\/a over/);
    await first.restart('stop', { trust: 'backing' });
    expect(first.status()).toMatchObject({ state: 'ok', dirtyBytes: 0 });
  });
});

describe('an old copy of the cache', () => {
  it('is refused even with nothing dirty, and detaching there leaves the claim alone', async () => {
    const bench = await Bench.create();
    await bench.end('stop');
    const copy = bench.nvram.durable.copy();
    await bench.start();
    await bench.end('power');
    [bench.nvram.durable, bench.nvram.visible] = [copy, copy.copy()];
    await bench.start();
    expect(bench.status().problem).toMatch(/old copy/);
    await bench.run(bench.engine.detach('a'));
    expect(bench.claims.get('fake:a').held).toBe(true);
  });
});

describe('--trust', () => {
  async function bothChanged() {
    const bench = await stoppedDirty({ volumes: { a: {}, b: {} } });
    for (const name of ['a', 'b']) bench.writeBare(0, filled(8), name);
    return bench;
  }
  const states = (bench) => bench.engine.status().volumes.map(({ state }) => state);

  it('with no name settles nothing if several volumes are in conflict', async () => {
    const bench = await bothChanged();
    await bench.start({ trust: 'backing' });
    expect(states(bench)).toEqual(['missing', 'missing']);
    expect(bench.status('b')).toMatchObject({ dirtyBytes: PAGE, problem: expect.stringContaining('b=cache') });
  });

  it('settles the volumes that it names, and refuses a name that the cache lacks', async () => {
    const bench = await bothChanged();
    await expect(bench.start({ trust: { c: 'cache' } })).rejects.toThrow('there is no volume "c"');
    await bench.start({ trust: { b: 'cache' } });
    expect(states(bench)).toEqual(['missing', 'ok']);
  });
});

describe('a backing with no identity of its own, and nothing dirty', () => {
  it.each([
    ['held', 'power', 0, 'missing'],
    ['released, with another size', 'stop', PAGE, 'missing'],
    ['released', 'stop', 0, 'ok'],
  ])('that differs when it was %s', async (_, how, growth, state) => {
    const bench = await Bench.create({ volumes: { a: { identified: false } } });
    await bench.end(how);
    bench.writeBare(0, filled(8));
    bench.arrays.get('a').medium.sizeBytes += growth;
    await bench.start();
    expect(bench.status().state).toBe(state);
  });
});

describe('a disk that leaves', () => {
  async function unplugged() {
    const bench = await Bench.create({ settings: { 'idle-flush': '1s' } });
    await bench.read(2 * BASE, PAGE);
    const array = Object.assign(bench.arrays.get('a'), { absent: true });
    array.device.refresh = () => Promise.reject(new BackingGoneError('the disk was removed'));
    await bench.wait(1500);
    const device = bench.volume();
    await bench.write(BASE, filled(1));
    expect(bench.status()).toMatchObject({ state: 'failing', problem: expect.stringMatching(/removed/) });
    return { bench, array, device };
  }

  it('is opened again when it returns, and drains, with its hosts still connected', async () => {
    const { bench, array, device } = await unplugged();
    expect((await bench.drain()).complete).toBe(false);
    bench.writeBare(2 * BASE, filled(7));
    array.absent = false;
    await bench.wait(10_000);
    expect(bench.status()).toMatchObject({ state: 'ok', dirtyBytes: 0 });
    expect([bench.volume() === device, bench.bare(BASE, PAGE)[0], (await bench.read(2 * BASE, PAGE))[0]]).toEqual([
      true,
      1,
      7,
    ]);
  });

  it('is not written to, nor released, if it returns changed', async () => {
    const { bench, array } = await unplugged();
    bench.writeBare(0, filled(8));
    array.absent = false;
    await bench.wait(10_000);
    expect(bench.status()).toMatchObject({
      state: 'failing',
      problem: expect.stringMatching(/changed without the cache/),
    });
    await bench.end('stop');
    expect([bench.bare(BASE, PAGE)[0], ...isHeld(bench)]).toEqual([0, true, true]);
  });
});

describe("a detached volume's names", () => {
  it('pass to another volume only when its LUN is asked for', async () => {
    const bench = await Bench.create({ volumes: { a: {}, b: {} } });
    const attach = (name, lun) => {
      bench.addArray(name);
      return bench.run(bench.engine.attach(bench.backing(name), { name, lun }));
    };
    await bench.run(bench.engine.detach('a'));
    expect(bench.engine.exports.find('')).toBeUndefined();
    await bench.run(bench.engine.detach('b'));
    await bench.restart('power');
    await attach('c');
    expect([bench.status('c').lun, bench.engine.exports.find('')]).toEqual([2, undefined]);
    await attach('d', 0);
    expect(bench.engine.exports.find('').name).toBe('d');
  });
});
