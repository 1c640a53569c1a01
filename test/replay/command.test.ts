import { closeSync, openSync, readFileSync, truncateSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { HIBACHI, hibachi, run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const TRACE = '0,a,0,Read,8192,8192,0\n10,a,0,Write,12288,4096,0\n20,a,0,Read,8192,65536,0\n';
const REPLAY = ['replay', 'trace', '--target', 'target'];

function setUp(sizeBytes = 2 ** 20) {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'trace'), TRACE);
  writeFileSync(join(cwd, 'target'), '');
  truncateSync(join(cwd, 'target'), sizeBytes);
  return cwd;
}

function corrupt(cwd) {
  const fd = openSync(join(cwd, 'target'), 'r+');
  writeSync(fd, Buffer.alloc(4096, 7), 0, 4096, 32_768);
  closeSync(fd);
}

it('writes nothing without --destroy-data, on the trace itself, or with no server to drain', async () => {
  const cwd = setUp();
  const refusal = (code, pattern) => ({ code, stdout: '', stderr: expect.stringMatching(pattern) });
  expect(await hibachi(REPLAY, { cwd })).toEqual(refusal(2, /--destroy-data/));
  expect(await hibachi(['replay', 'trace', '--target', './trace', '--destroy-data'], { cwd })).toEqual(
    refusal(2, /itself/),
  );
  expect(await hibachi([...REPLAY, '--destroy-data', '--drain', 'trace'], { cwd })).toEqual(refusal(1, /no server/));
  expect(readFileSync(join(cwd, 'target')).some(Boolean)).toBe(false);
});

it('folds standard input onto a small file, and says so', async () => {
  const args = [
    'replay',
    '-',
    '--target',
    'target',
    '--destroy-data',
    '--fold',
    '--verify',
    '--prefill',
    '--speed',
    '2',
  ];
  const { code, stdout, stderr } = await hibachi(args, { cwd: setUp(65_536), input: TRACE });
  expect(code).toBe(0);
  expect(stderr).toMatch(/standard input: folded from 72 KiB/);
  expect(stdout).toMatch(/Replayed 3 requests.*p99.*Started late by.*Verified 139264 bytes/s);
});

describeWith(['nbdkit'], 'through an NBD server', () => {
  it('verifies a prefilled backing, and fails on a corrupted one', async () => {
    const cwd = setUp();
    const script = '"$NODE" "$HIBACHI" replay trace --target "$uri" --verify --depth 4 --destroy-data --json';
    const env = { ...process.env, NODE: process.execPath, HIBACHI };
    const served = () => run('nbdkit', ['-U', '-', 'file', 'target', '--run', script], { cwd, env });
    expect((await hibachi([...REPLAY, '--prefill-only', '--destroy-data'], { cwd })).stdout).toMatch(
      /Prefilled 64 KiB/,
    );
    expect(JSON.parse((await served()).stdout).verification).toMatchObject({
      checkedReadBytes: 73_728,
      uncheckedReadBytes: 0,
    });
    corrupt(cwd);
    expect(await served()).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/verification failed at offset 32768/),
    });
  });
});
