import { afterAll, beforeAll, expect, it, onTestFailed } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS, PROJECT, quoted } from './harness/guest.js';
import { blocksUnder } from './harness/manual.js';
import { until } from './harness/rig.js';
import { SyncedFiles } from './harness/synced-files.js';

const MIB = 2 ** 20;
const NEEDS = [...GUEST_TOOLS, '/lib/systemd/systemd', 'iscsid', 'multipathd', 'mdadm', 'mkfs.ext4'];
const LONG_MS = 2_400_000;
const MAP = '/dev/mapper/*HIBACHI*';
const CONFIG = `
cache = "/dev/vda"
dram = "8M"
nbd = ["127.0.0.1:10809", "unix:/run/hibachi/nbd.sock"]
nbd-memory = "64M"
nbd-max-connections = 16
nbd-handshake-timeout = "2m"
iscsi = ["127.0.0.1:3260", "127.0.0.2:3260"]
iscsi-memory = "64M"
iscsi-max-connections = 8
iscsi-durable-writes = "all"
iscsi-allow-file = "allow"`;
const SERVER = '$(systemctl show --value --property MainPID hibachi)';
const inFlight = (device) => `grep -q '[1-9]' /sys/block/${device}/inflight`;

describeWith(NEEDS, 'hosts of the shipped unit, under systemd', () => {
  let guest;
  const property = (name, unit = 'hibachi') => guest.sh(`systemctl show --value --property ${name} ${unit}`);
  const showJournal = () =>
    onTestFailed(async () => console.error((await guest.run('journalctl --no-pager --lines 120')).stdout));

  beforeAll(async () => {
    guest = await bootGuest({
      disks: [32 * MIB, 256 * MIB, 256 * MIB],
      modules: ['raid1', 'iscsi_tcp', 'sd_mod', 'dm_multipath', 'dm_service_time', 'ext4', 'tcp_diag'],
      systemd: true,
    });
    await guest.sh(`
      ln -s /run/bin/{node,hibachi} /usr/local/bin/ --force
      rm -rf /etc/hibachi /etc/iscsi/{nodes,send_targets} /etc/multipath*
      mkdir -p /etc/hibachi /etc/systemd/system/service.d /mnt/lun /srv
      echo ${quoted(CONFIG)} >/etc/hibachi/hibachi.toml
      echo InitiatorName=iqn.2026-01.invalid.test:guest >/etc/iscsi/initiatorname.iscsi
      echo lun iqn.2026-01.invalid.test:guest >/etc/hibachi/allow
      cp ${quoted(PROJECT)}/packaging/systemd/hibachi.service /etc/systemd/system
      # Emulation on a busy host is many times slower than any real machine.
      printf '[Service]\\nTimeoutSec=20min\\n' >/etc/systemd/system/service.d/slow.conf
      mdadm --create /dev/md0 --run --level=1 --force --raid-devices=1 --metadata=1.2 /dev/vdb
      udevadm settle
      hibachi format /dev/vda --backing /dev/md0
      systemctl daemon-reload
      systemctl start hibachi
      hibachi attach /dev/vda /dev/vdc --name lun`);
  }, LONG_MS);
  afterAll(() => guest?.close());

  it('keep ext4 whole through ten kills, over connect and over multipath', { timeout: LONG_MS }, async () => {
    showJournal();
    await guest.sh(`
      ${blocksUnder('hosts.md', 'At boot')[0]}
      mkfs.ext4 -q -N 1024 -J size=4 /dev/nbd0
      systemctl start srv.mount`);
    await guest.sh(`
      systemctl start iscsid
      iscsiadm --mode discovery --type sendtargets --portal 127.0.0.1
      iscsiadm --mode node --login
      ${until('[ -b /dev/sda -a -b /dev/sdb ]')}
      udevadm settle
      ${blocksUnder('hosts.md', 'iSCSI')[0]}
      ${until(`[ -b ${MAP} ]`)}
      mkfs.ext4 -q -N 1024 -J size=4 ${MAP}
      mount ${MAP} /mnt/lun`);
    expect(await guest.sh('multipath -ll; cat /sys/class/iscsi_session/*/recovery_tmo')).toMatch(
      /queue_if_no_path[^]*sd[ab][^]*sd[ab][^]*\n5\n5$/,
    );

    const files = ['/srv', '/mnt/lun'].map((folder) => new SyncedFiles(guest, folder));
    const loads = files.map((synced) => synced.write({ pauseSeconds: 0.3 }));
    for (let kill = 0; kill < 10; kill++) {
      await Promise.all(loads.map((load) => load.more(2)));
      const hold = `kill -STOP $pid; ${until(`${inFlight('nbd0')} && ${inFlight('dm-0')}`)}`;
      await guest.sh(`pid=${SERVER}; ${kill % 2 === 1 ? hold : ':'}; kill -KILL $pid`);
      // Once, the server stays away until multipath has no path left.
      if (kill === 5) {
        await guest.sh(`
          systemctl stop hibachi
          ${until('[ "$(dmsetup status --target multipath | grep -o " F " | wc -l)" = 2 ]')}
          systemctl start hibachi`);
      }
    }
    await Promise.all(loads.map((load) => load.more(2)));
    // As for an upgrade.
    await guest.sh('systemctl restart hibachi');
    await Promise.all(loads.map((load) => load.more(2)));
    for (const load of loads) expect(await load.stop()).toMatchObject({ code: 0, stderr: '' });

    await guest.sh(`
      systemctl stop srv.mount; umount /mnt/lun
      for device in /dev/nbd0 ${MAP}; do blockdev --flushbufs $device; e2fsck -fn $device; done
      systemctl start srv.mount; mount ${MAP} /mnt/lun`);
    for (const synced of files) expect(await synced.verify()).toBeGreaterThanOrEqual(24);
    await guest.sh(`umount /mnt/lun; systemctl stop multipathd; multipath -F; iscsiadm --mode node --logout`);
    const kernelLog = await guest.sh('journalctl --dmesg --no-pager');
    expect(kernelLog.match(/nbd0: reconnected socket/g).length).toBeGreaterThanOrEqual(11);
    // A path's errors are multipath's to handle.
    expect(kernelLog).not.toMatch(/error,? (on )?dev(ice)? (nbd|dm-)|EXT4-fs (error|warning)/);
  });

  it('wait for a slow server, and keep their connection to it', async () => {
    showJournal();
    const reconnections = () => guest.sh('dmesg | grep -c "nbd0: reconnected socket"');
    const before = await reconnections();
    await guest.sh(`
      pid=${SERVER}; kill -STOP $pid
      dd if=/dev/zero of=/srv/slow bs=4k count=1 conv=fsync &
      sleep 7; kill -CONT $pid; wait $!`);
    expect(await reconnections()).toBe(before);
  });

  it('outlast their keeper, and a server that the watchdog ends', async () => {
    showJournal();
    const restarts = Number(await property('NRestarts'));
    await guest.sh(`
      systemctl kill --signal KILL hibachi-connect@nbd0
      ${until('[ $(systemctl show --value --property NRestarts hibachi-connect@nbd0) = 1 ]')}
      systemctl start hibachi-connect@nbd0
      kill -STOP ${SERVER}; echo after >/srv/after; sync /srv/after`);
    expect(Number(await property('NRestarts'))).toBe(restarts + 1);
    expect(await guest.sh('journalctl --unit hibachi --no-pager')).toMatch(/Watchdog timeout/);
  });

  it('have a server that reloads, drains and uses io_uring within its limits', async () => {
    showJournal();
    const status = await guest.sh(
      'systemctl reload hibachi; hibachi flush /dev/vda >&2; hibachi status /dev/vda --json',
    );
    expect(JSON.parse(status)).toMatchObject({
      device: { persistence: 'O_DIRECT and io_uring' },
      health: { status: 'ok' },
      volumes: [{ array: { state: 'ok' } }, { name: 'lun' }],
    });
    expect(await guest.sh('journalctl --unit hibachi --no-pager')).not.toMatch(/could not|not permitted|denied/);
  });

  it('are unmounted, then disconnected, before the server stops', async () => {
    showJournal();
    // As shutdown.target does.
    const units = 'hibachi.service hibachi-connect@nbd0.service remote-fs-pre.target srv.mount';
    await guest.sh(`
      printf '[Unit]\\nConflicts=${units}\\nAfter=${units}\\n' >/etc/systemd/system/end.target
      echo unsynced >/srv/last
      systemctl start end.target; journalctl --sync`);
    const log = await guest.sh('journalctl --no-pager --lines 60');
    expect(log).toMatch(/Unmounted srv.mount[^]*Disconnected \/dev\/nbd0[^]*Stopping hibachi.service/);
    expect([await property('Result'), await guest.sh('cat /sys/block/nbd0/size')]).toEqual(['success', '0']);
  });
});
