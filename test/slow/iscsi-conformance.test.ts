import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { run } from '../support/run.js';
import { makeCache, serve } from '../support/serve.js';
import { describeWith } from '../support/tools.js';

const PORTAL = ['--iscsi', '127.0.0.1:0'];

/**
 * This test asks for the status of block 9 and expects an answer that starts at block 16, wherever a physical block
 * has 8 logical ones. SBC has the answer start at the block that was asked for, and QEMU fails any other.
 */
const FAULTY_TEST = {
  name: 'GetLBAStatus.UnmapSingle',
  failure: expect.stringMatching(/LBA:9 [^]*lba offset in first/),
};

/** The first column of the manual's table: `Suite` for all of its tests, or `Suite.Test`. */
function documentedSkips() {
  const manual = readFileSync(join(import.meta.dirname, '..', '..', 'docs', 'iscsi.md'), 'utf8');
  const table = /^\| Skipped .*\n((?:\|.*\n)+)/m.exec(manual)[1];
  return table.split('\n').flatMap((row) => row.split('|')[1]?.match(/(?<=`)[\w.]+(?=`)/g) ?? []);
}

/** The tool counts a skipped test as passed, so each test's own lines are read. */
async function conformance(tests, uris) {
  const { stdout, stderr } = await run('iscsi-test-cu', ['--dataloss', '--Verbose-scsi', `--test=${tests}`, ...uris]);
  const results = stdout
    .split(/^Suite: /m)
    .slice(1)
    .flatMap((text) => {
      const [suite, ...parts] = text.split('\nRun Summary')[0].split(/^ {2}Test: /m);
      return parts.map((part) => ({
        name: `${suite.split('\n')[0]}.${part.split(' ')[0]}`,
        skipped: part.includes('[SKIPPED]'),
        failure: /(^|\.\.\.)FAILED$/m.test(part) ? part.slice(-2000) : undefined,
      }));
    });
  const failures = results.filter(({ failure }) => failure);
  expect(failures).toMatchObject(failures.length > 0 ? [FAULTY_TEST] : []);
  const [ran, failed] = /tests +\d+ +(\d+) +\d+ +(\d+)/.exec(stdout)?.slice(1).map(Number) ?? [];
  expect({ ran, failed }, stderr).toEqual({ ran: results.length, failed: failures.length });
  return results;
}

describeWith(['iscsi-test-cu'], "libiscsi's conformance suite", () => {
  it('fails only its own faulty test over two paths, and skips just what the manual lists', async () => {
    const { cache } = await makeCache({ size: '64M', backingSize: '256M' });
    const server = await serve(cache, [...PORTAL, ...PORTAL]);
    const results = await conformance('ALL', server.uris);
    expect(results.length).toBeGreaterThanOrEqual(230);

    const listed = documentedSkips();
    const entryOf = ({ name }) => listed.find((entry) => name === entry || name.startsWith(`${entry}.`));
    const names = (chosen) => results.filter(chosen).map(({ name }) => name);
    expect(names(({ skipped }) => skipped)).toEqual(names(entryOf));
    expect(new Set(results.map(entryOf).filter(Boolean))).toEqual(new Set(listed));

    const { code, stderr } = await server.stop();
    expect([code, stderr]).toEqual([0, expect.not.stringContaining('unexpected')]);
  });

  it('finds a read-only volume write-protected', async () => {
    const { cache } = await makeCache({ args: ['--read-only'] });
    const { uri } = await serve(cache, PORTAL);
    const { code, stdout } = await run('iscsi-test-cu', ['--dataloss', '--Verbose-scsi', '--test=SCSI.ReadOnly', uri]);
    expect([code, stdout]).toEqual([0, expect.stringMatching(/\[OK\] WRITE16 returned .*WRITE_PROTECTED/)]);
  });
});
