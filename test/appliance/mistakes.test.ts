import {
  copyFileSync,
  existsSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { readStatus } from '../../src/server/operate.js';
import { decodeSuperblock, encodeSuperblock, SUPERBLOCK_BYTES } from '../../src/store/format/superblock.js';
import { sparseFile } from '../support/loop-device.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import {
  bytesOf,
  connect,
  DATA,
  DATA_PAGES_BYTES,
  digest,
  dirtyCache,
  expectData,
  expectRefusal,
  MIB,
  newCache,
  overwrite,
  readFrom,
} from './fixtures.js';

describe('format', () => {
  it('makes a private cache, and never writes to the backing', async () => {
    const folder = scratchFolder();
    const [cache, backing] = [join(folder, 'cache.img'), sparseFile(4 * MIB, folder)];
    overwrite(backing, 0, DATA);
    const before = [digest(readFileSync(backing)), statSync(backing).mtimeMs];
    await succeed(['format', 'cache.img', '--size', '8mb', '--backing', 'disk.img'], { cwd: folder });
    expect([digest(readFileSync(backing)), statSync(backing).mtimeMs]).toEqual(before);
    expect([statSync(cache).size, statSync(cache).mode & 0o777]).toEqual([8 * MIB, 0o600]);
    expect(JSON.parse(await succeed(['status', cache, '--json']))).toMatchObject({
      running: false,
      dirtyBytes: 0,
      volumes: [{ name: 'default', backing, sizeBytes: 4 * MIB, lun: 0 }],
    });
  });

  it('gives up dirty data only for --discard-dirty', async () => {
    const { cache, backing } = await dirtyCache();
    const args = ['format', cache, '--size', '4M', '--backing', backing];
    await expectRefusal([...args, '--force'], [/20 KiB of dirty data/, /hibachi flush/, /--discard-dirty/], {
      untouched: [cache],
    });
    await succeed([...args, '--force', '--discard-dirty']);
    expect(await readStatus(cache)).toMatchObject({ dirtyBytes: 0, cacheBytes: 4 * MIB });
    await expectRefusal(args, [/a cache already/, /--force/], { untouched: [cache] });
  });

  it('takes --force for anything whose first MiB is not blank', async () => {
    const target = sparseFile(4 * MIB);
    overwrite(target, MIB - 1, Buffer.of(1));
    await expectRefusal(['format', target, '--size', '2M'], [/another cache/, /--force/], { untouched: [target] });
    await succeed(['format', target, '--force']);
  });

  it('refuses one file as both, by any name', async () => {
    const file = sparseFile(4 * MIB);
    symlinkSync(file, `${file}.link`);
    await expectRefusal(['format', file, '--backing', `${file}.link`, '--force'], [/is the cache itself/], {
      untouched: [file],
    });
  });

  it('notices the wrong order, with --force too where the backing is a cache', async () => {
    const { cache, backing } = await dirtyCache();
    const untouched = [cache, backing];
    await expectRefusal(['format', backing, '--backing', cache, '--force'], [/wrong order/], { untouched });
    await expectRefusal(['format', backing, '--backing', sparseFile(4 * MIB)], [/wrong order/, /--force/], {
      untouched,
    });
    await expectRefusal(['attach', backing, cache, '--name', 'b'], [/not a hibachi cache/, /cache first/], {
      untouched,
    });
    await expectRefusal(['serve', backing], [/not a hibachi cache/, /cache first/], { untouched });
  });

  it.each([
    ['the backing is missing', () => ['--size', '4M', '--backing', '/nonexistent/array'], /does not exist/],
    ['the name is unusable', (backing) => ['--size', '4M', '--backing', backing, '--name', ''], /name/],
    ['the size is too small', () => ['--size', '4K'], /a cache holds .*--size/],
  ])('makes nothing and destroys nothing when %s', async (_, argsFor, cause) => {
    const { folder, cache, backing } = await dirtyCache();
    const before = digest(readFileSync(cache));
    for (const target of [join(folder, 'new.img'), cache]) {
      const { code, stderr } = await hibachi(['format', target, '--force', '--discard-dirty', ...argsFor(backing)]);
      expect([code > 0, stderr]).toEqual([true, expect.stringMatching(cause)]);
    }
    expect([existsSync(join(folder, 'new.img')), digest(readFileSync(cache))]).toEqual([false, before]);
  });
});

describe('a cache or backing that is in use', () => {
  it('is refused to a second server, a format and another cache, and the first goes on', async () => {
    const twin = await newCache();
    const first = await dirtyCache({ backing: twin.backing });
    const server = await serve(first.cache);
    const holder = new RegExp(`(pid|process) ${server.pid}\\b.*stop that first`, 'i');
    symlinkSync(first.cache, `${first.cache}.link`);
    await expectRefusal(['serve', `${first.cache}.link`], [holder]);
    await expectRefusal(['format', first.cache, '--force', '--discard-dirty'], [holder]);
    await expectRefusal(['format', first.backing, '--force'], [holder]);
    await expectRefusal(['serve', twin.cache], [holder]);
    await expectRefusal(['attach', first.cache, first.backing, '--name', 'again'], [/already/]);
    expectData(await readFrom(await connect(server.uri)));
  });
});

