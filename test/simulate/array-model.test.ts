import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ArrayModel, geometryFrom, membersOf } from '../../replay/model/array-model.js';
import { diskTimingFrom, moveMs } from '../../replay/model/disk-timing.js';
import { pageKey } from '../../src/block/page.js';
import { WriteBatcher } from '../../replay/model/write-batcher.js';
import { batchPagesFor } from '../../src/policy/requests/batching.js';

const TIMING = diskTimingFrom();

function costOf(firstKey, pages, settings = {}) {
  const model = new ArrayModel(geometryFrom(settings));
  model.write(firstKey, pages);
  return model.cost;
}

/** The model's rules, page by page and with no care for speed. */
function plainSeconds(geometry, batches) {
  const { level, dataDisks } = geometry;
  const [members, chunkPages] = [membersOf(geometry), geometry.chunkBytes / 4096];
  const parities = level === 10 ? 0 : members - dataDisks;
  const heads = Array(members).fill(0);
  const total = { model: 0, elapsed: 0 };
  for (const pages of batches) {
    const rows = new Map();
    for (const page of new Set(pages)) {
      const row = Math.floor(page / chunkPages / dataDisks) * chunkPages + (page % chunkPages);
      rows.set(row, [...(rows.get(row) ?? []), Math.floor(page / chunkPages) % dataDisks]);
    }
    const work = heads.map(() => ({ reads: [], writes: [] }));
    for (const [row, chunks] of [...rows].sort(([a], [b]) => a - b)) {
      const first = parities === 0 ? 0 : members - 1 - (Math.floor(row / chunkPages) % members);
      const at = (chunk) => (level === 10 ? [chunk * 2, chunk * 2 + 1] : [(first + parities + chunk) % members]);
      const written = [...chunks, ...[-1, -2].slice(0, parities)].flatMap(at);
      const others = heads.map((_, member) => member).filter((member) => !written.includes(member));
      if (parities > 0)
        for (const member of written.length <= others.length ? written : others) work[member].reads.push(row);
      for (const member of written) work[member].writes.push(row);
    }
    const busy = work.map(({ reads, writes }, member) =>
      [...reads, ...writes].reduce((ms, row) => {
        const gap = row - heads[member];
        heads[member] = row + 1;
        return ms + moveMs(TIMING, gap) + TIMING.pageMs;
      }, 0),
    );
    total.model += busy.reduce((a, b) => a + b) / 1000;
    total.elapsed += Math.max(...busy) / 1000;
  }
  return total;
}

describe('the array model', () => {
  it('charges a short skip by its length, a step back a rotation, and a long move a seek too', () => {
    expect(moveMs(TIMING, 0)).toBe(0);
    expect(moveMs(TIMING, 399)).toBeCloseTo(399 * 0.0205);
    expect(moveMs(TIMING, -1)).toBe(4.17);
    expect(moveMs(TIMING, 1.46e9 / 4)).toBeCloseTo(4.17 + 0.6 + 7);
  });

  it('reads and writes data and parity for one page', () => {
    const cost = costOf(0, 1);
    expect(cost).toMatchObject({ memberReads: 2, memberWrites: 2, memberReadSectors: 16, memberWriteSectors: 16 });
    expect(cost.elapsedSeconds * 1000).toBeCloseTo(0.0205 + 4.17 + 0.0205);
    expect(cost.modelSeconds).toBeCloseTo(2 * cost.elapsedSeconds);
  });

  it('reads the chunks it leaves alone when they are fewer, and nothing for a full stripe', () => {
    expect(costOf(0, 2 * 128)).toMatchObject({ memberReads: 3, memberWrites: 3 });
    expect(costOf(0, 3 * 128)).toMatchObject({ memberReads: 2, memberWrites: 4 });
    expect(costOf(0, 5 * 128)).toMatchObject({ memberReads: 0, memberWrites: 6, fullRows: 128, partialRows: 0 });
  });

  it('reads one mirror, and no parity', () => {
    for (const level of ['5', '10']) {
      const model = new ArrayModel(geometryFrom({ 'raid-level': level }));
      model.read(127, 2);
      expect(model.cost).toMatchObject({ memberReads: 2, memberReadSectors: 16, memberWrites: 0 });
    }
  });

  it('gives each volume heads of its own', () => {
    const model = new ArrayModel();
    model.writeBatch([0, pageKey(3, 0)], [1, 1], 2);
    expect(model.cost.modelSeconds).toBeCloseTo(2 * costOf(0, 1).modelSeconds, 9);
  });

  it('refuses an array that cannot exist', () => {
    expect(() => geometryFrom({ 'raid-members': '2' })).toThrow('at least 3 members');
    expect(() => geometryFrom({ 'raid-level': '10', 'raid-members': '5' })).toThrow('even');
    expect(() => geometryFrom({ 'raid-chunk': '6K' })).toThrow('multiple of 4 KiB');
  });

  it('agrees with a page-by-page model at every level, past page 2^32 too', () => {
    const write = fc.record({
      base: fc.constantFrom(0, 9000, 2 ** 32 - 50),
      at: fc.nat(150),
      pages: fc.integer({ min: 1, max: 50 }),
    });
    const settings = fc.record({
      'raid-level': fc.constantFrom('0', '5', '6', '10'),
      'raid-members': fc.constantFrom('4', '6', '32'),
      'raid-chunk': fc.constantFrom('4K', '12K', '64K'),
    });
    const property = fc.property(
      settings,
      fc.array(write, { maxLength: 25 }),
      fc.constantFrom(1, 16, 200),
      (texts, writes, limit) => {
        const model = new ArrayModel(geometryFrom(texts));
        const batches = [[]];
        const batcher = new WriteBatcher(limit, (firstKeys, lengths, count) =>
          model.writeBatch(firstKeys, lengths, count),
        );
        for (const { base, at, pages } of writes) {
          batcher.add(base + at, pages);
          if (batches.at(-1).push(...Array.from({ length: pages }, (_, page) => base + at + page)) >= limit)
            batches.push([]);
        }
        batcher.flush();
        const plain = plainSeconds(geometryFrom(texts), batches);
        expect(model.cost.modelSeconds).toBeCloseTo(plain.model, 8);
        expect(model.cost.elapsedSeconds).toBeCloseTo(plain.elapsed, 8);
      },
    );
    fc.assert(property, { seed: 4, numRuns: 150 });
  });

  it('batches a sixteenth of NVRAM, within its bounds', () => {
    expect([1, 1024, 2 ** 30].map((pages) => batchPagesFor(pages))).toEqual([16, 64, 16_384]);
  });
});
