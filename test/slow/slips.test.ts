// Ordinary slips that could put old data over new, or lose it. These use nothing but the program, as an operator does.
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import {
  bytesOf,
  connect,
  DATA,
  DATA_AT,
  expectData,
  expectRefusal,
  MIB,
  overwrite,
  readFrom,
  STAY_DIRTY,
  until,
} from '../appliance/fixtures.js';
import { Peer, succeed as succeedWith } from '../nbd/peers.js';
import { LOOP_NEEDS, loopDevice, mountedExt4, sparseFile, system, unmount } from '../support/loop-device.js';
import { run, scratchFolder } from '../support/run.js';
import { makeCache, serve, statusOf, succeed } from '../support/serve.js';
import { describeWith, findTool } from '../support/tools.js';

const NEWER = Buffer.alloc(DATA.length, 'a newer write. ');
const BLANK = Buffer.alloc(DATA.length);

/** One run of a server, in which a host writes and flushes. */
async function writeThrough(cache, data, flags = [], offsetBytes = DATA_AT) {
  const server = await serve(cache, [...STAY_DIRTY, ...flags]);
  const host = await connect(server.uri);
  await host.write(offsetBytes, data);
  await host.flush();
  expect((await server.stop()).code).toBe(0);
}

const leaveDirty = (cache, offsetBytes) => writeThrough(cache, DATA, ['--keep-dirty'], offsetBytes);

/** XFS takes no less. */
const FILE_SYSTEM_BYTES = 300 * MIB;
const DISK_BYTES = 400 * MIB;
/** None of the file systems keeps anything here. */
const UNUSED_AT = 203 * MIB;

function partition(image, script) {
  execFileSync(findTool('sfdisk'), ['--no-reread', '--no-tell-kernel', image], { input: script, stdio: 'pipe' });
  return 512 * JSON.parse(system('sfdisk', '--json', image)).partitiontable.partitions.at(-1).start;
}

/** A linear volume is a range of its disk, so a loop device can stand in for device-mapper. */
function logicalVolume(image) {
  const [disk, folder] = [loopDevice(image), scratchFolder()];
  const config = `global { activation = 0 locking_dir = "${folder}" } backup { backup = 0 archive = 0 }`;
  const lvm = (...args) =>
    execFileSync(findTool('lvm'), [...args, '--devices', disk.path, '--config', config], {
      env: { LVM_SYSTEM_DIR: folder },
      stdio: 'pipe',
    });
  lvm('vgcreate', '--physicalextentsize', '4m', '--dataalignment', '1m', 'group', disk.path);
  for (const size of ['36m', '300m']) lvm('lvcreate', '-an', '-Zn', '-L', size, 'group');
  disk.detach();
  return 37 * MIB;
}

/** Each lays an image out, and gives the start of the place for a file system. */
const LAYOUTS = {
  GPT: (image) => partition(image, 'label: gpt\n2048,300M\n'),
  MBR: (image) => partition(image, 'label: dos\n,20M\n,,E\n,300M\n'),
  LVM: logicalVolume,
};

describeWith([...LOOP_NEEDS, 'sfdisk', 'lvm', 'mkfs.xfs', 'mkfs.btrfs', 'qemu-img'], 'a bare mount', () => {
  it.each([
    ...Object.keys(LAYOUTS).flatMap((layout) => ['ext4', 'xfs'].map((type) => [layout, type])),
    ['GPT', 'btrfs'],
  ])('behind a dirty cache, on a block device with %s and %s, is refused until --trust', async (layout, type) => {
    const image = sparseFile(DISK_BYTES);
    const start = LAYOUTS[layout](image);
    const partOf = (disk) => loopDevice(disk, '--offset', start, '--sizelimit', FILE_SYSTEM_BYTES);
    const made = partOf(image);
    system(`mkfs.${type}`, '-q', made.path);
    made.detach();

    // The layout arrives through the cache, as a host's would.
    const array = loopDevice(sparseFile(DISK_BYTES)).path;
    const { cache, folder } = await makeCache({ backing: array });
    const server = await serve(cache, [...STAY_DIRTY, '--keep-dirty']);
    await succeedWith('qemu-img', ['convert', '-n', '--target-is-zero', '-f', 'raw', image, server.uri]);
    await succeed(['flush', cache]);
    await (await connect(server.uri)).write(start + UNUSED_AT, DATA, { fua: true });
    await server.stop();

    const whileMounted = async (use) => {
      const [part, place] = [partOf(array), join(folder, 'bare')];
      mkdirSync(place, { recursive: true });
      system('mount', '-t', type, part.path, place);
      try {
        return use(join(place, 'file'));
      } finally {
        await unmount(part.path);
        part.detach();
      }
    };
    await whileMounted((file) => writeFileSync(file, NEWER));
    for (const command of ['flush', 'serve'])
      await expectRefusal([command, cache], [/changed without the cache/, /--trust/]);
    await succeed(['flush', cache, '--trust', 'backing']);
    expectData(bytesOf(array, start + UNUSED_AT), BLANK);
    expectData(await whileMounted(readFileSync), NEWER);
  });
});

