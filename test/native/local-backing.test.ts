import { copyFileSync, linkSync, mkdirSync, readFileSync, renameSync, rmSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { THREADS } from '../../src/backing/local-backing.js';
import { InUseError, openBacking, reopenBacking } from '../../src/backing/open.js';
import { probeContents } from '../../src/backing/probe.js';
import { allocateAligned } from '../../src/linux/aligned.js';
import { BackingGoneError } from '../../src/block/backing.js';
import { Cancellation } from '../../src/base/cancellation.js';
import { Random } from '../../src/base/random.js';
import { openCacheDevice } from '../../src/store/drivers/open-device.js';
import { LOOP_NEEDS, loopDevice, mountedExt4, sparseFile, system } from '../support/loop-device.js';
import { scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const MIB = 2 ** 20;

async function closing(opening) {
  const device = await opening;
  onTestFinished(() => device.close());
  return device;
}
const open = (location, options) => closing(openBacking(location, options));
const reopen = (identity) => closing(reopenBacking(identity));

async function identityOf(location, options) {
  const backing = await open(location, options);
  await backing.close();
  return backing.identity;
}

/** Rounds of neighbouring changes, all in flight together, against a plain buffer. */
async function exercise(path, sectorBytes) {
  const backing = await open(path);
  const { sizeBytes } = backing.info;
  expect(backing.info.sectorBytes).toBe(sectorBytes);
  const random = new Random(3);
  const model = Buffer.alloc(sizeBytes);
  for (let round = 0; round < 4; round++) {
    const changes = [];
    for (let at = 0, length; at < sizeBytes; at += length) {
      length = Math.min(sizeBytes - at, sectorBytes * random.pick([1, 1, 3, 8, 40]));
      const data = random.chance(0.5) ? allocateAligned(length) : Buffer.alloc(length + 1).subarray(1);
      const options = { fua: random.chance(0.05), keepAllocated: random.chance(0.5) };
      if (random.chance(0.2)) continue;
      if (random.chance(0.2)) changes.push(backing.writeZeroes(at, length, options));
      else changes.push(backing.write(at, data.fill(1 + random.below(255)), options));
      model.set(data, at);
    }
    await Promise.all(changes);
    const all = Buffer.alloc(sizeBytes, 0xee);
    const reads = [];
    for (let at = 0; at < sizeBytes; at += 5 * sectorBytes)
      reads.push(backing.read(at, all.subarray(at, at + 5 * sectorBytes)));
    await Promise.all(reads);
    expect(all.equals(model)).toBe(true);
  }
  await backing.flush();
  expect(readFileSync(path).equals(model)).toBe(true);
  await backing.trim(0, sizeBytes);
  await expect(backing.read(sizeBytes, Buffer.alloc(sectorBytes))).rejects.toMatchObject({ code: 'EINVAL' });
  await backing.close();
  await expect(backing.write(0, Buffer.alloc(sectorBytes))).rejects.toMatchObject({ code: 'ESHUTDOWN' });
}

const LOSSES = [
  ['deleted', (path) => rmSync(path)],
  ['replaced by a copy', (path) => (copyFileSync(path, `${path}.t`), renameSync(`${path}.t`, path))],
  ['moved aside for another', (path) => (renameSync(path, `${path}.t`), copyFileSync(`${path}.t`, path))],
];

async function expectGone(backing) {
  await expect(backing.flush()).rejects.toBeInstanceOf(BackingGoneError);
  await expect(backing.write(0, Buffer.alloc(512), { fua: true })).rejects.toBeInstanceOf(BackingGoneError);
  await expect(backing.refresh()).rejects.toBeInstanceOf(BackingGoneError);
}

describe('a backing file', () => {
  it.each(LOSSES)('is gone once it is %s', async (_, lose) => {
    const path = sparseFile(MIB);
    const backing = await open(path);
    await backing.flush();
    lose(path);
    await expectGone(backing);
  });

  it('may be renamed', async () => {
    const path = sparseFile(MIB);
    const backing = await open(path);
    renameSync(path, `${path}.new`);
    await backing.write(0, Buffer.alloc(512, 1), { fua: true });
    await backing.refresh();
    expect(readFileSync(`${path}.new`)[0]).toBe(1);
  });

  it('is volatile on tmpfs only', async () => {
    const infoIn = async (parent) => (await open(sparseFile(MIB, scratchFolder(parent)))).info;
    expect(await infoIn('/dev/shm')).toMatchObject({ volatile: true, solidState: true });
    expect(await infoIn('/var/tmp')).toMatchObject({ volatile: false });
  });

  it.each(['/var/tmp', '/dev/shm'])('keeps what is written in %s', (parent) =>
    exercise(sparseFile(MIB + 512, scratchFolder(parent)), 512),
  );

  it('keeps offsets past 2^32 pages apart', async () => {
    const backing = await open(sparseFile(30 * 2 ** 40, scratchFolder('/dev/shm')));
    await backing.write(2 ** 44, Buffer.alloc(512, 5));
    const [low, high] = [Buffer.alloc(512), Buffer.alloc(512)];
    await Promise.all([backing.read(0, low), backing.read(2 ** 44, high)]);
    expect([low[0], high[0]]).toEqual([0, 5]);
  });

  it('tells holes from data, and frees what is trimmed', async () => {
    const path = sparseFile(8 * MIB);
    const backing = await open(path);
    await backing.write(2 * MIB, Buffer.alloc(2 * MIB, 1));
    const hole = (lengthBytes) => ({ lengthBytes, hole: true, zero: true });
    const data = { lengthBytes: 2 * MIB, hole: false, zero: false };
    expect(await backing.extents(MIB, 6 * MIB)).toEqual([hole(MIB), data, hole(3 * MIB)]);
    await backing.trim(0, 8 * MIB);
    expect(statSync(path).blocks).toBe(0);
    await backing.writeZeroes(0, MIB, { keepAllocated: true });
    expect(statSync(path).blocks * 512).toBeGreaterThanOrEqual(MIB);
  });

  it('follows growth, and gives EIO for what was cut off', async () => {
    const path = sparseFile(MIB);
    const backing = await open(path);
    truncateSync(path, 2 * MIB + 100);
    await backing.refresh();
    expect(backing.info.sizeBytes).toBe(2 * MIB);
    truncateSync(path, MIB);
    await expect(backing.read(MIB - 4096, Buffer.alloc(8192))).rejects.toThrow('has shrunk');
  });

  it('refuses changes when read-only, and drops a cancelled request', async () => {
    const path = sparseFile(MIB);
    const reader = await open(path, { readOnly: true });
    await expect(reader.writeZeroes(0, 512)).rejects.toMatchObject({ code: 'EPERM' });
    await reader.close();
    const cancellation = new Cancellation();
    const write = (await open(path)).write(0, Buffer.alloc(4096, 1), { cancellation });
    cancellation.cancel();
    await expect(write).rejects.toMatchObject({ code: 'ECANCELED' });
    expect(readFileSync(path)[0]).toBe(0);
  });

  it('is refused when it is missing, copied or made anew', async () => {
    const path = sparseFile(MIB);
    const identity = await identityOf(path);
    renameSync(path, `${path}.away`);
    await expect(reopen(identity)).rejects.toThrow(/is missing.*--adopt/);
    copyFileSync(`${path}.away`, path);
    await expect(reopen(identity)).rejects.toThrow(/not the file that was attached.*--adopt/);
    renameSync(`${path}.away`, path);
    await (await reopen(identity)).close();
    rmSync(path);
    // File times move in ticks of up to 10 ms.
    await new Promise((resolve) => setTimeout(resolve, 20));
    sparseFile(MIB, join(path, '..'));
    await expect(reopen(identity)).rejects.toThrow('not the file');
  });

  it('is refused when it is the cache under another name', async () => {
    const path = sparseFile(MIB);
    linkSync(path, `${path}.link`);
    await closing(openCacheDevice(path));
    await expect(open(`${path}.link`)).rejects.toThrow('already open as the cache or as another volume');
  });

  it('is refused when it is empty, ragged or a folder', async () => {
    await expect(open(sparseFile(0))).rejects.toThrow('is empty');
    await expect(open(sparseFile(1000))).rejects.toThrow('ends inside a sector');
    await expect(open(scratchFolder())).rejects.toThrow('is a folder');
    await expect(open(sparseFile(MIB), { id: 'a\nb' })).rejects.toThrow('--id');
  });
});

describeWith([...LOOP_NEEDS, 'fsfreeze'], 'a backing device', () => {
  it.each([512, 4096])('keeps what is written on %i-byte sectors', (sectorBytes) =>
    exercise(loopDevice(sparseFile(MIB), '--sector-size', sectorBytes).path, sectorBytes),
  );

  it.each([MIB, MIB + 512])('exports 512-byte sectors from a file of %i bytes on 4096-byte ones', (sizeBytes) =>
    exercise(sparseFile(sizeBytes, mountedExt4(16 * MIB, 4096).folder), 512),
  );

  it('is found under a new name, and another device at the old one is refused', async () => {
    const file = sparseFile(MIB);
    const first = loopDevice(file);
    const identity = await identityOf(first.path);
    const stranger = loopDevice(sparseFile(MIB));
    const second = loopDevice(file);
    first.detach();
    // As if the stranger had taken its name.
    const moved = { ...identity, location: stranger.path };
    const found = await vi.waitFor(async () => {
      const now = (await reopen(moved).then((backing) => backing.close().then(() => backing))).identity;
      expect(now.location).toBe(second.path);
      return now;
    });
    expect(found.id).toBe(identity.id);
    second.detach();
    await vi.waitFor(() => expect(reopen(moved)).rejects.toThrow(/is missing.*now another device/));
  });

  it('cannot be opened under two names', async () => {
    const file = sparseFile(MIB);
    const [first, second] = [loopDevice(file), loopDevice(file)];
    await open(first.path);
    const errors = await Promise.all([first.path, second.path, file].map((name) => open(name).catch((error) => error)));
    expect(errors.map((error) => error instanceof InUseError && error.pid)).toEqual(Array(3).fill(process.pid));
  });

  it('is refused while it is mounted, and so is its file', async () => {
    const { folder, device, file } = mountedExt4(16 * MIB);
    for (const name of [device, file]) await expect(open(name)).rejects.toThrow(`${device} is mounted on ${folder}`);
  });

  it('must be writable, and not over a deleted file', async () => {
    const file = sparseFile(MIB);
    await expect(open(loopDevice(file, '--read-only').path)).rejects.toThrow('read-only');
    const { path } = loopDevice(file);
    const identity = await identityOf(path, { id: 'shelf 1' });
    expect((await reopen(identity).then((backing) => backing.close().then(() => backing))).identity.id).toBe(
      'given:shelf 1',
    );
    rmSync(file);
    await expect(reopen(identity)).rejects.toThrow('(deleted), so what is written to it is lost');
  });

  it.each(LOSSES)('is gone once the file behind it is %s', async (_, lose) => {
    const file = sparseFile(MIB);
    const backing = await open(loopDevice(file).path);
    await backing.flush();
    lose(file);
    await expectGone(backing);
  });

  it('is volatile over a file on tmpfs', async () => {
    expect((await open(loopDevice(sparseFile(MIB, scratchFolder('/dev/shm'))).path)).info.volatile).toBe(true);
  });

  it('is refused beside its twin on a cloned file system', async () => {
    const { folder, file } = mountedExt4(16 * MIB);
    const original = loopDevice(sparseFile(MIB, folder));
    const identity = await identityOf(original.path);
    system('fsfreeze', '--freeze', folder);
    copyFileSync(file, `${file}.clone`);
    system('fsfreeze', '--unfreeze', folder);
    mkdirSync(`${folder}.clone`);
    system('mount', loopDevice(`${file}.clone`).path, `${folder}.clone`);
    onTestFinished(() => system('umount', '--lazy', `${folder}.clone`));
    const clone = loopDevice(join(`${folder}.clone`, 'disk.img'));
    // As if their numbers had swapped.
    await expect(reopen({ ...identity, location: clone.path })).rejects.toThrow('have the same identity');
  });

  it('follows growth', async () => {
    const file = sparseFile(MIB);
    const { path } = loopDevice(file);
    const backing = await open(path);
    truncateSync(file, 2 * MIB);
    system('losetup', '--set-capacity', path);
    await backing.refresh();
    expect(backing.info.sizeBytes).toBe(2 * MIB);
  });

  it('reports a full disk as ENOSPC', async () => {
    const backing = await open(sparseFile(64 * MIB, mountedExt4(16 * MIB).folder));
    await expect(backing.write(0, Buffer.alloc(20 * MIB))).rejects.toMatchObject({ code: 'ENOSPC' });
  });

  it('holds up nothing else while it hangs, closes, and stays locked until the calls end', async () => {
    const { folder } = mountedExt4(16 * MIB);
    const path = sparseFile(2 * MIB, folder);
    const backing = await open(path);
    system('fsfreeze', '--freeze', folder);
    let writes;
    try {
      const cancellation = new Cancellation();
      const write = (at, options) => backing.write(at, Buffer.alloc(4096), options).catch((error) => error.code);
      writes = Promise.all(Array.from({ length: THREADS + 8 }, (_, index) => write(index * 8192)));
      const cancelled = write(2 * MIB - 4096, { cancellation });
      await exercise(sparseFile(65_536), 512);
      cancellation.cancel();
      expect(await cancelled).toBe('ECANCELED');
      await backing.close();
      await expect(open(path, { readOnly: true })).rejects.toBeInstanceOf(InUseError);
    } finally {
      system('fsfreeze', '--unfreeze', folder);
    }
    expect(await writes).toEqual([...Array(THREADS).fill(undefined), ...Array(8).fill('ESHUTDOWN')]);
    await open(path);
  });

  it('is probed for what it holds', async () => {
    const path = sparseFile(8 * MIB);
    const backing = await open(path);
    expect(await probeContents(path, backing)).toEqual({ blank: true, signature: undefined });
    await backing.write(MIB - 512, Buffer.alloc(512, 1));
    expect(await probeContents(path, backing)).toEqual({ blank: false, signature: undefined });
    system('mkfs.ext4', '-q', '-F', '-L', 'my data', path);
    expect((await probeContents(path, backing)).signature).toBe('ext4 (filesystem) labelled "my data"');
  });
});
