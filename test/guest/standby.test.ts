import { expect, it, onTestFinished } from 'vitest';
import { describeWith } from '../support/tools.js';
import { Cluster, CLUSTER_TOOLS } from './harness/cluster.js';
import { GUEST_TOOLS } from './harness/guest.js';
import { blocksUnder } from './harness/manual.js';
import { sharedLines, until } from './harness/rig.js';
import { SyncedFiles } from './harness/synced-files.js';

const SERVING = '[ -s /run/resource-agents/hibachi-cache.uris ]';
const IN_STEP = 'grep -q UpToDate/UpToDate /proc/drbd';
const CLAIMS = '/var/lib/hibachi';

describeWith([...GUEST_TOOLS, ...CLUSTER_TOOLS, 'mkfs.ext4'], 'a standby under Pacemaker', () => {
  it(
    'takes over with every answered write, hands back, and refuses with old data',
    { timeout: 3_000_000 },
    async () => {
      const cluster = new Cluster();
      onTestFinished(async ({ task }) => {
        for (const guest of task.result.state === 'fail' ? Object.values(cluster.guests) : [])
          console.error(sharedLines(guest, 'syslog').slice(-80).join('\n'));
        await cluster.close();
      });
      const [install, format, load] = blocksUnder('standby.md', 'Set it up');
      const beta = await cluster.boot('beta');
      let alpha = await cluster.boot('alpha');
      await Promise.all([alpha, beta].map((guest) => guest.sh(install)));
      await alpha.sh(`${format}${until(IN_STEP)}`);
      cluster.configure(load);
      await Promise.all(['alpha', 'beta'].map((name) => cluster.join(name)));
      await alpha.sh(until(SERVING), { timeoutMs: 1_200_000 });

      const [connect] = blocksUnder('hosts.md', 'NBD')[0].split('\n');
      await beta.sh(`${connect}; mkfs.ext4 -q -N 1024 -J size=4 /dev/nbd0 200M; mount /dev/nbd0 /mnt/volume`);
      const synced = new SyncedFiles(beta, '/mnt/volume');
      let writer = synced.write({ pauseSeconds: 1 });
      await writer.more(3);

      // Past the file system's end, a write that is answered and never flushed.
      await beta.sh('head -c 64k /dev/urandom >/run/raw; dd if=/run/raw of=/dev/nbd0 bs=64k seek=3500 oflag=direct');
      const claims = await alpha.sh(`tar -C ${CLAIMS} -c --exclude '*.draft' claims | base64 -w0 || [ $? = 1 ]`);
      await cluster.cutPowerOfAlpha();
      await beta.sh(until(SERVING), { timeoutMs: 1_200_000 });
      await writer.more(3);
      expect(await writer.stop()).toMatchObject({ code: 0, stderr: '' });
      await beta.sh('dd if=/dev/nbd0 bs=64k skip=3500 count=1 iflag=direct | cmp - /run/raw');

      // Alpha returns with its disk and its claim, but otherwise as new.
      alpha = await cluster.boot('alpha');
      await alpha.sh(`${install.replace(/^drbdadm .*/m, '')}\necho ${claims} | base64 -d | tar -C ${CLAIMS} -x`);
      await cluster.join('alpha');
      await beta.sh(until(IN_STEP), { timeoutMs: 1_200_000 });
      writer = synced.write({ pauseSeconds: 3 });
      await beta.sh(blocksUnder('standby.md', 'Fail over')[0], { timeoutMs: 1_200_000 });
      await alpha.sh(until(SERVING));
      await writer.more(3);

      await alpha.sh('ip route add blackhole 198.51.100.2');
      await alpha.sh(until('grep -q UpToDate/Outdated /proc/drbd'));
      await writer.more(3);
      expect(await writer.stop()).toMatchObject({ code: 0, stderr: '' });
      await beta.sh(
        'umount /mnt/volume; blockdev --flushbufs /dev/nbd0; e2fsck -fn /dev/nbd0; mount /dev/nbd0 /mnt/volume',
      );
      expect(await synced.verify()).toBeGreaterThanOrEqual(12);
      expect(await beta.sh('dmesg')).not.toMatch(/I\/O error|EXT4-fs error/);

      await cluster.cutPowerOfAlpha();
      await beta.sh(`${until(`[[ $(crm_mon -1) == *'OFFLINE: [ alpha ]'* ]]`)}; crm_resource --wait`);
      expect(await beta.sh('crm_mon -1 --inactive')).toMatch(/server\s.*Stopped/);
      expect((await beta.run('drbdadm primary cache')).code).not.toBe(0);
      const byHand = await beta.run('OCF_RESKEY_drbd_resource=cache /usr/lib/ocf/resource.d/hibachi/hibachi start');
      expect(byHand).toMatchObject({ code: 1, stderr: expect.stringContaining('is Secondary') });
    },
  );
});
