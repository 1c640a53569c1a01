import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  existsSync,
  readFileSync,
  renameSync,
  rmSync,
  statfsSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { allocateAligned } from '../../src/linux/aligned.js';
import { Random } from '../../src/base/random.js';
import { InUseError, openCacheDevice } from '../../src/store/drivers/open-device.js';
import { LOOP_NEEDS, loopDevice, mountedExt4, sparseFile, system } from '../support/loop-device.js';
import { scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const MIB = 2 ** 20;
/** /tmp may be in memory. */
const diskFolder = () => scratchFolder('/var/tmp');

async function open(path, options) {
  const driver = await openCacheDevice(path, options);
  onTestFinished(() => driver.close());
  return driver;
}

/** Rounds of writes that do not overlap but do share sectors, checked by reads and again after reopening. */
async function exercise(path, options) {
  const driver = await open(path, options);
  const random = new Random(7);
  const model = Buffer.alloc(MIB);
  const aligned = allocateAligned(65_536);
  for (let round = 0; round < 12; round++) {
    const writes = [];
    for (let at = random.below(64) * 8; ;) {
      const data = Buffer.alloc(random.pick([8, 64, 64, 512, 4096, 4096, 20_008]) + 1, 1 + random.below(255)).subarray(
        1,
      );
      if (data.length === 4096) at = Math.ceil(at / 4096) * 4096;
      if (at + data.length > MIB) break;
      model.set(data, at);
      writes.push(driver.write(at, data));
      data.fill(0);
      at += data.length + (random.chance(0.5) ? 0 : random.below(2000) * 8);
    }
    await Promise.all([...writes, driver.commit()]);
    const reads = [aligned, Buffer.alloc(72), Buffer.alloc(4097).subarray(1)].map(async (into) => {
      const at = random.below(200) * 4096 + (into.length === 72 ? 504 : 0);
      await driver.read(at, into);
      expect(into.equals(model.subarray(at, at + into.length))).toBe(true);
    });
    await Promise.all(reads);
  }
  await expect(driver.read(MIB - 8, Buffer.alloc(16))).rejects.toMatchObject({ code: 'EINVAL' });
  await expect(driver.write(MIB, Buffer.alloc(8))).rejects.toMatchObject({ code: 'EINVAL' });
  await driver.close();
  await expect(driver.read(0, aligned)).rejects.toMatchObject({ code: 'ESHUTDOWN' });
  await expect(driver.commit()).rejects.toMatchObject({ code: 'ESHUTDOWN' });

  const reader = await open(path, { readOnly: true });
  const all = Buffer.alloc(MIB);
  await reader.read(0, all);
  expect(all.equals(model)).toBe(true);
  await expect(reader.write(0, Buffer.alloc(8))).rejects.toMatchObject({ code: 'EPERM' });
  return driver.info;
}

describe('a cache file', () => {
  it.each([
    { driver: 'mapped' },
    { driver: 'direct', ioUring: false },
    { driver: 'direct', completion: 'interrupt' },
    { driver: 'direct', completion: 'poll' },
    { driver: 'direct', completion: 'hybrid' },
  ])('keeps what is written with %j', async (options) => {
    const info = await exercise(join(diskFolder(), 'cache'), { createBytes: MIB, ...options });
    expect(info).toMatchObject({ driver: options.driver, durable: true, sizeBytes: MIB });
    if (options.ioUring === false) expect(info.persistence).toBe('O_DIRECT and threads');
  });

  it('is not durable in memory', async () => {
    expect((await exercise(join(scratchFolder('/dev/shm'), 'cache'), { createBytes: MIB })).durable).toBe(false);
  });

  it('is made private and allocated, and resized only on request', async () => {
    const path = join(diskFolder(), 'cache');
    await (await open(path, { createBytes: 2 * MIB + 100 })).close();
    expect(statSync(path).mode & 0o777).toBe(0o600);
    expect(statSync(path).blocks * 512).toBeGreaterThanOrEqual(2 * MIB);
    await (await open(path, { createBytes: 4 * MIB })).close();
    expect(statSync(path).size).toBe(2 * MIB);
    expect((await open(path, { resizeBytes: MIB })).info.sizeBytes).toBe(MIB);
    expect(statSync(path).size).toBe(MIB);
  });

  it('reaches past 4 GiB, and a sparse file stays sparse until it is committed', async () => {
    const path = sparseFile(5 * 2 ** 30, diskFolder());
    const driver = await open(path);
    await driver.write(2 ** 32 - 8, Buffer.alloc(16, 7));
    const [high, low] = [Buffer.alloc(8), Buffer.alloc(8)];
    await Promise.all([driver.read(2 ** 32, high), driver.read(0, low)]);
    expect([high[0], low[0]]).toEqual([7, 0]);
    expect(statSync(path).blocks * 512).toBeLessThan(8 * MIB);
  });

  it.each(['mapped', 'direct'])('gives EIO when it is cut short under the %s driver', async (name) => {
    const path = join(diskFolder(), 'cache');
    const driver = await open(path, { createBytes: MIB, driver: name });
    truncateSync(path, 4096);
    await expect(driver.read(8192, Buffer.alloc(4096))).rejects.toMatchObject({ code: 'EIO' });
    await expect(driver.write(8192, Buffer.alloc(64))).rejects.toMatchObject({ code: 'EIO' });
    // The two share a call in the direct driver. Only the one past the end fails.
    const reads = await Promise.allSettled([0, 4096].map(async (at) => driver.read(at, Buffer.alloc(4096))));
    expect(reads.map((read) => read.status)).toEqual(['fulfilled', 'rejected']);
  });

  it.each(['mapped', 'direct'])('commits nothing once it was cut short under the %s driver', async (name) => {
    const path = join(diskFolder(), 'cache');
    const driver = await open(path, { createBytes: MIB, driver: name });
    await driver.commit();
    truncateSync(path, 0);
    // This write succeeds, and makes the file longer again.
    await driver.write(8192, Buffer.alloc(4096, 1));
    await expect(driver.commit()).rejects.toThrow(/was cut short from 1048576 to 12288 bytes/);
    truncateSync(path, MIB);
    await expect(driver.commit()).rejects.toMatchObject({ code: 'EIO' });
  });

  it.each([
    ['mapped', '/var/tmp'],
    ['direct', '/var/tmp'],
    ['mapped', '/dev/shm'],
  ])('fails every commit once it is deleted, but can be read, under the %s driver in %s', async (name, parent) => {
    const path = join(scratchFolder(parent), 'cache');
    const driver = await open(path, { createBytes: MIB, driver: name });
    await driver.write(0, Buffer.alloc(4096, 1));
    renameSync(path, `${path}.new`);
    await driver.commit();
    rmSync(`${path}.new`);
    for (let count = 0; count < 2; count++) await expect(driver.commit()).rejects.toThrow('was deleted');
    const page = Buffer.alloc(4096);
    await driver.read(0, page);
    expect(page[4095]).toBe(1);
  });

  it('names what is wrong with a path', async () => {
    const folder = diskFolder();
    await expect(open(join(folder, 'none'))).rejects.toThrow(/does not exist.*hibachi format/);
    await expect(open(folder)).rejects.toThrow('is a folder');
    await expect(open(sparseFile(100, folder))).rejects.toThrow('too small');
    await expect(open(join(folder, 'a', 'b'), { createBytes: MIB })).rejects.toThrow('cannot create');
    system('mkfifo', join(folder, 'pipe'));
    await expect(open(join(folder, 'pipe'), { readOnly: true })).rejects.toThrow('not storage');
  });

  it('has one writer or many readers, under any name', async () => {
    const path = sparseFile(MIB, diskFolder());
    symlinkSync(path, `${path}.link`);
    await open(path, { readOnly: true });
    await open(path, { readOnly: true });
    await expect(open(`${path}.link`)).rejects.toThrow('already open');
  });

  it.each(['mapped', 'direct'])(
    'names the process that has it, and keeps its %s writes after kill -9',
    async (driver) => {
      const path = sparseFile(MIB, diskFolder());
      const module = join(import.meta.dirname, '../../dist/src/store/drivers/open-device.js');
      const script = `const [module, path, driver] = process.argv.slice(1);
      const cache = await (await import(module)).openCacheDevice(path, { driver });
      await cache.write(4160, Buffer.alloc(64, 9));
      console.log('written');
      process.stdin.resume();`;
      const child = spawn(process.execPath, ['--input-type=module', '-e', script, module, path, driver]);
      onTestFinished(() => child.kill('SIGKILL'));
      await once(child.stdout, 'data');
      const error = await open(path).catch((failure) => failure);
      expect(error).toBeInstanceOf(InUseError);
      expect(error.message).toContain(`in use by process ${child.pid}`);
      child.kill('SIGKILL');
      await once(child, 'exit');
      const into = Buffer.alloc(8);
      await (await open(path)).read(4160, into);
      expect(into[0]).toBe(9);
    },
  );
});

describeWith(LOOP_NEEDS, 'a cache on a block device', () => {
  it.each([512, 4096])('gets the direct driver, on %i-byte sectors', async (sectorBytes) => {
    const { path } = loopDevice(sparseFile(MIB, diskFolder()), '--sector-size', sectorBytes);
    expect(await exercise(path)).toMatchObject({ driver: 'direct', durable: true });
  });

  it('is not durable over memory, and cannot be made larger than it is', async () => {
    const { path } = loopDevice(sparseFile(MIB, scratchFolder('/dev/shm')));
    await expect(open(path, { resizeBytes: 2 * MIB })).rejects.toThrow('holds 1 MiB, not 2 MiB');
    expect((await open(path)).info.durable).toBe(false);
  });

  it('leaves nothing behind where it does not fit', async () => {
    const path = join(mountedExt4(16 * MIB).folder, 'cache');
    await expect(open(path, { createBytes: 64 * MIB })).rejects.toThrow(/cannot reserve 64 MiB.*no space/);
    expect(existsSync(path)).toBe(false);
  });

  it('writes about a page to commit a page, even after a bulk write to the file', async () => {
    const { folder, device } = mountedExt4(64 * MIB);
    const path = join(folder, 'cache');
    writeFileSync(path, Buffer.alloc(32 * MIB, 1));
    const driver = await open(path);
    await driver.read(0, Buffer.alloc(8 * MIB));
    await driver.commit();
    const writtenBytes = () =>
      512 *
      readFileSync(`/sys/block/${basename(device)}/stat`, 'utf8')
        .trim()
        .split(/\s+/)[6];
    const before = writtenBytes();
    for (let at = 0; at < 32 * MIB; at += 2 * MIB) {
      await driver.write(at + 64, Buffer.alloc(64, 2));
      await driver.commit();
    }
    expect((writtenBytes() - before) / 16).toBeGreaterThanOrEqual(4096);
    expect((writtenBytes() - before) / 16).toBeLessThan(32_768);
  });

  it('fails every commit after one has failed', async () => {
    const { folder } = mountedExt4(16 * MIB);
    const driver = await open(loopDevice(sparseFile(MIB, folder)).path, { driver: 'mapped' });
    system('fallocate', '--length', statfsSync(folder).bavail * 4096 - 65_536, join(folder, 'filler'));
    await driver.write(0, Buffer.alloc(MIB, 1));
    await expect(driver.commit()).rejects.toThrow('cannot flush');
    rmSync(join(folder, 'filler'));
    await driver.write(0, Buffer.alloc(64, 2));
    await expect(driver.commit()).rejects.toThrow('cannot flush');
  });
});
