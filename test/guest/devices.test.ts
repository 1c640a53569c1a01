import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS, PROJECT } from './harness/guest.js';
import { mountDax } from './harness/rig.js';

const MIB = 2 ** 20;

/** For each path and options: writes pages and headers, reopens, and prints how they persisted or why not. */
const ROUND_TRIP = `
  import { openCacheDevice } from ${JSON.stringify(join(PROJECT, 'dist/src/store/drivers/open-device.js'))};
  async function roundTrip(path, options, byte) {
    const places = Array.from({ length: 40 }, (_, at) => [[65536 + at * 8192, 4096], [at * 64, 64]]).flat();
    // More than the drive takes in one command.
    places.push([2 ** 20, 2 ** 20]);
    const writer = await openCacheDevice(path, options);
    await Promise.all(places.map(([offset, length]) => writer.write(offset, Buffer.alloc(length, byte))));
    await writer.commit();
    await writer.close();
    const reader = await openCacheDevice(path, { ...options, readOnly: true });
    const found = places.map(([, length]) => Buffer.alloc(length));
    await Promise.all(places.map(([offset], at) => reader.read(offset, found[at])));
    await reader.close();
    if (!Buffer.concat(found).every((value) => value === byte)) return 'wrong data';
    return reader.info.durable ? reader.info.persistence : 'not durable';
  }
  for (const [index, [path, options]] of JSON.parse(process.argv[2]).entries()) {
    console.log(await roundTrip(path, options, index + 1).catch((error) => error.message));
  }`;

/** Unplugs a backing, plugs it in again while its old name is still taken, and prints what happened. */
const REPLUG = `
  import { execSync } from 'node:child_process';
  import { openBacking, reopenBacking } from ${JSON.stringify(join(PROJECT, 'dist/src/backing/open.js'))};
  const sh = (script) => execSync(script, { encoding: 'utf8' }).trim();
  const outcome = (call) => call.then(() => 'ok', (error) => error.constructor.name);
  const first = await openBacking('/dev/vda');
  await first.write(0, Buffer.alloc(512, 7), { fua: true });
  const [slot, driver] = [sh('basename $(realpath /sys/block/vda/device)'), '/sys/bus/virtio/drivers/virtio_blk'];
  sh('echo ' + slot + ' >' + driver + '/unbind; echo ' + slot + ' >' + driver + '/bind');
  const gone = [await outcome(first.flush()), await outcome(first.refresh())];
  await first.close();
  const second = await reopenBacking(first.identity);
  const sector = Buffer.alloc(512);
  await second.read(0, sector);
  const drive = await openBacking('/dev/nvme0n1');
  const solidState = [second, drive].map(({ info }) => info.solidState);
  console.log(JSON.stringify({ gone, location: second.identity.location, byte: sector[0], solidState }));`;

describeWith([...GUEST_TOOLS, 'ndctl', 'mkfs.ext4'], 'devices in a guest', () => {
  let guest;
  const command = (cases) => `node /share/round-trip.mjs '${JSON.stringify(cases)}'`;

  beforeAll(async () => {
    const modules = ['nfit', 'nd_pmem', 'dax_pmem', 'device_dax', 'ext4', 'brd'];
    guest = await bootGuest({ disks: [16 * MIB], nvdimms: [128 * MIB, 128 * MIB], nvmes: [16 * MIB], modules });
    writeFileSync(join(guest.share, 'round-trip.mjs'), ROUND_TRIP);
    await mountDax(guest);
    await guest.sh(`
      modprobe nvme poll_queues=1
      ndctl create-namespace --force --reconfig=namespace1.0 --mode=devdax
      until [ -b /dev/nvme0n1 ]; do sleep 0.1; done`);
  });
  afterAll(() => guest?.close());

  it('drives an NVMe drive, fences persistent memory, and knows a RAM disk', async () => {
    const cases = [
      ['/dev/nvme0n1', {}],
      ['/mnt/pmem/cache', { createBytes: 2 * MIB }],
      ['/dev/dax1.0', {}],
      ['/dev/ram0', {}],
    ];
    expect((await guest.sh(command(cases))).split('\n')).toEqual([
      'O_DIRECT and io_uring',
      'MAP_SYNC and libpmem',
      'MAP_SYNC and libpmem',
      'not durable',
    ]);
  });

  it('does without libpmem on a DAX mount, but not on devdax', async () => {
    const cases = [
      ['/mnt/pmem/plain', { createBytes: 2 * MIB }],
      ['/dev/dax1.0', {}],
    ];
    const output = await guest.sh(`
      library=$(realpath /usr/lib/*/libpmem.so.1)
      mount --bind /dev/null $library
      trap "umount $library" EXIT
      ${command(cases)}`);
    expect(output).toMatch(/^fdatasync on DAX.*\n.*Install libpmem1$/);
  });

  it('knows that a disk was unplugged, and finds it again under another name', async () => {
    writeFileSync(join(guest.share, 'replug.mjs'), REPLUG);
    expect(JSON.parse(await guest.sh('node /share/replug.mjs'))).toEqual({
      gone: ['BackingGoneError', 'BackingGoneError'],
      location: '/dev/vdb',
      byte: 7,
      solidState: [false, true],
    });
  });

  it('calibrates on devdax', async () => {
    const output = await guest.sh(`
      hibachi format /dev/dax1.0 --force >&2
      hibachi calibrate /dev/dax1.0 --size 4M --time 50ms --rounds 1 --json`);
    expect(JSON.parse(output)).toMatchObject({ access: 'memory', areaBytes: 4 * MIB });
  });

  it('polls an NVMe drive', async () => {
    const cases = ['poll', 'hybrid'].map((completion) => ['/dev/nvme0n1', { completion }]);
    expect((await guest.sh(command(cases), { timeoutMs: 240_000 })).split('\n')).toEqual([
      'O_DIRECT and io_uring, polling the device',
      'O_DIRECT and io_uring, hybrid polling of the device',
    ]);
  });
});