it('an old copy of a dirty cache does not roll the array back', async () => {
  const { cache, backing } = await makeCache();
  await leaveDirty(cache);
  copyFileSync(cache, `${cache}.copy`);
  await writeThrough(cache, NEWER);
  for (const command of ['flush', 'serve']) await expectRefusal([command, `${cache}.copy`], [/old copy/]);
  expectData(bytesOf(backing), NEWER);
});

it('a second cache takes a held array only with --take-over, and the first then writes nothing', async () => {
  const { cache, backing, folder } = await makeCache();
  await leaveDirty(cache);
  const second = join(folder, 'second.img');
  const format = ['format', second, '--size', '8M', '--backing', backing];
  await expectRefusal(format, [`held by another cache, ${cache}`]);
  await expectRefusal(['attach', (await makeCache()).cache, backing, '--name', 'b'], [`another cache, ${cache}`]);
  await succeed([...format, '--take-over']);
  await writeThrough(second, NEWER);
  await expectRefusal(['flush', cache], [`another cache, ${second}`]);
  expectData(bytesOf(backing), NEWER);
});

it('a backing that is replaced by its copy while served fails, and its dirty data is kept for --adopt', async () => {
  const { cache, backing } = await makeCache();
  const server = await serve(cache, [...STAY_DIRTY, '--write-timeout', '3s']);
  const host = await connect(server.uri);
  copyFileSync(backing, `${backing}.new`);
  renameSync(`${backing}.new`, backing);
  await host.write(DATA_AT, DATA, { fua: true });
  const { code, stderr } = await server.stop();
  expect([code, stderr]).toEqual([1, expect.stringMatching(/deleted|replaced/)]);
  expect((await statusOf(cache)).dirtyBytes).toBeGreaterThan(DATA.length);
  await succeed(['attach', cache, backing, '--name', 'default', '--adopt']);
  await succeed(['flush', cache]);
  expectData(bytesOf(backing));
});

it('a cache file that is deleted while served fails flushes, and what it had reaches the array', async () => {
  const { cache, backing } = await makeCache();
  const server = await serve(cache, STAY_DIRTY);
  const host = await connect(server.uri);
  await host.write(DATA_AT, DATA, { fua: true });
  rmSync(cache);
  await expect(Promise.resolve(host.write(8 * MIB, NEWER)).then(() => host.flush())).rejects.toThrow();
  await until(() => bytesOf(backing).equals(DATA));
  await until(() => /deleted/.test(server.log()));
});

