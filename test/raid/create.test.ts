import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { mdadmArguments } from '../../raid/create.js';
import { GEOMETRY } from '../../raid/geometry-text.js';
import { runTool } from '../../raid/tool.js';
import { UsageError } from '../../src/base/errors.js';
import { PAPER_GEOMETRY } from '../../src/block/geometry.js';
import { hibachi, scratchFolder } from '../support/run.js';

describe('the mdadm command', () => {
  const request = { array: '/dev/md0', members: ['/dev/a', '/dev/b', '/dev/c'] };

  it('asks for a partial parity log in place of a bitmap', () => {
    expect(mdadmArguments({ ...request, ppl: true, chunkBytes: 65536, spares: ['/dev/d'] }).join(' ')).toBe(
      '--create /dev/md0 --run --metadata=1.2 --level=5 --chunk=64 --raid-devices=3 --spare-devices=1 ' +
        '--consistency-policy=ppl /dev/a /dev/b /dev/c /dev/d',
    );
  });

  it.each([
    [{}, '--consistency-policy=ppl'],
    [{ journal: '/dev/j' }, '--write-journal=/dev/j'],
    [{ openWriteHole: true }, '--bitmap=internal'],
  ])('for %j settles the write hole with %s', (change, argument) => {
    const settled = mdadmArguments({ ...request, ...change }, 4096).filter((word) => /ppl|journal|bitmap/.test(word));
    expect(settled).toEqual([argument]);
  });

  it.each([
    [{ level: 6, members: [...'abcd'] }, 4096],
    [{ members: Array.from({ length: 65 }, (_, at) => `/dev/${at}`) }, 4096],
    [{}, 65536],
  ])('leaves no write hole unasked where md has no partial parity log, case %#', (change, pageBytes) => {
    expect(() => mdadmArguments({ ...request, ...change }, pageBytes)).toThrow(/--journal DEVICE.*--open-write-hole/);
  });

  it('keeps a member from being read as an option or a keyword', () => {
    const members = ['missing', '--force', 'a b'];
    expect(mdadmArguments({ ...request, members }).slice(-3)).toEqual(members.map((name) => resolve(name)));
  });

  it.each([
    [{ array: '/dev/sdb' }, /no name for an array/],
    [{ members: ['/dev/a', '/dev/b'] }, /takes 3 to 256 members, not 2/],
    [{ level: 6, ppl: true, members: ['a', 'b', 'c', 'd'] }, /only for RAID5/],
    [{ ppl: true, openWriteHole: true }, /only one of/],
  ])('is refused for %j', (change, message) => {
    expect(() => mdadmArguments({ ...request, ...change })).toThrow(message);
  });

  it('is not run on what is no disk', async () => {
    const folder = scratchFolder();
    const files = ['a', 'b', 'c'].map((name) => join(folder, name));
    for (const file of files) writeFileSync(file, 'kept');
    const { code, stderr } = await hibachi(['raid', 'create', '/dev/md/unmade', ...files, '--dry-run']);
    expect([code, stderr]).toEqual([1, expect.stringContaining(`${files[0]} is not a block device`)]);
  });
});

it('gives the install command for a missing program', async ({ onTestFinished }) => {
  vi.stubEnv('PATH', scratchFolder());
  onTestFinished(() => vi.unstubAllEnvs());
  await expect(runTool('fio', ['--version'])).rejects.toThrow('apt-get install fio');
});

describe('a geometry in words', () => {
  it.each([
    ['raid5:6:512K', PAPER_GEOMETRY],
    [' RAID-6:8:64kib:1M', { level: 6, dataDisks: 6, chunkBytes: 65536, offsetBytes: 2 ** 20 }],
    ['10:4:1m', { level: 10, dataDisks: 2, chunkBytes: 2 ** 20, offsetBytes: 0 }],
  ])('reads %j', (text, geometry) => expect(GEOMETRY.parse(text)).toEqual(geometry));

  it.each(['', 'raid1:2:64K', 'raid5:2:64K', 'raid10:5:64K', 'raid5:6:512', 'raid5:6:96K', 'raid5:6:64K:512'])(
    'refuses %j',
    (text) => expect(() => GEOMETRY.parse(text)).toThrow(UsageError),
  );
});
