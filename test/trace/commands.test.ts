import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { openTrace } from '../../replay/trace/read/open.js';
import { OUTPUT_FORMATS, writeTrace } from '../../replay/trace/write.js';
import { hibachi, run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';
import { REQUESTS, requestsOf, SAMPLES, saved } from './samples.js';

async function converted(text, format, name = 'out') {
  const path = join(scratchFolder(), name);
  return { path, ...(await writeTrace(await openTrace(saved(text)), path, { format })) };
}

describe('writing a trace', () => {
  it.each(OUTPUT_FORMATS)('as %s gives the same requests back', async (format) => {
    const { path } = await converted(SAMPLES.blkparse, format, 'out.gz');
    const expected = format === 'fio2' ? REQUESTS.map((request) => request.with(4, 0)) : REQUESTS;
    expect(await requestsOf(await openTrace(path))).toEqual(expected);
  });

  it('keeps trims and flushes, or says that it could not', async () => {
    const log = 'fio version 2 iolog\nf write 0 512\nf trim 0 512\nf sync 0 0\n';
    expect(await converted(log, 'msr')).toMatchObject({ written: 1, leftOut: 2 });
    for (const format of ['csv', 'fio2', 'fio3']) {
      const requests = await requestsOf(await openTrace((await converted(log, format)).path));
      expect(requests.map(([kind]) => kind)).toEqual(['write', 'trim', 'flush']);
    }
  });

  it("splits a request that overflows fio's 32-bit length", async () => {
    const { path } = await converted(`op,offset,size\nwrite,0,512\ntrim,512,${2 ** 32 + 4096}\n`, 'fio2');
    expect(readFileSync(path, 'utf8').match(/(?<=trim ).*/g)).toEqual([
      `512 ${2 ** 31}`,
      `${2 ** 31 + 512} ${2 ** 31}`,
      `${2 ** 32 + 512} 4096`,
    ]);
  });

  it.each(OUTPUT_FORMATS)('as %s keeps devices apart, and passes on no formula or real disk', async (format) => {
    const names = ['/dev/sdb', 'dev-sdb', '=SUM(1,2)', '@@'];
    const { path } = await converted(
      `fio version 2 iolog\n${names.map((name) => `${name} read 0 512\n`).join('')}`,
      format,
    );
    expect(readFileSync(path, 'utf8')).not.toMatch(/[=@/]/);
    expect((await requestsOf(await openTrace(path))).map((request) => request[1])).toEqual([0, 1, 2, 3]);
  });

  it('leaves an earlier file alone if the input is bad', async () => {
    const folder = scratchFolder();
    const path = saved('earlier', folder);
    await expect(writeTrace(await openTrace(saved(`${SAMPLES.msr}oops\n`)), path, { format: 'msr' })).rejects.toThrow(
      /line 5/,
    );
    expect([readdirSync(folder), readFileSync(path, 'utf8')]).toEqual([['trace'], 'earlier']);
  });
});

describe('hibachi trace', () => {
  it('generates a trace that stats reads from standard input, gzipped', async () => {
    const generated = await hibachi(['trace', 'generate', 'sequential', '--requests', '300', '--size', '1M']);
    const { code, stdout } = await hibachi(['trace', 'stats', '-', '--json'], { input: gzipSync(generated.stdout) });
    expect(code).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject({
      format: 'msr',
      requests: 300,
      reads: 0,
      pageWrites: 300,
      uniquePages: 256,
    });
  });

  it('prints tables and notes, and writes a report', async () => {
    const report = join(scratchFolder(), 'report.html');
    const path = saved(`${SAMPLES.msr}oops\n`);
    const { stdout, stderr } = await hibachi([
      'trace',
      'stats',
      path,
      '--skip-bad-lines',
      '--until',
      '5s',
      '--report',
      report,
    ]);
    expect(stdout).toMatch(/Requests +2 +1 +3\n/);
    expect(stderr).toMatch(/bad lines skipped: 1/);
    expect(readFileSync(report, 'utf8')).toMatch(/<svg/);
  });

  it('exits 1 on a bad trace and 2 on wrong usage', async () => {
    const path = saved('1 0 512 1024 1\n');
    expect(await hibachi(['trace', 'stats', path])).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(/--unit/),
    });
    expect(await hibachi(['trace', 'convert', path, '-o', path])).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/itself/),
    });
  });
});

describeWith(['fio'], 'fio', () => {
  it.each(['fio2', 'fio3'])('replays a %s log', async (format) => {
    const cwd = scratchFolder();
    writeFileSync(join(cwd, 'hibachi-target'), Buffer.alloc(2 ** 20));
    await hibachi(
      ['trace', 'generate', 'zipf', '--requests', '200', '--size', '1M', '--rate', '1e5', '--to', format, '-o', 'in'],
      { cwd },
    );
    const { stdout } = await run('fio', ['--name=a', '--read_iolog=in', '--output-format=json'], { cwd });
    const [job] = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs;
    const kinds = (await requestsOf(await openTrace(join(cwd, 'in')))).map(([kind]) => kind);
    const reads = kinds.filter((kind) => kind === 'read').length;
    expect([job.error, job.read.total_ios, job.write.total_ios]).toEqual([0, reads, 200 - reads]);
  });

  it('writes a log that reads as the job that made it', async () => {
    const cwd = scratchFolder();
    await run('fio', ['--name=a', '--size=12k', '--rw=write', '--fsync=2', '--write_iolog=log'], { cwd });
    const requests = await requestsOf(await openTrace(join(cwd, 'log')));
    expect(requests.map(([kind, , offset]) => `${kind} ${offset}`)).toEqual([
      'write 0',
      'write 4096',
      'flush 0',
      'write 8192',
    ]);
  });
});