describeWith(['nbdkit'], 'an NBD backing that comes back as another disk', () => {
  /** Blank in its first and last MiB, and full of the word between them. */
  function diskOf(word, sizeBytes = 16 * MIB) {
    const path = sparseFile(sizeBytes);
    overwrite(path, MIB, Buffer.alloc(sizeBytes - 2 * MIB, word));
    return path;
  }

  async function swap(peer, disk) {
    await peer.stop();
    await peer.nbdkit('file', disk);
  }

  it('while the server is stopped gets none of the dirty data, which waits for its own', async () => {
    const [own, other] = [diskOf('own'), diskOf('other')];
    const peer = await new Peer().nbdkit('file', own);
    const { cache } = await makeCache({ backing: peer.uri });
    await leaveDirty(cache);
    await swap(peer, other);
    for (const command of ['flush', 'serve'])
      await expectRefusal([command, cache], [/another disk/], { untouched: [other] });
    await swap(peer, own);
    await succeed(['flush', cache]);
    expectData(bytesOf(own));
  });

  it('while it is served gets none either', async () => {
    const [own, other] = [diskOf('own'), diskOf('other')];
    const before = bytesOf(other);
    const peer = await new Peer().nbdkit('file', own);
    const { cache } = await makeCache({ backing: peer.uri });
    const server = await serve(cache, [...STAY_DIRTY, '--write-timeout', '3s']);
    await (await connect(server.uri)).write(DATA_AT, DATA, { fua: true });
    await swap(peer, other);
    await expectRefusal(['flush', cache], []);
    await until(() => /another disk/.test(server.log()));
    expectData(bytesOf(other), before);
    await swap(peer, own);
    await until(
      async () => (await statusOf(cache)).volumes[0].state === 'ok' || succeed(['flush', cache]).catch(() => false),
    );
    expect((await server.stop()).code).toBe(0);
    expectData(bytesOf(own));
  });

  it('of another size is refused with nothing dirty', async () => {
    const peer = await new Peer().nbdkit('file', diskOf('own'));
    const { cache } = await makeCache({ backing: peer.uri });
    await writeThrough(cache, DATA);
    const other = diskOf('other', 24 * MIB);
    overwrite(other, 0, NEWER);
    await swap(peer, other);
    await expectRefusal(['serve', cache], [/another disk/], { untouched: [other] });
  });
});

describeWith(LOOP_NEEDS, 'loop devices over a file system and its clone', () => {
  it('whose numbers have swapped are both left unwritten', async () => {
    const { folder, file, device } = mountedExt4(64 * MIB);
    const [own, twin] = [sparseFile(16 * MIB, folder), join(`${folder}.clone`, 'disk.img')];
    // Far above the lowest free number, which other tests take.
    const numbers = ['/dev/loop240', '/dev/loop241'];
    const detachAll = () => run('losetup', ['--detach', ...numbers]);
    system('losetup', numbers[0], own);
    onTestFinished(detachAll);
    const { cache } = await makeCache({ backing: numbers[0] });
    await leaveDirty(cache);
    await detachAll();

    await unmount(device);
    copyFileSync(file, `${file}.clone`);
    mkdirSync(`${folder}.clone`);
    system('mount', device, folder);
    system('mount', loopDevice(`${file}.clone`).path, `${folder}.clone`);
    onTestFinished(() => system('umount', '--lazy', `${folder}.clone`));
    system('losetup', numbers[0], twin);
    system('losetup', numbers[1], own);
    await expectRefusal(['flush', cache], [/same identity/], { untouched: [own, twin] });

    system('losetup', '--detach', numbers[0]);
    await succeed(['flush', cache]);
    expectData(bytesOf(own));
  });
});

describeWith(['iscsi-inq'], "a detached volume's names", () => {
  it('pass neither to the volume that stays nor to a new one, also after a restart', async () => {
    const { cache, folder } = await makeCache();
    const attach = (name) => succeed(['attach', cache, sparseFile(8 * MIB, folder, name), '--name', name]);
    const listen = ['--nbd', '127.0.0.1:0', '--iscsi', '127.0.0.1:0'];
    const expectGone = async ({ uris: [nbd, iscsi] }) => {
      await expect(connect(nbd.replace(/\w+$/, ''))).rejects.toThrow(/empty export name/);
      const [first, second] = await Promise.all([0, 1].map((lun) => run('iscsi-inq', [iscsi.replace(/\d+$/, lun)])));
      expect([first.code === 0, second.code === 0]).toEqual([false, true]);
      expectData(await readFrom(await connect(nbd.replace(/\w+$/, 'second'))), BLANK);
    };
    await attach('second');
    const server = await serve(cache, listen);
    await succeed(['detach', cache, 'default']);
    await attach('third');
    await expectGone(server);
    await server.stop();
    await expectGone(await serve(cache, listen));
  });
});
