import { expect, it } from 'vitest';
import { generateTrace } from '../../replay/generate/generate.js';
import { FIRST_ACCESS, ReuseStack } from '../../replay/stats/reuse-stack.js';
import { analyseTrace } from '../../replay/stats/stats.js';
import { openTrace } from '../../replay/trace/read/open.js';
import { Random } from '../../src/base/random.js';
import { requestsOf, saved } from './samples.js';

const statsOf = async (...lines) =>
  analyseTrace(await openTrace(saved(`op,device,offset,size\n${lines.join('\n')}\n`)));

it('counts a trace that can be followed by hand', async () => {
  const stats = await statsOf(
    'W,a,0,8192', // pages 0 and 1
    'W,a,8192,512', // page 2, sequential
    'R,a,0,4096', // page 0 after its write, with 2 between
    'R,b,0,4096', // another device's page 0
    'T,a,0,65536',
    'R,a,4000,100', // page 0 after its read, with 1 between; page 1 after its write, with 3 between
    'F,a,0,0',
    'W,a,4096,4096', // page 1 straight after its read
  );
  expect(stats).toMatchObject({
    ...{
      requests: 6,
      reads: 3,
      writes: 3,
      trims: 1,
      flushes: 1,
      readBytes: 8292,
      writeBytes: 12_800,
      trimBytes: 65_536,
    },
    ...{
      pageReads: 4,
      pageWrites: 4,
      uniquePages: 4,
      uniquePagesRead: 3,
      uniquePagesWritten: 3,
      durationSeconds: null,
    },
    pageAligned: { reads: 2, writes: 2 },
    sectorAligned: { reads: 2, writes: 3 },
    sequential: { reads: 0, writes: 1 },
    devices: [
      { name: 'a', reads: 2, writes: 3, spanBytes: 8704 },
      { name: 'b', reads: 1, writes: 0, spanBytes: 4096 },
    ],
  });
  expect(stats.sizes.map((bin) => `${bin.upToBytes}:${bin.reads}/${bin.writes}`).join(' ')).toBe(
    '512:1/1 1024:0/0 2048:0/0 4096:2/1 8192:0/1',
  );
  const bins = Object.entries(stats.distances).map(([name, list]) => [name, list.map((bin) => bin.accesses)]);
  expect(Object.fromEntries(bins)).toEqual({
    readAfterRead: [0, 1, 0],
    writeAfterWrite: [0, 0, 0],
    readAfterWrite: [0, 0, 2],
    writeAfterRead: [1, 0, 0],
  });
  expect(stats.frequency.all.at(-1)).toEqual({ atLeast: 3, pageShare: 0.5, accessShare: 0.75 });
  expect(stats.missRatios.map((point) => point.all)).toEqual([7 / 8, 6 / 8, 5 / 8, 4 / 8]);
});

it('keeps pages 2^32 apart', async () => {
  expect((await statsOf('R,a,0,4096', `R,a,${2 ** 44},4096`, `R,a,${2 ** 45},4096`)).uniquePages).toBe(3);
});

it('gives the distances of a plain stack, through growth and closing up', () => {
  const [random, fast, plain] = [new Random(1), new ReuseStack(), []];
  for (let step = 0; step < 30_000; step++) {
    const id = plain.length === 0 || random.chance(0.2) ? plain.length : random.below(plain.length);
    const at = plain.lastIndexOf(id);
    const expected = at < 0 ? FIRST_ACCESS : plain.length - 1 - at;
    if (fast.access(id) !== expected) expect.fail(`step ${step}`);
    if (at >= 0) plain.splice(at, 1);
    plain.push(id);
  }
});

it('gives the miss ratios of a real LRU cache', async () => {
  const trace = generateTrace({ workload: 'zipf', requests: 5000, sizeBytes: 2 ** 22 });
  const requests = await requestsOf(trace);
  const { missRatios } = await analyseTrace(trace);
  expect(missRatios.length).toBeGreaterThan(30);
  for (const { cacheBytes, all } of missRatios) {
    const cache = new Set();
    let misses = 0;
    for (const [, , offset] of requests) {
      if (!cache.delete(offset)) misses++;
      if (cache.add(offset).size > cacheBytes / 4096) cache.delete(cache.values().next().value);
    }
    expect(all).toBe(misses / requests.length);
  }
});
