import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random.js';
import { findLandmarks } from '../../src/block/landmarks.js';
import { loopDevice, sparseFile, system } from '../support/loop-device.js';
import { scratchFolder } from '../support/run.js';
import { describeWith, findTool } from '../support/tools.js';

const MIB = 2 ** 20;

/** A device that refuses what a disk would. */
function deviceOf(bytes, sectorBytes = 512) {
  const reads = [];
  const read = (offset, into) => {
    const isGood = offset >= 0 && offset % sectorBytes === 0 && into.length % sectorBytes === 0;
    if (!isGood || offset + into.length > bytes.length) throw new Error(`read ${into.length} at ${offset}`);
    reads.push(into.length);
    bytes.copy(into, 0, offset);
  };
  return { info: { sizeBytes: bytes.length, sectorBytes, readOnly: true }, read, reads };
}

/** Requires the starts, then that nothing but the tables decides them, then that damaged tables do no harm. */
async function expectStarts(image, sectorBytes, starts) {
  const found = await findLandmarks(deviceOf(image, sectorBytes));
  expect(found.starts).toEqual(starts);
  const rest = Buffer.alloc(image.length, 'LABELONE');
  for (const [offset, length] of found.tables) image.copy(rest, offset, offset, offset + length);
  expect(await findLandmarks(deviceOf(rest, sectorBytes))).toEqual(found);

  const random = new Random(starts.length);
  const used = [];
  for (const [offset, length] of found.tables)
    for (let at = offset; at < offset + length; at++) if (rest[at] || rest[at - 1]) used.push(at);
  for (let round = 0; round < 150; round++) {
    const places = Array.from({ length: 1 + random.below(12) }, () => random.pick(used));
    for (const at of places) rest[at] = random.pick([0, 1, 5, 0xff, random.below(256)]);
    await expectSane(deviceOf(rest, sectorBytes));
    for (const at of places) rest[at] = image[at];
  }
}

async function expectSane(device) {
  const { starts } = await findLandmarks(device);
  expect(starts.length).toBeLessThanOrEqual(256);
  expect(device.reads.length).toBeLessThan(600);
  expect(starts.every((start, at) => start % 512 === 0 && start > (starts[at - 1] ?? 0))).toBe(true);
  expect(starts.at(-1) ?? 0).toBeLessThan(device.info.sizeBytes);
}

/** Gives the starts that sfdisk reports. */
function partition(path, script) {
  execFileSync(findTool('sfdisk'), ['--no-reread', '--no-tell-kernel', path], { input: script, stdio: 'pipe' });
  const { sectorsize, partitions } = JSON.parse(system('sfdisk', '--json', path)).partitiontable;
  return partitions.filter(({ type }) => type !== '5').map(({ start }) => start * sectorsize);
}

const TABLES = {
  gpt: 'label: gpt\n,1M\n,2M\n,\n',
  mbr: 'label: dos\n,1M\n,,E\n,1M\n,2M\n,\n',
};

describe('landmarks', () => {
  it.each([512, 4096, 8192, MIB])('take one short read on a blank device of %i bytes', async (sizeBytes) => {
    const device = deviceOf(Buffer.alloc(sizeBytes));
    const readBytes = Math.min(sizeBytes, 8192);
    expect(await findLandmarks(device)).toEqual({ starts: [], tables: [[0, readBytes]] });
    expect(device.reads).toEqual([readBytes]);
  });

  it('let a read error through', async () => {
    const device = { ...deviceOf(Buffer.alloc(MIB)), read: () => Promise.reject(new Error('bad sector')) };
    await expect(findLandmarks(device)).rejects.toThrow('bad sector');
  });

  it('come to an end where every sector is a table', async () => {
    for (let seed = 0; seed < 60; seed++) {
      const random = new Random(seed);
      const bytes = Buffer.alloc(4096 * random.pick([1, 3, 200]));
      for (let sector = 0; sector < bytes.length; sector += 512) {
        bytes.writeUInt16LE(0xaa55, sector + 510);
        for (let at = sector + 446; at < sector + 510; at += 16) {
          bytes[at + 4] = random.pick([5, 5, 0x83, 0xee]);
          bytes.writeUInt32LE(random.below(bytes.length / 500), at + 8);
          bytes[at + 12] = 1;
        }
        if (random.chance(0.7)) continue;
        for (let at = sector; at < sector + 200; at += 8) bytes.writeUInt32LE(random.uint32() >>> random.below(32), at);
        bytes.write(
          random.pick(['EFI PART', '\xfc\x4e\x2b\xa9', 'LABELONE'.padEnd(24, '\0') + 'LVM2 001']),
          sector,
          'latin1',
        );
      }
      await expectSane(deviceOf(bytes, random.pick([512, 4096])));
    }
  });
});

