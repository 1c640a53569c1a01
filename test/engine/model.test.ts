import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { POLICIES } from '../../src/policy/registry.js';
import { Bench, PAGE } from './bench.js';

const SECTORS = 24 * 8;
const request = fc.record({
  kind: fc.constantFrom('read', 'write', 'write', 'zero'),
  sector: fc.nat(SECTORS - 1),
  sectors: fc.oneof(fc.integer({ min: 1, max: 20 }), fc.integer({ min: 1, max: SECTORS })),
});
const machine = fc.record({
  seed: fc.nat(),
  media: fc.constantFrom('pmem', 'mapped file', 'drive 512', 'drive 4096'),
  slots: fc.constantFrom(8, 11, 40),
  dramBytes: fc.constantFrom(PAGE, 6 * PAGE),
});

describe('the engine against a plain array of bytes', () => {
  it.each(POLICIES.filter((policy) => !policy.simulatorOnly).map((policy) => policy.name))('%s', async (policy) => {
    const bursts = fc.array(fc.array(request, { minLength: 1, maxLength: 8 }), { minLength: 4, maxLength: 12 });
    const property = fc.asyncProperty(machine, bursts, async (options, list) => {
      const bench = await Bench.create({ ...options, settings: { policy, obp: 'off' } });
      const model = new Uint8Array(SECTORS * 512);
      let stamp = 0;
      for (const burst of list) {
        // A burst's requests are in flight together. Its writes land in order; a read may see any state along the way.
        const states = [model.slice()];
        const reads = [];
        const calls = burst.map(({ kind, sector, sectors }) => {
          const offset = sector * 512;
          const bytes = new Uint8Array(Math.min(sectors, SECTORS - sector) * 512);
          if (kind === 'read') return (reads.push({ offset, bytes }), bench.volume().read(offset, bytes));
          model.set(bytes.fill(kind === 'zero' ? 0 : ++stamp), offset);
          states.push(model.slice());
          return kind === 'zero'
            ? bench.volume().writeZeroes(offset, bytes.length)
            : bench.volume().write(offset, bytes);
        });
        await bench.run(Promise.all(calls));
        for (const { offset, bytes } of reads) {
          for (let at = 0; at < bytes.length; at += 512) {
            const isSame = (state) =>
              Buffer.compare(state.subarray(offset + at, offset + at + 512), bytes.subarray(at, at + 512)) === 0;
            if (!states.some(isSame)) expect.fail(`a read found wrong bytes at ${offset + at}`);
          }
        }
      }
      expect(Buffer.compare(await bench.read(0, model.length), model)).toBe(0);
      await bench.drain();
      expect(Buffer.compare(bench.bare(0, model.length), model)).toBe(0);
    });
    await fc.assert(property, { seed: 2026, numRuns: 20 });
  });
});
