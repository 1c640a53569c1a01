import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS } from './harness/guest.js';
import { startServer } from './harness/rig.js';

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

/** Each file is listed, with the checksum of its source, only once it and its folder are synced. */
const LOAD = `
  for ((n = 0; ; n++)); do
    [ ! -e /run/enough ] || break
    sum=$(head -c $((20000 + n % 7 * 50000)) /dev/urandom | tee /mnt/lun/$n | md5sum)
    sync /mnt/lun/$n /mnt/lun
    echo "\${sum% *} /mnt/lun/$n" >>/run/synced
  done`;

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
    await guest.sh('hibachi format /run/cache --size 32M --backing /dev/vda');
    const first = await startServer(guest, '/run/cache', FLAGS);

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

    const load = guest.run(`touch /run/synced; ${LOAD}`);
    const moreFiles = (count) =>
      guest.sh(`
        touch /run/synced
        wanted=$(($(wc -l </run/synced) + ${count}))
        until (($(wc -l </run/synced) >= wanted)); do sleep 1; done`);
    const whileLoaded = (work) => Promise.race([work, load.then(({ stderr }) => Promise.reject(new Error(stderr)))]);
    await whileLoaded(moreFiles(4));
    expect((await first.stop('KILL')).code).toBe(137);
    await startServer(guest, '/run/cache', FLAGS);
    await whileLoaded(moreFiles(4));
    await guest.sh('touch /run/enough');
    expect(await load).toMatchObject({ code: 0, stderr: '' });

    const checked = await guest.sh(`
      umount /mnt/lun
      blockdev --flushbufs /dev/sda
      e2fsck -fn /dev/sda >&2
      mount /dev/sda /mnt/lun
      md5sum --check /run/synced
      fstrim /mnt/lun
      umount /mnt/lun
      iscsiadm --mode node --logout >&2`);
    expect(checked.match(/: OK$/gm).length).toBeGreaterThanOrEqual(8);
    const kernelLog = await guest.sh('dmesg');
    expect(kernelLog).toMatch(/detected conn error/);
    expect(kernelLog).not.toMatch(/I\/O error|EXT4-fs error/);
  });
});
