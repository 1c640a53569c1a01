import { describe, expect, it } from 'vitest';
import { BASE, Bench, filled, PAGE } from './bench.js';

const set = (bench, ...args) => bench.run(bench.engine.set(...args));

describe('modes', () => {
  it.each([
    ['write-back', 0, 0, 0],
    ['write-through', 1, 0, 0],
    ['write-around', 1, 1, 0],
    ['pass-through', 1, 1, 1],
  ])('%s: a write and two reads cost %i, %i and %i array requests', async (mode, ...expected) => {
    const bench = await Bench.create({ settings: { mode } });
    await bench.write(BASE, filled(1));
    const counts = [bench.arrayCalls('write').length];
    for (let read = 0; read < 2; read++) {
      expect((await bench.read(BASE, PAGE))[0]).toBe(1);
      counts.push(bench.arrayCalls('read').length);
    }
    expect(counts).toEqual(expected);
  });

  it.each(['power', 'kill', 'stop'])('write-through leaves nothing dirty after a restart by %s', async (how) => {
    const bench = await Bench.create();
    await bench.writePages(BASE, 10, 1);
    await set(bench, 'mode', 'write-through');
    await bench.writePages(BASE, 20, 2);
    await bench.restart(how);
    expect(bench.status()).toMatchObject({ mode: 'write-through', dirtyBytes: 0 });
  });

  it('stay write-back if the drain fails', async () => {
    const bench = await Bench.create();
    await bench.write(BASE, filled(1));
    bench.setFault(() => 'EIO');
    await expect(set(bench, 'mode', 'pass-through')).rejects.toThrow(/the mode stays write-back/);
    expect(bench.status().mode).toBe('write-back');
    expect(bench.engine.status().settings.mode).toBe('write-back');
  });
});

describe('settings', () => {
  it('given at start override stored ones, saying so, until they are set again', async () => {
    const bench = await Bench.create({ volumes: { a: {}, b: {} } });
    await set(bench, 'mode', 'Write-Around', 'b');
    expect([bench.status('a').mode, bench.status('b').mode]).toEqual(['write-back', 'write-around']);
    const warnings = [];
    const log = { warn: (_, message) => warnings.push(message), info() {}, debug() {}, error() {} };
    await bench.restart('stop', { settings: { mode: 'pass-through' }, log });
    expect(warnings).toEqual(['mode=pass-through overrides the stored mode=write-around']);
    await set(bench, 'mode', 'write-through', 'a');
    expect([bench.status('a').mode, bench.status('b').mode]).toEqual(['write-through', 'pass-through']);
  });

  it('are refused by cause', async () => {
    const bench = await Bench.create();
    await expect(set(bench, 'max-dirt', '1M')).rejects.toThrow('did you mean max-dirty?');
    await expect(set(bench, 'policy', 'dram-only')).rejects.toThrow('is not one of stripe');
    await expect(set(bench, 'obp', '5', 'a')).rejects.toThrow('applies to the whole cache');
    await expect(set(bench, 'constructor', '5', 'a')).rejects.toThrow('unknown setting');
  });

  it('a new policy keeps the dirty pages and the counters, and reads the hot pages again', async () => {
    const bench = await Bench.create();
    await bench.read(2 * BASE, 3 * PAGE);
    await bench.writePages(BASE, 5, 1);
    await set(bench, 'policy', 'hybrid-lru');
    await bench.wait(1000);
    expect(bench.engine.status()).toMatchObject({ policy: 'hybrid-lru', pageWrites: 5, dirtyBytes: 5 * PAGE });
    expect(bench.volume().read(2 * BASE, filled(0, 3 * PAGE))).toBeUndefined();
  });
});

