import { afterAll, beforeAll, expect, it } from 'vitest';
import { describeWith } from '../support/tools.js';
import { bootGuest, GUEST_TOOLS, PROJECT, quoted } from './harness/guest.js';

const MIB = 2 ** 20;
const PACKAGED = quoted(`${PROJECT}/packaging/udev`);
const RULE = '/etc/udev/rules.d/63-zz-hibachi.rules';
const UUID = '11111111-2222-3333-4444-555555555555';
const REPLAY = 'udevadm control --reload; udevadm trigger --subsystem-match=block --action=add; udevadm settle';

describeWith(
  [...GUEST_TOOLS, '/lib/systemd/systemd-udevd', 'mdadm', 'lvm', 'sfdisk'],
  'the udev rule, under udev',
  () => {
    let guest;
    const links = async (device) => (await guest.sh(`udevadm info --query=symlink ${device}`)).split(' ');
    const hostArrays = () => guest.sh('grep -c "raid1 md0" /proc/mdstat || true');
    const warnings = async () => {
      const { findings } = JSON.parse((await guest.run('hibachi doctor /dev/vdd --json')).stdout);
      return findings.filter(({ check, level }) => check === 'backing' && level !== 'ok').map(({ finding }) => finding);
    };

    // Two backings: an array on which a host keeps a RAID1, and a disk with a file system and a physical volume.
    beforeAll(async () => {
      guest = await bootGuest({ disks: Array(4).fill(64 * MIB), modules: ['raid0', 'raid1', 'dm_mod', 'ext4'] });
      await guest.sh(`
      mkdir -p /etc/mdadm; echo 'HOMEHOST <ignore>' >/etc/mdadm/mdadm.conf; : >/etc/fstab
      rm -f /etc/blkid.conf /etc/udev/rules.d/*hibachi*
      mdadm --create /dev/md0 --run --level=0 --raid-devices=2 /dev/vda /dev/vdb
      mdadm --create /dev/md1 --run --level=1 --force --raid-devices=1 --metadata=1.2 /dev/md0
      mdadm --stop /dev/md1
      printf 'label: gpt\\n,20M\\n,20M\\n' | sfdisk -q /dev/vdc
      mkfs.ext4 -q -U ${UUID} -L data /dev/vdc1
      pvcreate -q /dev/vdc2
      uuid=$(mdadm --detail --export /dev/md0 | sed -n s/MD_UUID=//p)
      sed -e "s/00000000:[0:]*/$uuid/" -e '/^ENV{MD_UUID}/a ENV{ID_SERIAL}=="disk2", ENV{HIBACHI_BACKING}="disk"' \\
        ${PACKAGED}/63-zz-hibachi.rules >${RULE}
      /lib/systemd/systemd-udevd --daemon --resolve-names=never
      ${REPLAY}`);
    });
    afterAll(() => guest?.close());

    it("keeps a host's RAID1 from being assembled", async () => {
      expect(await hostArrays()).toBe('0');
      expect((await links('/dev/md0')).join(' ')).toMatch(/(?=.*by-id\/md-uuid-).*hibachi\/array/);
    });

    it('keeps the links that name the hardware, and drops those that name its content', async () => {
      expect(await links('/dev/vdc')).toEqual(
        expect.arrayContaining([
          'hibachi/disk',
          'disk/by-id/virtio-disk2',
          expect.stringMatching(/^disk\/by-path\/pci/),
        ]),
      );
      const folders = (await links('/dev/vdc1')).map((link) => link.replace(/\/[^/]*$/, ''));
      expect([...new Set(folders)].sort()).toEqual(['disk/by-id', 'disk/by-path']);
    });

    it('leaves ways in that doctor finds, until each is closed as it says', async () => {
      await guest.sh(`
      hibachi format /dev/vdd --backing /dev/md0
      hibachi attach /dev/vdd /dev/vdc --name disk
      echo /dev/disk/by-id/virtio-disk2-part1 /mnt ext4 noauto >/etc/fstab`);
      expect(await guest.sh(`findfs UUID=${UUID}`)).toBe('/dev/vdc1');
      const found = [/UUID=/, /--assemble --scan.*\/dev\/md0/, /UUID=/, /fstab/, /LVM.*\/dev\/vdc2/];
      expect(await warnings()).toEqual(found.map((finding) => expect.stringMatching(finding)));

      await guest.sh(`
      cp ${PACKAGED}/blkid.conf /etc/blkid.conf
      : >/etc/fstab
      echo 'DEVICE /dev/vda /dev/vdb' >>/etc/mdadm/mdadm.conf
      echo 'devices { global_filter = [ "r|^/dev/vdc2$|" ] }' >/etc/lvm/lvm.conf`);
      expect(await warnings()).toEqual([]);
      for (const tag of [`UUID=${UUID}`, 'LABEL=data']) {
        expect((await guest.run(`mount ${tag} /mnt`)).stderr).toContain("can't find");
      }
    });

    it('comes too late under a later name, which doctor finds', async () => {
      await guest.sh(`
      sed -i /^DEVICE/d /etc/mdadm/mdadm.conf
      mv ${RULE} /etc/udev/rules.d/68-hibachi.rules
      ${REPLAY}`);
      expect(await hostArrays()).toBe('1');
      expect(await warnings()).toContainEqual(expect.stringContaining('68-hibachi.rules runs after md'));
    });
  },
);
