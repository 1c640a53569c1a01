import { mkdirSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { openBacking } from '../../src/backing/open.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const PAGE = 4096;
const TARGET_PAGES = 256;
const ONE_RUN = ['--policy', 'hibachi', '--cache', '1M', '--threads', '1'];

/** /tmp may be a tmpfs, which has no direct I/O before Linux 6.6. */
function setUp(targetName = 'target') {
  const folder = scratchFolder('/var/tmp');
  const target = join(folder, targetName);
  writeFileSync(target, '');
  truncateSync(target, TARGET_PAGES * PAGE);
  const evaluate = (trace, ...flags) =>
    hibachi(['evaluate', trace, '--target', target, ...ONE_RUN, ...flags], { cwd: folder, input: '' });
  const save = (name, lines) => (writeFileSync(join(folder, name), `${lines.join('\n')}\n`), name);
  return { folder, target, evaluate, save };
}

const msr = (disk, page, kind = 'Write') => `1000,host,${disk},${kind},${page * PAGE},${PAGE},1`;

function writtenPages(path) {
  const data = readFileSync(path);
  const pages = Array.from({ length: data.length / PAGE }, (_, page) => page);
  return pages.filter((page) => data.subarray(page * PAGE, (page + 1) * PAGE).some(Boolean));
}

describeWith(['fio'], 'evaluate', () => {
  it('plays each stream both ways, beside no cache', async () => {
    const { target, evaluate, save } = setUp();
    const pages = Array.from({ length: 16 }, (_, index) => 8 + index);
    // Disk 0 is only read, and the write-back meets disk 2 before disk 1.
    const lines = [msr(0, 99, 'Read'), msr(1, 3), msr(2, 0), msr(1, 3)];
    const trace = save('t.csv', [...lines, ...[...pages, ...pages].map((page) => msr(2, page))]);
    const { code, stdout, stderr } = await evaluate(trace, '--destroy-data', '--repeat', '2', '--json');
    expect([code, stderr]).toEqual([0, expect.stringContaining('a file is not an array')]);

    const { runs } = JSON.parse(stdout);
    expect(runs.map((run) => [run.policy, run.issue, run.arrayBytesWritten / PAGE])).toEqual([
      ['no cache', 'serial', 35],
      ['no cache', 'batched', 35],
      ['hibachi', 'serial', 18],
      ['hibachi', 'batched', 18],
    ]);
    const mean = ({ seconds: [first, second] }) => (first + second) / 2;
    expect(runs[3].speedup).toBeCloseTo(mean(runs[1]) / mean(runs[3]));
    expect(runs[2].arrayBytesPerSecond).toBeCloseTo((18 * PAGE) / mean(runs[2]));
    expect(runs[2].hostBytesPerSecond).toBeCloseTo((35 * PAGE) / mean(runs[2]));
    expect(writtenPages(target)).toEqual([3, 4, ...pages.map((page) => 4 + page)]);
  });

  it('writes nowhere but inside the target, whatever it and the trace are called', async () => {
    const name = 'bystander:<b>other $pagesize ${HOME}\\;\n\'"';
    const { folder, target, save } = setUp(name);
    const bystander = join(folder, save('bystander', ['kept']));
    const far = `${bystander} write ${(1000 * TARGET_PAGES + 5) * PAGE} ${PAGE}`;
    const trace = save('a:b.log', ['fio version 2 iolog', `${bystander} add`, `${bystander} open`, far]);
    const temporary = join(folder, 'tmp:dir');
    mkdirSync(temporary);
    const flags = ['--target', name, '--destroy-data', '--repeat', '1', '--report', 'report.html', ...ONE_RUN];
    const { code, stdout } = await hibachi(['evaluate', trace, ...flags], {
      cwd: folder,
      env: { ...process.env, TMPDIR: temporary },
    });
    expect([code, stdout]).toEqual([0, expect.stringContaining('offsets wrap around')]);
    expect(readdirSync(folder, { recursive: true }).sort()).toEqual([
      trace,
      'bystander',
      name,
      'report.html',
      'tmp:dir',
    ]);
    const page = readFileSync(join(folder, 'report.html'), 'utf8');
    for (const text of ['bystander:&#60;b&#62;other', 'a file is not an array', '>no cache</td>', '<svg'])
      expect(page).toContain(text);
    expect(readFileSync(bystander, 'utf8')).toBe('kept\n');
    expect([statSync(target).size, writtenPages(target)]).toEqual([TARGET_PAGES * PAGE, [5]]);
  });

  it('leaves the target alone when it refuses', async () => {
    const { target, evaluate, save } = setUp();
    const refusal = async (...args) => {
      const { code, stderr } = await evaluate(...args);
      return `${code} ${stderr}`;
    };
    const good = save('good.csv', [msr(0, 1)]);
    const bad = save('bad.csv', [...Array(50).fill(msr(0, 1)), '1000,host,0,Write,1.8E+11,4096,1']);
    expect(await refusal(good)).toMatch(/^2 .*add --destroy-data/);
    expect(await refusal(bad, '--destroy-data')).toMatch(/^1 .*line 51/);
    expect(await refusal(save('reads.csv', [msr(0, 1, 'Read')]), '--destroy-data')).toMatch(/^1 .*has no writes/);
    expect(await refusal('target', '--destroy-data')).toMatch(/^2 .*is the trace itself/);
    const held = await openBacking(target);
    expect(await refusal(good, '--destroy-data')).toMatch(`is in use by process ${process.pid}`);
    await held.close();
    expect(writtenPages(target)).toEqual([]);
  });
});
