import { describe, expect, it } from 'vitest';
import { Cancellation } from '../../src/base/cancellation.js';
import { BASE, Bench, filled, PAGE, valuesOf } from './bench.js';

const LIMIT_MS = 20_000;
const hangs = (what) => (call) => (call.kind === what ? 'stall' : undefined);

/** How a call ended, and how long it took. */
async function timed(bench, call) {
  const startMs = bench.world.now;
  const outcome = await bench.run(call).then(
    () => 'ok',
    (error) => error.code,
  );
  return [outcome, Math.round((bench.world.now - startMs) / 1000)];
}

describe('an array that hangs', () => {
  it('after a trim holds up no flush', async () => {
    const bench = await Bench.create();
    await bench.run(bench.volume().trim(BASE, 8 * PAGE));
    bench.setFault(() => 'stall');
    await bench.write(BASE, filled(1));
    expect(await timed(bench, bench.volume().flush())).toEqual(['ok', 0]);
  });

  it('in zeroes holds up neither them nor an overlapping write, which lands after them', async () => {
    const bench = await Bench.create();
    let hung = true;
    bench.setFault(({ length }) => (hung && length > PAGE ? 'stall' : undefined));
    expect(await timed(bench, bench.volume().writeZeroes(BASE, 32 * PAGE))).toEqual(['ok', 0]);
    expect(await timed(bench, bench.volume().write(BASE, filled(1)))).toEqual(['ok', 0]);
    expect([(await bench.drain()).complete, bench.status().state]).toEqual([false, 'stalled']);
    expect(await timed(bench, bench.volume().writeZeroes(BASE + PAGE, 32 * PAGE))).toEqual(['ok', 0]);
    hung = false;
    expect((await bench.drain()).complete).toBe(true);
    expect([bench.bare(BASE, PAGE)[0], bench.status().state]).toEqual([1, 'ok']);
  });

  it('in a read fails it in time, later ones at once, and never touches their buffers again', async () => {
    const bench = await Bench.create();
    bench.writeBare(BASE, filled(9));
    bench.setFault(hangs('read'));
    const bytes = filled(1);
    expect(await timed(bench, bench.volume().read(BASE, bytes))).toEqual(['EIO', LIMIT_MS / 1000]);
    expect(await timed(bench, bench.volume().read(2 * BASE, bytes))).toEqual(['EIO', 0]);
    expect(bench.status().state).toBe('stalled');
    bench.setFault(() => undefined);
    await bench.wait(1000);
    expect([bytes[0], bench.status().state, (await bench.read(BASE, PAGE))[0]]).toEqual([1, 'ok', 9]);
  });

  it.each(['write', 'flush'])('in a %s in write-through mode fails it in time', async (what) => {
    const bench = await Bench.create({ settings: { mode: 'write-through' } });
    bench.setFault(hangs(what));
    const data = filled(1);
    expect(await timed(bench, bench.volume().write(BASE, data, { fua: true }))).toEqual(['EIO', LIMIT_MS / 1000]);
    data.fill(2);
    bench.setFault(() => undefined);
    await bench.wait(1000);
    expect(valuesOf(await bench.read(BASE, PAGE), PAGE)).toEqual([1]);
  });

  it('in one request alone goes on serving the others', async () => {
    const bench = await Bench.create();
    bench.setFault(({ offset }) => (offset === BASE ? 'stall' : undefined));
    await expect(bench.read(BASE, PAGE)).rejects.toThrow(/not answered/);
    await bench.wait(60_000);
    expect(await timed(bench, bench.volume().read(9 * BASE, filled(0)))).toEqual(['ok', 0]);
    expect(bench.status().state).toBe('stalled');
  });

  it('is not one that is only slow, with a long queue', async () => {
    const bench = await Bench.create({ settings: { 'write-timeout': '1s', 'read-ahead': 'off' } });
    bench.serveOneAtATime(100);
    const reads = Array.from({ length: 80 }, (_, index) => bench.volume().read(BASE * (index + 1), filled(0)));
    await bench.wait(6000);
    expect(bench.status().state).toBe('ok');
    expect((await timed(bench, Promise.all(reads)))[0]).toBe('ok');
  });
});