describeWith(['sfdisk', 'mkfs.ext4'], 'the landmarks of an image', () => {
  it.each(Object.keys(TABLES))('are its %s partitions', async (table) => {
    const path = sparseFile(16 * MIB);
    const starts = partition(path, TABLES[table]);
    await expectStarts(readFileSync(path), 512, starts);
  });

  it("come from GPT's backup if the first header is lost", async () => {
    const path = sparseFile(16 * MIB);
    const starts = partition(path, TABLES.gpt);
    await expectStarts(readFileSync(path).fill(0, 512, 1024), 512, starts);
  });

  it('are 256 at most', async () => {
    const path = sparseFile(16 * MIB);
    const lines = Array.from({ length: 300 }, (_, index) => `${2048 + 8 * index},8\n`);
    const starts = partition(path, `label: gpt\ntable-length: 300\n${lines.join('')}`);
    expect((await findLandmarks(deviceOf(readFileSync(path)))).starts).toEqual(starts.slice(0, 256));
  });

  it('take one read of a bare file system', async () => {
    const path = sparseFile(16 * MIB);
    system('mkfs.ext4', '-q', path);
    const device = deviceOf(readFileSync(path));
    expect([(await findLandmarks(device)).starts, device.reads]).toEqual([[], [8192]]);
  });
});

describeWith(['root', '/dev/loop-control', 'losetup', 'sfdisk', 'lvm'], 'the landmarks of a disk', () => {
  it.each(Object.keys(TABLES))('are its %s partitions, with 4 KiB sectors', async (table) => {
    const { path } = loopDevice(sparseFile(16 * MIB), '--sector-size', 4096);
    const starts = partition(path, TABLES[table]);
    await expectStarts(readFileSync(path), 4096, starts);
  });

  it.each([0, MIB])('are the logical volumes of a physical volume at byte %i', async (offset) => {
    const file = sparseFile(24 * MIB);
    const partitions = offset > 0 ? partition(file, 'label: gpt\n2048,20M\n') : [];
    const disks = [loopDevice(file, '--offset', offset, '--sizelimit', 20 * MIB), loopDevice(sparseFile(16 * MIB))];
    const [own, other] = disks.map(({ path }) => path);
    const folder = scratchFolder();
    const config = `global { activation = 0 locking_dir = "${folder}" } backup { backup = 0 archive = 0 }`;
    const lvm = (...args) =>
      execFileSync(findTool('lvm'), [...args, '--devices', `${own},${other}`, '--config', config], {
        env: { LVM_SYSTEM_DIR: folder },
        encoding: 'utf8',
        stdio: 'pipe',
      });
    lvm('pvcreate', '--metadatasize', '32k', '--dataalignment', '64k', own, other);
    lvm('vgcreate', '-s', '1m', 'group', other, own);
    const create = (name, ...args) => lvm('lvcreate', '-an', '-Zn', '-n', name, '-l', '2', 'group', ...args);
    create('first', own);
    create('elsewhere', other);
    lvm('lvextend', '-l', '+3', 'group/elsewhere', own);
    create('striped', '-i', '2');
    create('last', own);
    const fields = ['--noheadings', '--nosuffix', '--units', 'b', '-o', 'pe_start,pvseg_start,seg_start_pe,lv_name'];
    const rows = lvm('pvs', '--segments', ...fields, own)
      .trim()
      .split('\n')
      .map((row) => row.trim().split(/\s+/));
    const volumes = rows.filter(([, , start, name]) => name && start === '0');
    const starts = [...partitions, ...volumes.map(([data, extent]) => offset + Number(data) + extent * MIB)];
    expect(volumes).toHaveLength(3);

    // LVM writes its text round a ring, and the next time it crosses the end, it is in two parts.
    const wraps = (image) => {
      const [ring, at, size] = [32, 40, 48].map((field) => Number(image.readBigUInt64LE(offset + 4096 + field)));
      return at + size > ring;
    };
    for (let round = 0; round < 100 && !wraps(readFileSync(file)); round++)
      lvm('vgchange', '--addtag', `t${round}`, 'group');
    expect(wraps(readFileSync(file))).toBe(true);
    await expectStarts(readFileSync(file), 512, starts);
  });
});
