import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { PAPER_GEOMETRY } from '../../src/block/geometry.js';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS } from './harness/guest.js';
import { connectNbd, MEMBERS, mountDax, RIG_MODULES, startServer } from './harness/rig.js';
import { SyncedFiles } from './harness/synced-files.js';

const MIB = 2 ** 20;
const CACHE = '/mnt/pmem/cache';
/** Without idle write-back, the cache is sure to hold the only copy of the latest files. */
const FLAGS = '--policy stripe --dram 2M --idle-flush off';
const TOOLS = [...GUEST_TOOLS, 'mdadm', 'ndctl', 'nbd-client', 'mkfs.ext4', 'lvm'];

describeWith(TOOLS, 'ext4 on an export, with the cache on DAX and a RAID5 behind it', () => {
  let guest;
  let files;
  const status = async () => JSON.parse(await guest.sh(`hibachi status ${CACHE} --json`));

  /** Mounting replays the journal; fsck must then find nothing to mend. */
  async function expectWhole(device) {
    await guest.sh(`mount ${device} /mnt/data`);
    expect(await files.verify()).toBe(files.count);
    await guest.sh(`umount /mnt/data; e2fsck -fn ${device}`);
  }

  beforeAll(async () => {
    guest = await bootGuest({ disks: Array(6).fill(48 * MIB), nvdimms: [128 * MIB], modules: RIG_MODULES });
    files = new SyncedFiles(guest, '/mnt/data');
    await mountDax(guest);
    await guest.sh(`
      mkdir /mnt/data
      hibachi raid create /dev/md0 ${MEMBERS.join(' ')} --ppl --assume-clean
      hibachi format ${CACHE} --size 2M --backing /dev/md0`);
  });
  afterAll(() => guest?.close());

  it('keeps every synced file when the server is killed, and the array comes back late and renamed', async () => {
    const first = await startServer(guest, CACHE, FLAGS);
    await connectNbd(guest);
    await guest.sh('mkfs.ext4 -q -b 4096 -E stride=128,stripe_width=640 /dev/nbd0; mount /dev/nbd0 /mnt/data');
    const load = files.write();
    await load.more(16);
    // The kernel holds the requests that a dead server left unanswered until it is told to disconnect.
    await guest.sh(`
      kill -STOP ${first.pid}
      until grep -q '[1-9]' /sys/block/nbd0/inflight; do sleep 0.2; done`);
    expect((await first.stop('KILL')).code).toBe(137);
    await guest.sh('nbd-client -d /dev/nbd0');
    expect((await load.ended).code).not.toBe(0);
    await guest.sh('umount /mnt/data');

    await guest.sh(`mdadm --stop /dev/md0; mdadm --incremental ${MEMBERS[0]} || true`);
    const refused = await guest.run(`hibachi flush ${CACHE}`);
    expect([refused.code, refused.stderr]).toEqual([1, expect.stringContaining('inactive')]);
    await guest.sh(`mdadm --stop --scan; mdadm --assemble /dev/md9 ${MEMBERS.join(' ')}`);

    const second = await startServer(guest, CACHE, FLAGS);
    const { device, dirtyBytes, volumes } = await status();
    expect(device).toMatchObject({ persistence: 'MAP_SYNC and libpmem', durable: true });
    expect(volumes).toMatchObject([{ backing: '/dev/md9', geometry: PAPER_GEOMETRY, array: { state: 'ok' } }]);
    expect(dirtyBytes).toBeGreaterThan(0);
    await connectNbd(guest);
    await expectWhole('/dev/nbd0');
    await guest.sh('nbd-client -d /dev/nbd0');
    expect((await second.stop()).code).toBe(0);
  });

  it('leaves, once drained, an array that mounts without the cache and whose parity is right', async () => {
    await expectWhole('/dev/md9');
    const mismatches = await guest.sh(`
      cd /sys/block/md9/md
      echo check >sync_action
      until grep -qx idle sync_action && grep -qx check last_sync_action; do sleep 0.2; done
      cat mismatch_cnt`);
    expect(mismatches).toBe('0');
  });

  it('loses nothing on a logical volume when a member fails under load', async () => {
    await guest.sh(`
      rm ${CACHE} /share/synced*
      wipefs -qa /dev/md9
      vgcreate -q vg /dev/md9
      lvcreate -qy -Zn -n data -L 128M vg
      dmsetup mknodes
      hibachi format ${CACHE} --size 2M --backing /dev/mapper/vg-data`);
    const server = await startServer(guest, CACHE, FLAGS);
    await connectNbd(guest);
    await guest.sh('mkfs.ext4 -qF -b 4096 /dev/nbd0; mount /dev/nbd0 /mnt/data');
    const load = files.write();
    await load.more(10);
    await guest.sh(`mdadm /dev/md9 --fail ${MEMBERS[2]}`);
    await load.more(14);
    expect(await load.stop()).toMatchObject({ code: 0, stderr: '' });
    expect((await status()).volumes).toMatchObject([
      { state: 'ok', geometry: { level: 5, dataDisks: 5 }, array: { state: 'degraded' } },
    ]);
    await guest.sh('umount /mnt/data; nbd-client -d /dev/nbd0');
    expect((await server.stop()).code).toBe(0);
    await expectWhole('/dev/mapper/vg-data');
  });
});

describeWith([...GUEST_TOOLS, 'nbd-client', 'mkfs.ext4'], "the kernel's client over loopback, on 4 KiB sectors", () => {
  it('is refused with the cause, and mounts once it is told the block size', async () => {
    const guest = await bootGuest({ disks: [64 * MIB], modules: ['nbd', 'loop', 'ext4', 'tcp_diag'] });
    onTestFinished(() => guest.close());
    await guest.sh(`
      mkdir /mnt/data
      backing=$(losetup --find --show --sector-size 4096 /dev/vda)
      mkfs.ext4 -q $backing
      hibachi format /run/cache --size 8M --backing $backing --id disk --volatile`);
    const flags = '--nbd 127.0.0.1:10809 --dram 2M --volatile';
    const connect = 'nbd-client 127.0.0.1 /dev/nbd0 -name default -connections 4 -timeout 600';

    const strict = await startServer(guest, '/run/cache', flags);
    const refused = await guest.run(connect);
    expect([refused.code, refused.stdout + refused.stderr]).toEqual([1, expect.stringContaining('-block-size 4096')]);
    expect((await strict.stop()).stderr).toContain('--nbd-assume-aligned');

    await startServer(guest, '/run/cache', `${flags} --nbd-assume-aligned`);
    const text = await guest.sh(`
      ${connect} -block-size 4096 >/dev/null
      mount /dev/nbd0 /mnt/data; echo kept >/mnt/data/file; umount /mnt/data
      mount /dev/nbd0 /mnt/data; cat /mnt/data/file; umount /mnt/data
      nbd-client -d /dev/nbd0 >/dev/null`);
    expect(text).toBe('kept');
  });
});
