import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { openBacking } from '../../src/backing/open.js';
import { Cache } from '../../src/server/cache.js';
import { createCache } from '../../src/server/create-cache.js';
import { HIBACHI, hibachi, scratchFolder } from '../support/run.js';

const [PAGE, MIB] = [4096, 2 ** 20];
const ONE_RUN = ['--policy', 'stripe', '--repeat', '1'];

const line = (kind, page) => `1000,host,0,${kind},${page * PAGE},${PAGE},1`;
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
/** Ten pages that lie far apart, written and read three times over. */
const HOT_PAGES = times(60, (index) => line(index % 20 < 10 ? 'Write' : 'Read', 1000 * (index % 10)));

function setUp(lines = HOT_PAGES) {
  const folder = scratchFolder();
  const [scratch, target] = [join(folder, 'scratch'), join(folder, 'target')];
  mkdirSync(scratch);
  writeFileSync(join(folder, 'trace.csv'), `${lines.join('\n')}\n`);
  writeFileSync(target, '');
  truncateSync(target, 40 * MIB);
  const command = ['evaluate', join(folder, 'trace.csv'), '--live', '--scratch', scratch];
  const evaluate = (...flags) => hibachi([...command, ...flags], { cwd: folder });
  const scratchFiles = () => readdirSync(scratch, { recursive: true });
  return { folder, target, command, evaluate, scratchFiles };
}

describe('evaluate --live', () => {
  it('runs each policy beside the bare emulated array, and the simulator agrees', async () => {
    const { evaluate, scratchFiles } = setUp();
    const { code, stdout, stderr } = await evaluate('--target', 'emulated', '--repeat', '1', '--json');
    expect([code, stderr]).toEqual([0, expect.stringContaining('The array is emulated')]);
    const { runs, target } = JSON.parse(stdout);
    expect([target.kind, ...runs.map((run) => run.policy)]).toEqual([
      'emulated',
      'no cache',
      'stripe',
      'hibachi',
      'hybrid-lru',
    ]);
    const traffic = runs.map(({ repeats: [one] }) => [one.arrayReads, one.arrayBytesWritten / PAGE]);
    expect(traffic).toEqual([[30, 30], ...Array(3).fill([0, 10])]);
    for (const { busySeconds, predicted, seconds, speedup, writeBytesPerSecond, repeats } of runs) {
      expect(Math.abs(busySeconds.median / predicted.diskSeconds - 1)).toBeLessThan(0.15);
      // The delays are real: no run ends before its six members could have.
      expect(seconds.median).toBeGreaterThan(busySeconds.median / 6);
      expect(speedup).toBeCloseTo(runs[0].seconds.median / seconds.median);
      expect(writeBytesPerSecond.median).toBeCloseTo((30 * PAGE) / seconds.median);
      expect(repeats[0].verifiedBytes).toBe(40 * PAGE);
    }
    expect(scratchFiles()).toEqual([]);
  });

  it('writes only the pages of the trace to a file, and leaves no claim on it', async () => {
    const { folder, target, evaluate } = setUp();
    const { code, stdout } = await evaluate(
      '--target',
      target,
      '--destroy-data',
      '--policy',
      'stripe',
      '--repeat',
      '2',
    );
    expect([code, stdout]).toEqual([0, expect.stringMatching(/Seconds +Range[^]*All data was right[^]*not an array/)]);
    const data = readFileSync(target);
    const written = times(data.length / PAGE, (page) => page).filter((page) => data.readBigUInt64LE(page * PAGE + 64));
    expect(written).toEqual(times(10, (index) => 1000 * index));
    await createCache(join(folder, 'cache'), { sizeBytes: 8 * MIB, volume: { name: 'default', backing: target } });
  });

  it('refuses a target that is in use, or that a stopped cache has dirty data for', async () => {
    const { folder, target, evaluate } = setUp();
    const refusal = async () => (await evaluate('--target', target, '--destroy-data')).stderr;
    const inUse = await openBacking(target);
    expect(await refusal()).toMatch(`is in use by process ${process.pid}`);
    await inUse.close();

    const cachePath = join(folder, 'cache');
    await createCache(cachePath, { sizeBytes: 8 * MIB, volume: { name: 'default', backing: target } });
    const cache = await Cache.open(cachePath, { dramBytes: MIB });
    await cache.exports.find('default').device.write(0, new Uint8Array(PAGE).fill(1));
    await cache.close();
    const before = [cachePath, target].map((path) => readFileSync(path));
    expect(await refusal()).toMatch(`is held by the cache ${cachePath}`);
    expect([cachePath, target].map((path, index) => readFileSync(path).equals(before[index]))).toEqual([true, true]);
  });

  it.each([
    [['--target', 'target'], 2, /add --destroy-data/],
    [['--target', 'emulated', '--policy', 'dram-only'], 2, /the server cannot run that --policy/],
    [['--target', 'emulated', '--set', 'raid-members=4', '--set', 'raid-members=6'], 2, /one array/],
    [['--target', 'emulated', '--cache', '16K'], 2, /give an --nvram in that range/],
    [['--target', 'emulated', '--scratch', 'missing'], 1, /cannot make a folder in missing/],
  ])('refuses %j', async (flags, code, message) => {
    const { evaluate, scratchFiles } = setUp();
    expect(await evaluate(...flags)).toMatchObject({ code, stderr: expect.stringMatching(message) });
    expect(scratchFiles()).toEqual([]);
  });

  it.each(['SIGINT', 'SIGKILL'])('leaves no server and no cache after %s', async (signal) => {
    const { command, scratchFiles } = setUp();
    const child = spawn(process.execPath, [HIBACHI, ...command, '--target', 'emulated', ...ONE_RUN, '--repeat', '100']);
    onTestFinished(() => void child.kill());
    const isServing = () => scratchFiles().some((name) => name.endsWith('cache.sock'));
    await expect.poll(isServing, { timeout: 100_000, interval: 10 }).toBe(true);
    child.kill(signal);
    // The server shares the standard error, so this waits for its end too.
    const [complaints, [code]] = await Promise.all([child.stderr.toArray(), once(child, 'close')]);
    if (signal === 'SIGINT')
      expect([code, complaints.join('')]).toEqual([1, expect.stringMatching(/stopped by SIGINT\n$/)]);
    expect(scratchFiles().filter((name) => signal === 'SIGINT' || name.includes('hibachi-live'))).toEqual([]);
  });
});
