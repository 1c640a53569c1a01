import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { allocateAligned } from '../../src/linux/aligned.js';
import { crc32c, pagesMatch } from '../../src/linux/crc32c.js';
import { native, Operation } from '../../src/linux/native.js';
import { Random } from '../../src/base/random.js';
import { hibachi, run, scratchFolder } from '../support/run.js';

function bitwiseCrc(data) {
  let state = ~0;
  for (const byte of data) {
    state ^= byte;
    for (let bit = 0; bit < 8; bit++) state = (state >>> 1) ^ (state & 1 ? 0x82f63b78 : 0);
  }
  return ~state >>> 0;
}

describe('crc32c', () => {
  it('gives the examples of RFC 3720, appendix B.4', () => {
    expect(crc32c(Buffer.alloc(32))).toBe(0x8a9136aa);
    expect(crc32c(Buffer.alloc(32, 0xff))).toBe(0x62a8ab43);
    expect(crc32c(Uint8Array.from({ length: 32 }, (_, index) => index))).toBe(0x46dd794e);
    expect(crc32c(new Uint8Array(0))).toBe(0);
  });

  it('agrees with the definition at any start, length and split, with and without the instruction', () => {
    const random = new Random(1);
    const pool = Uint8Array.from({ length: 14_000 }, () => random.below(256));
    const length = fc.oneof(fc.nat(13_000), fc.constantFrom(4079, 4080, 4081, 4096, 8160));
    const property = fc.property(fc.nat(15), length, fc.nat(13_000), (start, lengthBytes, split) => {
      const data = pool.subarray(start, start + lengthBytes);
      const expected = bitwiseCrc(data);
      expect(crc32c(data)).toBe(expected);
      expect(crc32c(data.subarray(split), crc32c(data.subarray(0, split)))).toBe(expected);
      expect(native().crc32cPortable(data, 0) >>> 0).toBe(expected);
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
  });

  it('finds a changed bit in any page of a run, and wants one checksum a page', () => {
    const random = new Random(2);
    const pages = Uint8Array.from({ length: 3 * 4096 }, () => random.below(256));
    const checksums = Uint32Array.from([0, 4096, 8192], (at) => bitwiseCrc(pages.subarray(at, at + 4096)));
    expect(pagesMatch(pages, checksums)).toBe(true);
    for (const at of [0, 4095, 4096, 3 * 4096 - 1]) {
      expect(pagesMatch(pages.with(at, pages[at] ^ 1), checksums)).toBe(false);
    }
    for (const wrong of [checksums.subarray(1), new Uint32Array(4), new Uint8Array(3), 'text']) {
      expect(() => pagesMatch(pages, wrong)).toThrow();
    }
  });
});

describe('the addon', () => {
  it.each([0, 8, 4096, 65_536, 3 * 2 ** 20 + 1])('allocates %i zeroed bytes', (lengthBytes) => {
    const memory = allocateAligned(lengthBytes);
    expect(memory.equals(Buffer.alloc(lengthBytes))).toBe(true);
    expect([memory.byteOffset, memory.buffer.byteLength]).toEqual([0, lengthBytes]);
  });

  it('throws on wrong arguments, and does not crash', () => {
    expect(() => crc32c('text')).toThrow(TypeError);
    expect(() => allocateAligned(-1)).toThrow(RangeError);
    expect(() => allocateAligned(2 ** 60)).toThrow(RangeError);
    const queue = native().openThreads(-1, 1, 1, () => undefined);
    expect(() => queue.add(0, Operation.Read, 0, 0, [{}])).toThrow(TypeError);
    expect(() => queue.add(0, Operation.Read, NaN, 0, new Uint8Array(8))).toThrow(RangeError);
    expect(() => queue.reap(new Float64Array(1))).toThrow(RangeError);
    queue.close();
    expect(() => queue.add(0, Operation.Sync, 0, 0)).toThrow('closed');
  });

  it('is not needed for --help, and says how to build it when it is', async () => {
    const env = { ...process.env, HIBACHI_ADDON: join(scratchFolder(), 'missing.node') };
    expect((await hibachi(['--help'], { env })).code).toBe(0);
    const module = JSON.stringify(join(import.meta.dirname, '../../dist/src/linux/crc32c.js'));
    const script = `import(${module}).then(({ crc32c }) => crc32c(Buffer.alloc(1)))`;
    const { stderr } = await run(process.execPath, ['-e', script], { env });
    expect(stderr).toMatch(/addon is not built.*run: node .*build-addon.js/);
  });
});
