import { readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { hibachi, run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';
import { generatedTrace, MIB, pagesTrace } from './support.js';

const ONE_RUN = ['--policy', 'hibachi', '--cache', '1M'];

async function json(args, options) {
  const { code, stdout, stderr } = await hibachi([...args, '--json'], options);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

describe('simulate', () => {
  it('gives the same runs in the same order on one thread, on several, and from a pipe', async () => {
    const [first, second] = [await generatedTrace(), await generatedTrace({ seed: 2 })];
    const flags = [
      '--policy',
      'hibachi,hybrid-lru',
      '--dram',
      '256K',
      '--nvram',
      '256K,1M',
      '--set',
      'run-threshold=4,40',
    ];
    const alone = await json(['simulate', first, second, ...flags, '--threads', '1']);
    const shared = await json(['simulate', first, '-', ...flags, '--threads', '3'], { input: readFileSync(second) });
    expect(alone.runs).toHaveLength(12);
    expect(alone.runs[0].modelSeconds).not.toBe(alone.runs[1].modelSeconds);
    const unnamed = ({ runs }) => runs.map((one) => ({ ...one, trace: '' }));
    expect(unnamed(shared)).toEqual(unnamed(alone));
  });

  it('prints a table that marks modelled figures, and CSV with a cell for each heading', async () => {
    const cwd = dirname(pagesTrace('R0 R0 W1', '=cmd.csv'));
    const { stdout } = await hibachi(['simulate', '=cmd.csv', ...ONE_RUN], { cwd });
    expect(stdout).toMatch(/1M +hibachi +50\.0%/);
    expect(stdout).toContain('* Modelled');
    const csv = await hibachi(['simulate', '=cmd.csv', ...ONE_RUN, '--csv'], { cwd });
    const [headings, cells] = csv.stdout
      .trim()
      .split('\n')
      .map((line) => line.split(','));
    expect(cells).toHaveLength(headings.length);
    const row = Object.fromEntries(headings.map((heading, index) => [heading, cells[index]]));
    expect(row).toMatchObject({
      trace: "'=cmd.csv",
      readHits: '1',
      'serial.memberWrites': '2',
      'settings.obp': 'auto',
    });
  });

  it("loads a researcher's policy in workers, and names it when it fails", async () => {
    const trace = await generatedTrace();
    // A copy outside the package, from where Node alone would not find the package that it imports.
    const example = join(scratchFolder(), 'copy.mjs');
    writeFileSync(example, readFileSync(join(import.meta.dirname, '..', '..', 'examples', 'neighbours-policy.js')));
    const { runs } = await json([
      'simulate',
      trace,
      '--policy',
      `${example},hibachi`,
      '--cache',
      '1M',
      '--threads',
      '2',
    ]);
    expect(runs[0].policy).not.toBe('hibachi');
    expect(runs[0].pageWrites).toBe(runs[1].pageWrites);
    expect(runs[0].arrayBytesWritten).toBeGreaterThan(0);

    const cwd = scratchFolder();
    writeFileSync(join(cwd, 'mine.mjs'), "export default { name: 'mine', create() { throw new Error('no luck'); } };");
    const failed = await hibachi(['simulate', trace, '--policy', './mine.mjs', '--threads', '2'], { cwd });
    expect(failed).toMatchObject({ code: 1, stderr: 'hibachi: the policy ./mine.mjs failed: no luck\n' });
  });

  it('refuses wrong usage, and harms no file', async () => {
    const trace = pagesTrace('W1 W2');
    const before = readFileSync(trace, 'utf8');
    const log = join(dirname(trace), 'out.iolog');
    for (const [flags, cause] of [
      [['--iolog', log], 'saves one run'],
      [[...ONE_RUN, '--iolog', trace], 'would overwrite the input'],
      [['--report', trace], 'would overwrite the input'],
      [['--dram', '1M'], 'add --nvram'],
    ]) {
      expect(await hibachi(['simulate', trace, ...flags])).toMatchObject({
        code: 2,
        stderr: expect.stringContaining(cause),
      });
    }
    const failed = await hibachi(['simulate', '-', ...ONE_RUN, '--iolog', log], {
      input: `${before.repeat(9000)}broken\n`,
    });
    expect(failed).toMatchObject({ code: 1, stderr: expect.stringContaining('18001') });
    expect(readFileSync(trace, 'utf8')).toBe(before);
    expect(readdirSync(dirname(trace))).toEqual(['pages.csv']);
  });
});

describeWith(['fio'], 'simulate --iolog', () => {
  it.each(['serial', 'batched'])('gives a log that fio replays, onto just the pages written: %s', async (issue) => {
    const trace = await generatedTrace({ sizeBytes: 8 * MIB, requests: 1000 });
    const cwd = scratchFolder();
    const { runs } = await json(['simulate', trace, ...ONE_RUN, '--issue', issue, '--iolog', 'run.iolog'], { cwd });
    const target = join(cwd, 'array.img');
    writeFileSync(target, '');
    truncateSync(target, 8 * MIB);
    const flags = [
      '--name=replay',
      '--read_iolog=run.iolog',
      `--replay_redirect=${target}`,
      '--ioengine=sync',
      '--buffer_pattern=0xab',
    ];
    const { code, stdout, stderr } = await run('fio', [...flags, '--output-format=json'], { cwd });
    expect(code, stderr).toBe(0);
    const { write } = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs[0];
    expect(write.io_bytes).toBe(runs[0].arrayBytesWritten);
    if (issue === 'serial') expect(write.total_ios).toBe(runs[0].runLengths.writes);
    else expect(write.total_ios).toBeLessThanOrEqual(runs[0].runLengths.writes);

    const expected = Buffer.alloc(8 * MIB);
    for (const [, , , kind, offset, length] of readFileSync(trace, 'utf8')
      .split('\n')
      .map((line) => line.split(','))) {
      if (kind === 'Write') expected.fill(0xab, offset - (offset % 4096), Math.ceil((+offset + +length) / 4096) * 4096);
    }
    expect(readFileSync(target).equals(expected)).toBe(true);
  });
});

describe('advise', () => {
  it('reads a pipe, prices with the given prices, and keeps to the budget', async () => {
    const input = readFileSync(await generatedTrace());
    const flags = ['--policy', 'hibachi', '--dram-price', '1024', '--budget', '3', '--threads', '1'];
    const { recommendation: chosen } = await json(['advise', '-', ...flags], { input });
    expect(chosen.cost).toBeCloseTo((chosen.dramBytes + 0.38 * chosen.nvramBytes) / MIB);
    expect(chosen.cost).toBeLessThanOrEqual(3);
  });

  it('says so when nothing reaches the target', async () => {
    const { code, stdout } = await hibachi(['advise', pagesTrace('R0 R0 W1'), '--target', '90%', '--threads', '1']);
    expect(code).toBe(0);
    expect(stdout).toContain(
      'Nothing tried reaches a read hit rate of 90.0%.\nThe nearest is a read hit rate of 50.0%',
    );
  });
});
