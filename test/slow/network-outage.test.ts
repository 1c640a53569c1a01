/** The cases run in a network namespace of their own, where the network can be cut and no other host can connect. */
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished } from 'vitest';
import { PACKAGE_ROOT } from '../../src/base/version.js';
import { logIn, serve as serveIscsi } from '../iscsi/initiator.js';
import { MIB, RawClient, READ, request, serveDevices, write } from '../nbd/raw-client.js';
import { write as scsiWrite } from '../scsi/cdb.js';
import { MemoryDevice } from '../support/memory-device.js';
import { run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

/** Node's own keepalive gives up after 40 s of silence. Set the variable for a longer outage. */
const OUTAGE_MS = 1000 * Number(process.env.HIBACHI_OUTAGE_SECONDS ?? 47);
const AFAR = { host: '192.0.2.1', port: 0 };

const setNetwork = (state) => execFileSync('ip', ['link', 'set', 'lo', state]);

function cutNetwork() {
  setNetwork('down');
  onTestFinished(() => void setNetwork('up'));
}

if (process.env.HIBACHI_OWN_NETWORK === undefined) {
  describeWith(
    ['root', 'unshare', 'ip', 'setpriv', 'nbdinfo', 'iscsi-inq', 'qemu-io'],
    'in a network of its own',
    () => {
      it('the cases of this file pass', async () => {
        const script = `ip link set lo up && ip address add ${AFAR.host} dev lo && exec "$@"`;
        const vitest = [
          process.execPath,
          'node_modules/vitest/vitest.mjs',
          'run',
          '--project',
          'slow',
          import.meta.filename,
        ];
        const env = { ...process.env, HIBACHI_OWN_NETWORK: '1', NO_COLOR: '1' };
        const { code, stdout, stderr } = await run('unshare', ['--net', 'sh', '-c', script, 'sh', ...vitest], {
          cwd: PACKAGE_ROOT,
          env,
        });
        expect([code, stdout], stdout + stderr).toEqual([0, expect.stringContaining('6 passed')]);
      });
    },
  );
} else {
  describe('a network that is out', () => {
    it("costs no idle host its connection, and no session less than iSCSI's own timeout", async () => {
      const nbd = await serveDevices({ disk: new MemoryDevice(MIB) }, { insecure: 'on' }, { addresses: [AFAR] });
      const iscsi = await serveIscsi({ addresses: [AFAR], openAccess: true, silenceTimeoutMs: 8 * OUTAGE_MS });
      const [client, initiator] = [await RawClient.open(nbd.address), await logIn(iscsi.address)];
      await sleep(500);
      cutNetwork();
      await sleep(OUTAGE_MS);
      setNetwork('up');
      expect((await client.call(request(READ, 0, 512), 512)).error).toBe(0);
      await initiator.ping();
    });

    it('delivers the write of a connection that was given up, which does not land over the newer one', async () => {
      const device = new MemoryDevice(MIB);
      const secondPath = { path: `${scratchFolder()}/nbd.sock` };
      const { address, server, logged } = await serveDevices(
        { device },
        { insecure: 'on' },
        { addresses: [AFAR, secondPath] },
      );
      const old = await RawClient.open(address);
      cutNetwork();
      old.send(write(0, Buffer.alloc(4096, 'old')));
      await old.drop();
      await (await RawClient.open(secondPath)).call(write(0, Buffer.alloc(4096, 'new')));
      setNetwork('up');
      while (server.hosts('device').length > 1) await sleep(50);
      expect(Buffer.from(device.pages.get(0)).toString('latin1', 0, 3)).toBe('new');
      expect(logged).toEqual([expect.stringContaining('left out')]);
    });
  });

  it('QEMU takes a reply whose first byte came ahead, to find out whether it is still there', async () => {
    const device = new MemoryDevice(MIB);
    const { address, uri, logged } = await serveDevices({ device }, { insecure: 'on' }, { addresses: [AFAR] });
    const commands = ['write -P 1 0 4k', 'sleep 1000', 'write -P 2 4k 256k', 'read -P 2 4k 256k'];
    const qemu = run('qemu-io', ['-f', 'raw', ...commands.flatMap((command) => ['-c', command]), uri]);
    while (device.pages.size === 0) await sleep(10);
    await (await RawClient.open(address)).call(write(0, Buffer.alloc(4096)));
    expect({ ...(await qemu), logged }).toMatchObject({ code: 0, stderr: '', logged: [] });
  });

  it('an initiator on another machine has its writes made durable, with no setting', async () => {
    const { address, device } = await serveIscsi({ addresses: [AFAR], openAccess: true });
    const calls = [];
    device.intercept = (call) => void calls.push(call.options.fua);
    await (await logIn(address)).run(scsiWrite(0, 1), { data: Buffer.alloc(512) });
    expect(calls).toEqual([true]);
  });

  it.each(['0.0.0.0', '::'])('a listener on %s asks who comes over loopback, and admits the network', async (host) => {
    const addresses = [{ host, port: 0 }];
    const nbd = await serveDevices({ disk: new MemoryDevice(MIB) }, { insecure: 'on' }, { addresses });
    const iscsi = await serveIscsi({ addresses, openAccess: true });
    const lun = new URL(iscsi.server.uris('default')[0]).pathname;
    for (const [via, admitted] of [
      ['127.0.0.1', false],
      ['127.1.2.3', false],
      [AFAR.host, true],
    ]) {
      for (const command of [
        ['nbdinfo', `nbd://${via}:${nbd.address.port}`],
        ['iscsi-inq', `iscsi://${via}:${iscsi.address.port}${lun}`],
      ]) {
        const { code } = await run('setpriv', ['--reuid', '12345', '--regid', '12345', '--clear-groups', ...command]);
        expect(code === 0, command.join(' ')).toBe(admitted);
      }
    }
    for (const { logged } of [nbd, iscsi]) expect(logged.join()).toContain('--local-user 12345');
  });
}