describe('health', () => {
  it('is failing while reads fail, and recovers with no host to try', async () => {
    const bench = await Bench.create();
    bench.setFault(({ kind }) => (kind === 'read' ? 'EIO' : undefined));
    await expect(bench.read(BASE, PAGE)).rejects.toThrow();
    await bench.wait(5000);
    expect(bench.status()).toMatchObject({
      state: 'failing',
      problem: expect.stringContaining(`read at byte ${BASE}`),
    });
    bench.setFault(() => undefined);
    await bench.wait(2000);
    expect(bench.status().state).toBe('ok');
  });

  it('stays failing for a bad sector far into a long read', async () => {
    const bench = await Bench.create();
    const bad = BASE + 700 * PAGE;
    bench.setFault(({ offset, length }) => (offset <= bad && bad < offset + length ? 'EIO' : undefined));
    await expect(bench.read(BASE, 1024 * PAGE)).rejects.toThrow();
    await bench.wait(10_000);
    expect(bench.status().state).toBe('failing');
    bench.setFault(() => undefined);
    await bench.wait(2000);
    expect(bench.status().state).toBe('ok');
  });

  it('is failing after a write-through write has failed, until one succeeds', async () => {
    const bench = await Bench.create({ settings: { mode: 'write-through' } });
    bench.setFault(() => 'ENOSPC');
    await expect(bench.write(BASE, filled(1))).rejects.toMatchObject({ code: 'ENOSPC' });
    expect(bench.status().state).toBe('failing');
    bench.setFault(() => undefined);
    await bench.write(BASE, filled(1));
    expect(bench.status().state).toBe('ok');
  });

  it.each([
    ['refuses', () => Promise.reject(new Error('connection refused')), 'failing'],
    ['hangs', () => new Promise(() => undefined), 'stalled'],
  ])('shows a backing that %s with nothing to do', async (_, refresh, state) => {
    const bench = await Bench.create();
    bench.arrays.get('a').device.refresh = refresh;
    await bench.wait(7000);
    expect(bench.status().state).toBe(state);
  });

  it('fails no write for want of room while the cache device pauses, as DRBD does until its peer is fenced', async () => {
    const bench = await Bench.create({ media: 'drive 512', slots: 130, settings: { bypass: 'off' } });
    bench.nvramFaults = () => 'stall';
    const pages = Array.from({ length: 300 }, (_, page) => BASE + 2 * page * PAGE);
    const writes = Promise.allSettled(pages.map((offset) => bench.volume().write(offset, filled(1), { fua: true })));
    await bench.wait(90_000);
    bench.nvramFaults = () => undefined;
    expect((await bench.run(writes)).filter(({ status }) => status === 'rejected').length).toBe(0);
  });

  it('shows a cache device that hangs, and a stop still ends', async () => {
    const bench = await Bench.create();
    await bench.write(BASE, filled(1));
    bench.nvramFaults = hangs('flush');
    await bench.wait(8000);
    expect(bench.engine.status().cacheState).toBe('stalled');
    await expect(bench.run(bench.engine.close())).rejects.toThrow(/has not answered/);
  });
});

describe('a cancelled', () => {
  it.each(['drain', 'detach'])('%s stops writing back, and leaves the volume as it was', async (command) => {
    const bench = await Bench.create({ slots: 1200 });
    bench.serveOneAtATime(8);
    for (let page = 0; page < 1000; page++) bench.volume().write(BASE + 2 * page * PAGE, filled(1));
    const cancellation = new Cancellation();
    const work =
      command === 'drain' ? bench.engine.drain(undefined, cancellation) : bench.engine.detach('a', { cancellation });
    bench.world.after(500, () => cancellation.cancel());
    expect(await timed(bench, work)).toEqual(['ECANCELED', 1]);
    await bench.wait(20_000);
    expect(bench.status().dirtyBytes).toBeGreaterThan(800 * PAGE);
    expect((await bench.drain()).complete).toBe(true);
    expect(bench.status().arrayWrites).toBe(1000);
  });
});
