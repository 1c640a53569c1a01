import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS } from './harness/guest.js';
import { startServer } from './harness/rig.js';
import { SyncedFiles } from './harness/synced-files.js';

const MIB = 2 ** 20;
const INITIATOR = 'iqn.2026-01.invalid.test:guest';
const FLAGS = [
  '--iscsi 127.0.0.1:3260 --dram 8M --iscsi-allow-file /share/allow',
  '--chap-user host --chap-secret-file /share/secret --mutual-chap-user array --mutual-chap-secret-file /share/mutual',
].join(' ');

const ISCSID_CONF = `
discovery.sendtargets.auth.authmethod = CHAP
discovery.sendtargets.auth.username = host
discovery.sendtargets.auth.password = secret-of-host
node.session.auth.authmethod = CHAP
node.session.auth.chap_algs = SHA256,MD5
node.session.auth.username = host
node.session.auth.password = secret-of-host
node.session.auth.username_in = array
node.session.auth.password_in = secret-of-target
node.conn[0].iscsi.HeaderDigest = CRC32C
node.conn[0].iscsi.DataDigest = CRC32C
node.conn[0].timeo.noop_out_timeout = 120
node.session.timeo.replacement_timeout = 600
`;

describeWith([...GUEST_TOOLS, 'iscsiadm', 'iscsid', 'mkfs.ext4'], 'open-iscsi', () => {
  it('keeps ext4 whole, and every synced file, while the server is killed under load', async () => {
    const guest = await bootGuest({ disks: [128 * MIB], modules: ['iscsi_tcp', 'sd_mod', 'ext4'] });
    onTestFinished(() => guest.close());
    const files = {
      secret: 'secret-of-host',
      mutual: 'secret-of-target',
      allow: `default ${INITIATOR}`,
      'iscsid.conf': ISCSID_CONF,
    };
    for (const [name, text] of Object.entries(files)) writeFileSync(join(guest.share, name), text, { mode: 0o600 });
    await guest.sh('hibachi format /run/cache --size 32M --backing /dev/vda --volatile');
    const first = await startServer(guest, '/run/cache', `${FLAGS} --volatile`);

    const session = await guest.sh(`
      rm -rf /etc/iscsi/nodes /etc/iscsi/send_targets
      mkdir -p /run/lock /mnt/lun
      cp /share/iscsid.conf /etc/iscsi/
      echo InitiatorName=${INITIATOR} >/etc/iscsi/initiatorname.iscsi
      iscsid >/run/iscsid.log 2>&1
      iscsiadm --mode discovery --type sendtargets --portal 127.0.0.1
      iscsiadm --mode node --login
      until [ -b /dev/sda ]; do sleep 0.2; done
      mkfs.ext4 -q /dev/sda
      mount /dev/sda /mnt/lun
      iscsiadm --mode session --print 2
      cat /sys/block/sda/queue/{write_cache,fua}`);
    expect(session).toMatch(/HeaderDigest: CRC32C[^]*DataDigest: CRC32C[^]*write back\n1$/);

    const synced = new SyncedFiles(guest, '/mnt/lun');
    const load = synced.write();
    await load.more(4);
    expect((await first.stop('KILL')).code).toBe(137);
    await startServer(guest, '/run/cache', `${FLAGS} --volatile`);
    await load.more(4);
    expect(await load.stop()).toMatchObject({ code: 0, stderr: '' });

    await guest.sh('umount /mnt/lun; blockdev --flushbufs /dev/sda; e2fsck -fn /dev/sda; mount /dev/sda /mnt/lun');
    expect(await synced.verify()).toBeGreaterThanOrEqual(8);
    await guest.sh('fstrim /mnt/lun; umount /mnt/lun; iscsiadm --mode node --logout');
    const kernelLog = await guest.sh('dmesg');
    expect(kernelLog).toMatch(/detected conn error/);
    expect(kernelLog).not.toMatch(/I\/O error|EXT4-fs error/);
  });
});
