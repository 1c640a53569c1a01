import { readdirSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { EmulatedArray } from '../../replay/emulate/emulated-array.js';
import { SparseDisk } from '../../replay/emulate/sparse-disk.js';
import { ArrayModel, geometryFrom } from '../../replay/model/array-model.js';
import { MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';

const [PAGE, MIB] = [4096, 2 ** 20];
const GEOMETRY = geometryFrom({});
const CHUNK = GEOMETRY.chunkBytes;
/** Six stripes on, each chunk lies on the same member again. */
const FAR = 6000 * GEOMETRY.dataDisks * CHUNK;

/** An array whose time passes only in `timesOf`, which gives the moment at which each request was answered. */
function setUp() {
  let nowMs = 0;
  const timers = [];
  const clock = { nowMs: () => nowMs, after: (delayMs, call) => void timers.push({ atMs: nowMs + delayMs, call }) };
  const array = new EmulatedArray(new MemoryDevice(2 ** 40), GEOMETRY, undefined, clock);
  async function timesOf(...requests) {
    const times = requests.map((request) => request.then(() => nowMs));
    for (await new Promise(setImmediate); timers.length > 0; await new Promise(setImmediate)) {
      const { atMs, call } = timers.sort((a, b) => a.atMs - b.atMs).shift();
      nowMs = atMs;
      call();
    }
    return Promise.all(times);
  }
  return { array, timesOf, page: new Uint8Array(PAGE) };
}

describe('the emulated array', () => {
  it('serves one request at a time on a member, and the members side by side', async () => {
    const { array, timesOf, page } = setUp();
    const model = new ArrayModel(GEOMETRY);
    model.read(FAR / PAGE, 1);
    const seekMs = model.cost.modelSeconds * 1000;
    const reads = [FAR, FAR + CHUNK, 2 * FAR].map((offset) => array.read(offset, page));
    expect(await timesOf(...reads)).toEqual([seekMs, seekMs, 2 * seekMs].map(Math.floor));
  });

  it('charges writes that wait together as one batch, so a whole stripe needs no reads', async () => {
    const { array, timesOf } = setUp();
    const chunks = [3, 0, 4, 1, 2].map((chunk) => array.write(FAR + chunk * CHUNK, new Uint8Array(CHUNK)));
    const times = await timesOf(...chunks);
    expect(array.cost).toMatchObject({ batches: 1, memberReads: 0, memberWrites: 6 });
    expect(times).toEqual(Array(5).fill(Math.floor(array.cost.elapsedSeconds * 1000)));
  });

  it('loses no time to rounding in a long stream', async () => {
    const { array, timesOf, page } = setUp();
    let endMs;
    for (let at = 0; at < CHUNK; at += PAGE) [endMs] = await timesOf(array.read(at, page));
    expect(endMs).toBe(Math.floor(array.cost.modelSeconds * 1000));
    expect(endMs).toBeGreaterThan(0);
  });
});

it('a sparse disk gives back what was written, anywhere in a pebibyte, and leaves no file', async () => {
  const folder = scratchFolder();
  const [SPAN, BASE] = [3 * MIB, 2 ** 50 - 3 * MIB];
  const change = fc.record({ start: fc.nat(SPAN / 512), end: fc.nat(SPAN / 512), byte: fc.nat(3) });
  const holdsData = async (changes) => {
    const [disk, expected, found] = [new SparseDisk(folder, 2 ** 50), Buffer.alloc(SPAN), Buffer.alloc(SPAN, 9)];
    for (const { start, end, byte } of changes) {
      const [from, to] = [512 * Math.min(start, end), 512 * Math.max(start, end)];
      expected.fill(byte, from, to);
      await (byte === 0
        ? disk.writeZeroes(BASE + from, to - from)
        : disk.write(BASE + from, expected.subarray(from, to)));
    }
    await disk.read(BASE, found);
    expect([found.equals(expected), readdirSync(folder)]).toEqual([true, []]);
    await disk.close();
  };
  await fc.assert(fc.asyncProperty(fc.array(change, { maxLength: 5 }), holdsData), { seed: 17, numRuns: 20 });
});