describe('a backing', () => {
  it('that is missing is refused; its dirty data waits, and follows --adopt', async () => {
    const { cache, backing } = await dirtyCache();
    copyFileSync(backing, `${backing}.moved`);
    rmSync(backing);
    await expectRefusal(['serve', cache], [/is missing/, /attach --adopt/]);
    await expectRefusal(['flush', cache], [/is missing/, /16 KiB stay in the cache/]);
    await expectRefusal(['detach', cache, 'default'], [/--discard-dirty/]);
    await succeed(['attach', cache, `${backing}.moved`, '--name', 'default', '--adopt']);
    await succeed(['flush', cache]);
    expectData(bytesOf(`${backing}.moved`));
  });

  it('that was swapped for another of the same size is refused, unwritten', async () => {
    const { cache, backing } = await dirtyCache();
    renameSync(backing, `${backing}.true`);
    renameSync(sparseFile(32 * MIB), backing);
    for (const command of ['serve', 'flush']) {
      await expectRefusal([command, cache], [/not the file that was attached/, /--adopt/], { untouched: [backing] });
    }
    renameSync(`${backing}.true`, backing);
    await succeed(['flush', cache]);
    expectData(bytesOf(backing));
  });

  it('that shrank is refused with both sizes; one that grew is served', async () => {
    const { cache, backing } = await dirtyCache();
    truncateSync(backing, 16 * MIB);
    await expectRefusal(['serve', cache], [/32 MiB|33554432/, /16 MiB|16777216/], { untouched: [backing] });
    truncateSync(backing, 48 * MIB);
    const host = await connect((await serve(cache)).uri);
    expect(host.info.sizeBytes).toBe(48 * MIB);
    expectData(await readFrom(host));
  });

  it.each(['cache', 'backing'])('that changed behind the cache waits for --trust %s', async (side) => {
    const { cache, backing } = await dirtyCache();
    overwrite(backing, 1024, Buffer.from('mounted'));
    await expectRefusal(['serve', cache], [/--trust/], { untouched: [backing] });
    await expectRefusal(['flush', cache], [/--trust/], { untouched: [backing] });
    const server = await serve(cache, ['--trust', side]);
    expect((await server.stop()).code).toBe(0);
    expectData(bytesOf(backing), side === 'cache' ? DATA : Buffer.alloc(DATA.length));
  });

  it('that is gone for good leaves with detach --discard-dirty', async () => {
    const { cache, backing } = await dirtyCache();
    rmSync(backing);
    await succeed(['detach', cache, 'default', '--discard-dirty']);
    expect(await readStatus(cache)).toMatchObject({ dirtyBytes: 0, volumes: [] });
  });
});

describe('a cache', () => {
  it('that was truncated is refused, and not formatted by --force alone', async () => {
    const { cache } = await dirtyCache();
    truncateSync(cache, 6 * MIB);
    await expectRefusal(['serve', cache], [/8 MiB|8388608/, /6 MiB|6291456/], { untouched: [cache] });
    await expectRefusal(['format', cache, '--force'], [/may hold dirty data/, /--discard-dirty/], {
      untouched: [cache],
    });
  });

  it('of a newer format is refused, unchanged', async () => {
    const { cache } = await dirtyCache();
    for (const at of [0, decodeSuperblock(bytesOf(cache, 0, SUPERBLOCK_BYTES)).copyBytes]) {
      overwrite(
        cache,
        at,
        encodeSuperblock({ ...decodeSuperblock(bytesOf(cache, at, SUPERBLOCK_BYTES)), version: 99 }),
      );
    }
    await expectRefusal(['serve', cache], [/(version|format) 99/, /newer|upgrade/i], { untouched: [cache] });
    await expectRefusal(['format', cache, '--force'], [/--discard-dirty/], { untouched: [cache] });
  });

  it('that lost its first superblock is still a cache, and still guarded', async () => {
    const { cache, backing } = await dirtyCache();
    overwrite(cache, 0, Buffer.alloc(4096));
    await expectRefusal(['format', cache, '--force'], [/--discard-dirty/], { untouched: [cache] });
    await succeed(['flush', cache]);
    expectData(bytesOf(backing));
  });

  it('that needs more memory than there is says how much', async () => {
    const { cache } = await dirtyCache();
    const sizes = /needs [\d.]+ TiB of memory, and this (host|cgroup) has [\d.]+ [MGT]iB/;
    await expectRefusal(['serve', cache, '--dram', '15T'], [sizes, /smaller --dram/], { untouched: [cache] });
  });
});

describe('serve', () => {
  it('takes an explicit flag to go beyond loopback unguarded, and asks before it opens the cache', async () => {
    await expectRefusal(['serve', '/nonexistent', '--nbd', '0.0.0.0:0'], [/--insecure/], { code: 2 });
    await expectRefusal(['serve', '/nonexistent', '--iscsi', '0.0.0.0:0'], [/--iscsi-open-access/], { code: 2 });
  });

  it('does not record over its own backing', async () => {
    const { cache, backing } = await dirtyCache();
    await expectRefusal(['serve', cache, '--record', backing], [/cannot record/], { untouched: [backing] });
    expect((await readStatus(cache)).dirtyBytes).toBe(DATA_PAGES_BYTES);
  });
});
