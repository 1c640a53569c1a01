import { describe, expect } from 'vitest';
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
