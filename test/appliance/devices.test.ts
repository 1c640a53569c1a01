import { mkdirSync, symlinkSync, truncateSync } from 'node:fs';
import { expect, it } from 'vitest';
import { LOOP_NEEDS, loopDevice, mountedExt4, sparseFile, system, unmount } from '../support/loop-device.js';
import { serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import {
  bytesOf,
  connect,
  DATA,
  dirtyCache,
  expectData,
  expectRefusal,
  leaveDirty,
  MIB,
  newCache,
  readFrom,
  STAY_DIRTY,
  untilStatus,
} from './fixtures.js';

describeWith(LOOP_NEEDS, 'block devices', () => {
  it('finds a backing under its new name, and leaves the device at the old one unwritten', async () => {
    const [array, stranger] = [sparseFile(32 * MIB), sparseFile(32 * MIB)];
    const first = loopDevice(array);
    const { cache } = await dirtyCache({ backing: first.path });
    const renamed = loopDevice(array);
    first.detach();
    loopDevice(stranger);
    await succeed(['flush', cache]);
    expectData(bytesOf(array));
    expectData(bytesOf(stranger), Buffer.alloc(DATA.length));
    expect(JSON.parse(await succeed(['status', cache, '--json'])).volumes[0].backing).toBe(renamed.path);
  });

  it('does not open two names of one device', async () => {
    const file = sparseFile(8 * MIB);
    const [one, two] = [loopDevice(file).path, loopDevice(file).path];
    symlinkSync(one, `${file}.by-id`);
    for (const backing of [`${file}.by-id`, two, file]) {
      await expectRefusal(['format', one, '--backing', backing, '--force'], [/cache itself|storage of their own/], {
        untouched: [file],
      });
    }
  });

  it('refuses a mounted device as cache or backing, even with --force, and says where it is mounted', async () => {
    const { device, folder } = mountedExt4(16 * MIB);
    const patterns = [`is mounted on ${folder}`, /Unmount it/];
    await expectRefusal(['format', device, '--force', '--discard-dirty'], patterns);
    await expectRefusal(['format', sparseFile(4 * MIB), '--backing', device], patterns);
  });

  it('names the file system that format would destroy', async () => {
    const file = sparseFile(16 * MIB);
    system('mkfs.ext4', '-q', '-L', 'payroll', file);
    await expectRefusal(['format', loopDevice(file).path], [/holds ext4.*payroll/, /--force/], { untouched: [file] });
  });

  it('refuses an array that is mounted bare, and afterwards asks whom to trust', async () => {
    const array = sparseFile(32 * MIB);
    system('mkfs.ext4', '-q', array);
    const device = loopDevice(array).path;
    const { cache } = await dirtyCache({ backing: device });
    mkdirSync(`${array}.mount`);
    system('mount', device, `${array}.mount`);
    await expectRefusal(['serve', cache], [`mounted on ${array}.mount`]).finally(() => unmount(device));
    await expectRefusal(['serve', cache], [/--trust/], { untouched: [array] });
  });

  it.each([
    [512, 4096],
    [4096, 512],
  ])('serves %i-byte sectors from a cache with %i, across a kill', async (arraySector, cacheSector) => {
    const array = sparseFile(32 * MIB);
    const backing = loopDevice(array, '--sector-size', arraySector).path;
    const { cache } = await newCache({
      backing,
      cache: loopDevice(sparseFile(4 * MIB), '--sector-size', cacheSector).path,
    });
    const [at, sector] = [3 * arraySector, DATA.subarray(0, arraySector)];
    const killed = await serve(cache, STAY_DIRTY);
    const host = await connect(killed.uri);
    expect(host.info.sectorBytes).toBe(arraySector);
    await host.write(at, sector);
    await killed.kill();
    const server = await serve(cache);
    expectData(await readFrom(await connect(server.uri), at, arraySector), sector);
    expect((await server.stop()).code).toBe(0);
    expectData(
      bytesOf(array, 0, 5 * arraySector),
      Buffer.concat([Buffer.alloc(at), sector, Buffer.alloc(arraySector)]),
    );
  });

  it('follows a device that grows while in use', async () => {
    const array = sparseFile(32 * MIB);
    const backing = loopDevice(array).path;
    const { cache } = await newCache({ backing });
    const server = await serve(cache);
    truncateSync(array, 40 * MIB);
    system('losetup', '--set-capacity', backing);
    await untilStatus(cache, ({ volumes }) => volumes[0].sizeBytes === 40 * MIB);
    await (await connect(server.uri)).write(39 * MIB, DATA);
    await server.stop();
    expectData(bytesOf(array, 39 * MIB));
  });

  it('keeps what a full file system will not take, and drains it once there is room', async () => {
    const { folder } = mountedExt4(8 * MIB);
    const { cache, backing } = await newCache({ backing: sparseFile(32 * MIB, folder) });
    const data = Buffer.alloc(MIB, DATA);
    await leaveDirty(cache, 4 * MIB, data);
    const filler = sparseFile(0, folder, 'filler');
    expect(() => system('dd', 'if=/dev/zero', `of=${filler}`, 'bs=4096', 'conv=fsync')).toThrow(/No space/);
    await expectRefusal(['flush', cache], [/stay in the cache.*space/i, /bytes \d+ to \d+/, /hibachi flush/]);
    truncateSync(filler);
    system('sync', '--file-system', filler);
    await succeed(['flush', cache]);
    expectData(bytesOf(backing, 4 * MIB, MIB), data);
  });

  it('leaves no file behind when the cache does not fit', async () => {
    const { folder } = mountedExt4(8 * MIB);
    await expectRefusal(
      ['format', `${folder}/cache.img`, '--size', '64M'],
      [/cannot reserve 64 MiB/, /smaller --size/],
    );
    expect(system('ls', folder)).toBe('lost+found');
  });
});