describe('background work', () => {
  it.each(['a', 'b'])('cleans an idle array and keeps the pages, whatever hits volume %s has', async (name) => {
    const bench = await Bench.create({ volumes: { a: {}, b: {} }, settings: { 'idle-flush': '5s' } });
    await bench.writePages(BASE, 10, 1);
    const dirtyPages = [];
    for (let time = 0; time < 4; time++) {
      await bench.wait(2000);
      await bench.read(BASE, PAGE, name);
      dirtyPages.push(bench.status().dirtyBytes / PAGE);
    }
    expect(dirtyPages).toEqual([10, 10, 0, 0]);
    expect(bench.volume().read(BASE, filled(0, 10 * PAGE))).toBeUndefined();
  });

  it('cleans an idle array while another volume is busy, and leaves the busy one alone', async () => {
    const bench = await Bench.create({ volumes: { a: {}, b: {} }, settings: { 'idle-flush': '5s' } });
    await bench.writePages(BASE, 5, 1);
    for (let time = 0; time < 200; time++) {
      await bench.write(BASE, filled(time), 'b');
      await bench.wait(40);
    }
    expect([bench.status('a').dirtyBytes, bench.status('b').arrayWrites]).toEqual([0, 0]);
  });

  it('stops cleaning as soon as a host is back', async () => {
    const bench = await Bench.create({ slots: 2000, settings: { 'idle-flush': '1s' } });
    for (let page = 0; page < 1500; page++) bench.volume().write(BASE + 2 * page * PAGE, filled(1));
    while (bench.status().arrayWrites === 0) await bench.wait(1);
    for (let round = 0; round < 400; round++) {
      await bench.read(20 * BASE + 200 * round * PAGE, PAGE);
      await bench.wait(20);
    }
    expect(bench.status().arrayWrites).toBeLessThanOrEqual(512);
  });

  it('does not take the time that the process was stopped for quiet', async () => {
    const bench = await Bench.create({ settings: { 'idle-flush': '1s' } });
    await bench.write(BASE, filled(1));
    await bench.wait(200);
    bench.world.now += 60_000;
    for (const event of bench.world.events) event.at += 60_000;
    await bench.wait(500);
    expect(bench.status().arrayWrites).toBe(0);
    await bench.wait(1000);
    expect(bench.status().arrayWrites).toBe(1);
  });

  it('keeps max-dirty-age for a page that rests and for one that is rewritten all the time', async () => {
    const bench = await Bench.create({ settings: { 'max-dirty-age': '3s' } });
    await bench.write(2 * BASE, filled(1));
    for (let tenth = 1; tenth <= 100; tenth++) {
      await bench.write(BASE, filled(tenth));
      await bench.wait(100);
      expect(tenth - bench.bare(BASE, PAGE)[0]).toBeLessThanOrEqual(30);
      if (tenth === 30) expect(bench.bare(2 * BASE, PAGE)[0]).toBe(1);
    }
  });

  it('never lets more than max-dirty be dirty', async () => {
    const bench = await Bench.create({ slots: 200, settings: { 'max-dirty': '80K' } });
    let most = 0;
    for (let page = 0; page < 300; page++) {
      await bench.write(BASE + 2 * page * PAGE, filled(1));
      most = Math.max(most, bench.status().dirtyBytes);
    }
    expect(most).toBe(20 * PAGE);
    expect(bench.engine.status().drainSeconds).toBeGreaterThan(0);
  });

  it('reads the hot pages again after a clean stop, from the array as it is then', async () => {
    const bench = await Bench.create();
    await bench.read(BASE, 3 * PAGE);
    await bench.end('stop');
    bench.writeBare(BASE, filled(6));
    await bench.start();
    await bench.wait(1000);
    const bytes = filled(0, 3 * PAGE);
    expect(bench.volume().read(BASE, bytes)).toBeUndefined();
    expect(bytes[0]).toBe(6);
    expect(bench.engine.status()).toMatchObject({ pageReads: 3, readHits: 3 });
  });
});

describe('endurance', () => {
  it('counts bytes written across restarts', async () => {
    const bench = await Bench.create();
    await bench.writePages(BASE, 10, 1);
    await bench.flush();
    const before = bench.engine.status().nvramBytesWritten;
    expect(before).toBeGreaterThan(10 * (PAGE + 64));
    await bench.restart('stop');
    expect(bench.engine.status().nvramBytesWritten).toBeGreaterThanOrEqual(before);
  });

  it.each([
    ['off', true],
    ['0.001', false],
  ])('with dwpd=%s admits clean pages: %s; writes go on either way', async (dwpd, admits) => {
    const bench = await Bench.create({ settings: { dwpd, obp: 'off' } });
    await bench.write(2 * BASE, filled(1));
    await bench.wait(200);
    await bench.read(BASE, 12 * PAGE);
    expect(bench.engine.status().cleanAdmitted > 0).toBe(admits);
    expect(bench.volume().write(3 * BASE, filled(1))).toBeUndefined();
  });
});
