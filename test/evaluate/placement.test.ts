import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Placement } from '../../replay/evaluate/placement.js';
import { spreadOf } from '../../replay/evaluate/result.js';
import { PAPER_GEOMETRY, stripeBytes } from '../../src/block/geometry.js';

const STRIPE = stripeBytes(PAPER_GEOMETRY);
const bytes = (min, max) => fc.integer({ min, max }).map((pages) => pages * 4096);

it('keeps every write whole, inside the target, and at its place in a stripe', () => {
  const writes = fc.record({ device: fc.nat(2), offset: bytes(0, 2 ** 34), length: bytes(1, 5000) });
  const property = fc.property(bytes(1280, 2 ** 20), bytes(0, 2000), writes, (size, offsetBytes, write) => {
    const placement = new Placement([4096, 2 ** 47, 2 ** 47], size, { ...PAPER_GEOMETRY, offsetBytes });
    let done = 0;
    for (const [at, length] of placement.place(write.device, write.offset, write.length, 3 * STRIPE)) {
      expect(at >= 0 && at + length <= size && length > 0 && length <= 3 * STRIPE).toBe(true);
      expect((at + offsetBytes) % STRIPE).toBe((write.offset + done) % STRIPE);
      done += length;
    }
    expect(done).toBe(write.length);
  });
  fc.assert(property, { seed: 7, numRuns: 300 });
});

it('lays devices end to end, leaving out those that are only read', () => {
  const placement = new Placement([4096, undefined, STRIPE + 4096], 2 ** 30, PAPER_GEOMETRY);
  expect(placement.place(2, 8192, 4096, STRIPE)).toEqual([[STRIPE + 8192, 4096]]);
  expect(placement.spanBytes).toBe(3 * STRIPE);
});

it('refuses a target with no whole stripe', () => {
  expect(() => new Placement([4096], STRIPE, { ...PAPER_GEOMETRY, offsetBytes: 4096 })).toThrow(/one whole stripe/);
});

it('takes the median of odd and even counts', () => {
  expect([spreadOf([10, 2, 3]), spreadOf([10, 2, 4, 3]).median]).toEqual([{ median: 3, min: 2, max: 10 }, 3.5]);
});
