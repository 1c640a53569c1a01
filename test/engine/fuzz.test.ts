import { describe, expect, it } from 'vitest';
import { crc32c } from '../../src/linux/crc32c.js';
import { HibachiError } from '../../src/base/errors.js';
import { Random } from '../../src/base/random.js';
import { checkCache } from '../../src/engine/offline.js';
import { Bytes } from '../crash/medium.js';
import { BASE, Bench, filled, PAGE, valuesOf } from './bench.js';

const ROUNDS = Number(process.env.HIBACHI_FUZZ_ROUNDS ?? 300);
const PAGES = 12;

/** Damages a stopped cache in many ways, and calls `probe` on each. */
async function fuzz(damage, probe) {
  const bench = await Bench.create();
  for (let page = 0; page < PAGES; page++) await bench.write(BASE + page * PAGE, filled(page + 1));
  await bench.end('stop');
  const image = bench.nvram.durable.copy();
  const outcomes = { served: 0, refused: 0 };
  for (let seed = 0; seed < ROUNDS; seed++) {
    bench.crash('power');
    bench.boot();
    bench.arrays.get('a').medium.durable = new Bytes();
    bench.claims.clear();
    bench.nvram.durable = image.copy();
    damage(bench, new Random(seed));
    bench.crash('power');
    bench.boot();
    try {
      await bench.run(checkCache(bench.driver()));
      await bench.start();
      await probe(bench);
      outcomes.served++;
    } catch (error) {
      if (!(error instanceof HibachiError)) throw new Error(`seed ${seed}`, { cause: error });
      outcomes.refused++;
    }
  }
  expect(Math.min(outcomes.served, outcomes.refused)).toBeGreaterThan(ROUNDS / 20);
}

describe('the reader of the cache device', () => {
  it('given random damage, refuses or serves the right bytes', async () => {
    const damage = ({ layout, nvram }, random) => {
      const { copyBytes, rings, slotsOffset } = layout;
      const copies = [0, copyBytes].flatMap((offset) => [offset, offset + 1024, offset + 2048, offset + PAGE]);
      const journal = [rings.offset, rings.offset + rings.lengthBytes];
      const starts = [...copies, ...journal, ...journal, slotsOffset];
      for (let count = 1 + random.below(4); count > 0; count--) {
        const bytes = new Uint8Array(random.pick([1, 8, 64, 512]));
        if (random.chance(0.6)) bytes.forEach((_, index) => (bytes[index] = random.uint32()));
        nvram.durable.write(random.pick(starts) + random.below(random.pick([32, 800])), bytes);
      }
    };
    await fuzz(damage, async (bench) => {
      for (let page = 0; page < PAGES; page++) {
        const bytes = await bench
          .read(BASE + page * PAGE, PAGE)
          .catch((error) => expect(error.code).toBe('EIO') && null);
        if (bytes) expect(valuesOf(bytes, PAGE)).toEqual([page + 1]);
      }
    });
  });

  it('given nonsense under good checksums, neither crashes nor hangs', async () => {
    const damage = ({ layout, nvram }, random) => {
      const copy = Buffer.from(nvram.durable.read(0, new Uint8Array(layout.copyBytes)));
      const records = copy.subarray(PAGE, PAGE + copy.readUInt32LE(60));
      for (let count = 1 + random.below(3); count > 0; count--) {
        if (random.chance(0.3)) copy[12 + random.below(56)] = random.uint32();
        else records[random.below(records.length)] = random.pick([0, 255, 45, 57, 101, random.uint32()]);
      }
      copy.writeUInt32LE(crc32c(copy.subarray(PAGE, PAGE + copy.readUInt32LE(60))), 64);
      copy.writeUInt32LE(crc32c(copy.subarray(12, 128)), 8);
      for (const offset of [0, layout.copyBytes]) nvram.durable.write(offset, copy);
    };
    await fuzz(damage, (bench) => bench.drain());
  });
});
