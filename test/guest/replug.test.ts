import { expect, it, onTestFinished } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS } from './harness/guest.js';
import { connectNbd, startServer } from './harness/rig.js';

const MIB = 2 ** 20;

describeWith([...GUEST_TOOLS, 'nbd-client'], 'a disk that leaves and returns under another name', () => {
  it('is opened again and drained, with no restart and its host still connected', async () => {
    const guest = await bootGuest({ disks: [16 * MIB, 16 * MIB], modules: ['nbd'] });
    onTestFinished(() => guest.close());
    await guest.sh('hibachi format /dev/vdb --backing /dev/vda');
    const server = await startServer(guest, '/dev/vdb', '--dram 2M --nbd-memory 32M --idle-flush off');
    await connectNbd(guest);
    await guest.sh(`
      head -c 64K /dev/urandom >/run/data
      dd if=/run/data of=/dev/nbd0 bs=64K seek=80 oflag=direct conv=fsync
      slot=$(basename $(realpath /sys/block/vda/device))
      for step in unbind bind; do echo $slot >/sys/bus/virtio/drivers/virtio_blk/$step; done
      for try in 1 2 3; do hibachi flush /dev/vdb && exit; done; exit 1`);
    const { health, volumes } = JSON.parse(await guest.sh('hibachi status /dev/vdb --json'));
    expect([health.status, volumes]).toMatchObject(['ok', [{ backing: '/dev/vdc', dirtyBytes: 0 }]]);
    for (const device of ['/dev/vdc', '/dev/nbd0']) {
      await guest.sh(`dd if=${device} bs=64K skip=80 count=1 iflag=direct | cmp - /run/data`);
    }
    await guest.sh('nbd-client -d /dev/nbd0');
    expect((await server.stop()).code).toBe(0);
  });
});
