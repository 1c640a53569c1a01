/** Traces that are compressed or in a tar archive, made by the system's own programs. */
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { withRereadableTrace } from '../../replay/trace/read/spool.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';
import { CAPTURES } from './captures.js';
import { pipeOf, read, readPath, REQUESTS, SAMPLES, saved } from './samples.js';

const PROGRAMS = ['gzip', 'xz', 'bzip2', 'zstd'];
const LONG_LINES = 40_000;
const LONG = Array.from({ length: LONG_LINES }, (_, at) => `${at},a,0,Read,${at * 512},512,0\n`).join('');

const packed = (program, input) => execFileSync(program, ['-1c'], { input, maxBuffer: 2 ** 26 });

function tarOf(files, ...flags) {
  const folder = scratchFolder();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return execFileSync('tar', ['-cf', '-', ...flags, ...Object.keys(files)], { cwd: folder, maxBuffer: 2 ** 26 });
}

describeWith([...PROGRAMS, 'tar'], 'packed traces', () => {
  describe.each(PROGRAMS)('%s', (program) => {
    it('is read from a file, a pipe, joined streams and an archive', async () => {
      const bytes = packed(program, SAMPLES.msr);
      const halves = Buffer.concat(
        [SAMPLES.msr.slice(0, 50), SAMPLES.msr.slice(50)].map((half) => packed(program, half)),
      );
      const paths = [saved(bytes), pipeOf([bytes]), saved(halves), saved(packed(program, tarOf({ 'a.csv': bytes })))];
      for (const path of paths) expect((await readPath(path)).requests).toEqual(REQUESTS);
    });

    it('is an error when cut off or damaged, never a shorter trace', async () => {
      const bytes = packed(program, LONG);
      expect((await read(bytes, { limit: 5 })).requests).toHaveLength(5);
      for (const end of [12, bytes.length >> 1, -1]) {
        await expect(read(bytes.subarray(0, end), { skipBadLines: true })).rejects.toThrow(
          `T: the ${program} file ends early`,
        );
      }
      const secondDamaged = Buffer.concat([bytes, Buffer.from(bytes).fill(0x55, 0, 2)]);
      await expect(read(secondDamaged)).rejects.toThrow(`${program} file is damaged`);
      bytes[bytes.length - 3] ^= 1;
      await expect(read(bytes)).rejects.toThrow(`${program} file is damaged`);
    });
  });

  it('names a program that is missing', async () => {
    const { code, stderr } = await hibachi(['trace', 'stats', saved(packed('xz', LONG))], {
      env: { PATH: scratchFolder() },
    });
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^[^\n]*the program xz is not installed[^\n]*\n$/)]);
  });

  describe('a tar archive', () => {
    const SET = {
      'set/README.txt': 'Traces of two servers.\n',
      'set/web_0.csv.gz': gzipSync(SAMPLES.msr),
      'set/long.csv': LONG,
      [`set/${'deep/'.repeat(30)}db.spc`]: SAMPLES.spc,
    };

    it.each(['gnu', 'pax'])('lists its traces and asks which (%s)', async (format) => {
      const bytes = tarOf(SET, `--format=${format}`);
      for (const open of [() => saved(bytes), () => pipeOf([bytes])]) {
        await expect(readPath(open())).rejects.toThrow(
          /holds 3 traces: say which with --member: "set\/web_0.csv.gz", "set\/long.csv", "set\/(deep\/)+db.spc"$/,
        );
        await expect(readPath(open(), { limit: 1 })).rejects.toThrow(/holds 3 traces/);
        await expect(readPath(open(), { member: 'web' })).rejects.toThrow(/no member "web": choose from "set\/web_0/);
        for (const member of ['set/web_0.csv.gz', 'web_0', 'db.spc']) {
          expect((await readPath(open(), { member })).requests).toEqual(REQUESTS);
        }
      }
    });

    it('gives its only trace, and says what it left out', async () => {
      const bytes = tarOf({ README: 'Hello.\n', 'a.csv': SAMPLES.msr, empty: '' });
      const { name, requests, notes } = await readPath(saved(bytes));
      expect([name, requests, notes.join()]).toEqual([
        expect.stringMatching(/trace:a.csv$/),
        REQUESTS,
        expect.stringMatching(/left out: "README", "empty"/),
      ]);
      expect((await readPath(pipeOf([bytes]))).requests).toEqual(REQUESTS);
    });

    it('names what is ambiguous', async () => {
      await expect(read(tarOf({ 'a/x': SAMPLES.msr, 'b/x': SAMPLES.spc }), { member: 'x' })).rejects.toThrow(
        /2 files called "x"/,
      );
      await expect(read(tarOf({ 'in.tar': tarOf({ a: SAMPLES.msr }) }))).rejects.toThrow(/archive within an archive/);
      await expect(read(SAMPLES.msr, { member: 'x' })).rejects.toThrow(/no tar archive/);
      await expect(read(tarOf({ 'a\x1b[2J': SAMPLES.msr, b: SAMPLES.msr }))).rejects.toThrow('"a?[2J", "b"');
    });

    it("merges blktrace's files", async () => {
      const cpu = (...times) =>
        Buffer.concat(
          times.map((timeUs) => CAPTURES.blktrace.write({ isRead: true, disk: 0, offset: 0, size: 512, timeUs })),
        );
      const bytes = packed(
        'xz',
        tarOf({ 'sda.blktrace.1': cpu(1, 3), 'sda.blktrace.0': '', 'sda.blktrace.2': cpu(2, 4) }),
      );
      expect((await read(bytes)).requests.map((request) => request[4])).toEqual([0, 1, 2, 3]);
      await expect(readPath(pipeOf([bytes]))).rejects.toThrow(/save it to a file/);
    });

    it('is an error wherever it is cut off, between files too', async () => {
      const bytes = tarOf({ 'a.csv': SAMPLES.msr.repeat(4), 'b.csv': SAMPLES.spc }, '-b1');
      expect((await read(bytes, { member: 'a' })).requests).toHaveLength(16);
      for (let end = 512; end < bytes.length; end += 256) {
        for (const path of [saved(bytes.subarray(0, end)), pipeOf([bytes.subarray(0, end)])]) {
          await expect(readPath(path, { member: 'a', skipBadLines: true })).rejects.toThrow(/tar archive ends early/);
        }
      }
      await expect(read(gzipSync(tarOf(SET)).subarray(0, -4), { member: 'web_0' })).rejects.toThrow(
        /gzip file ends early/,
      );
      await expect(read(tarOf({ a: packed('xz', LONG).subarray(0, -9) }))).rejects.toThrow(/xz file ends early/);
      await expect(read(bytes.fill(0x55, 1536, 1540), { member: 'a' })).rejects.toThrow(/tar archive is damaged/);
    });

    it('is read by a command without a file being written', async () => {
      const path = saved(packed('zstd', tarOf(SET)));
      const temporary = scratchFolder();
      const options = { cwd: temporary, env: { ...process.env, TMPDIR: temporary } };
      const { stdout } = await hibachi(['trace', 'stats', path, '--member', 'long', '--json'], options);
      expect([JSON.parse(stdout).reads, readdirSync(temporary), readdirSync(dirname(path))]).toEqual([
        LONG_LINES,
        [],
        ['trace'],
      ]);
    });

    it('on a pipe is kept compressed for a second pass', async () => {
      await withRereadableTrace(pipeOf([packed('bzip2', tarOf(SET))]), { member: 'long' }, async (path, options) => {
        expect(statSync(path).size).toBeLessThan(LONG.length / 2);
        expect(readFileSync(path).toString('hex', 0, 2)).toBe('1f8b');
        expect((await readPath(path, options)).requests).toHaveLength(LONG_LINES);
      });
    });
  });
});
