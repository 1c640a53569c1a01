import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, chownSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { networkInterfaces, userInfo } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { FRONT_ENDS } from '../../src/frontend/registry.js';
import { LocalUsers } from '../../src/net/local-users.js';
import { identifyPeer } from '../../src/net/peer.js';
import { serve as serveIscsi } from '../iscsi/initiator.js';
import { MIB, serveDevices } from '../nbd/raw-client.js';
import { MemoryDevice } from '../support/memory-device.js';
import { run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const hasIpv6 = Object.values(networkInterfaces()).some((each) => each.some(({ address }) => address === '::1'));
const HOSTS = hasIpv6 ? ['127.0.0.1', '::1', '::ffff:127.0.0.1'] : ['127.0.0.1'];

async function listenOn(host) {
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true }).listen(0, host);
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  const accepted = once(server, 'connection').then(([socket]) => socket);
  onTestFinished(async () => void (await accepted).destroy());
  return { port: server.address().port, accepted };
}

describe.each(HOSTS)('on %s', (host) => {
  it("the server's own user is admitted, but not through a socket that is closed", async () => {
    const { port, accepted } = await listenOn(host);
    const client = connect({ host, port });
    const [socket] = await Promise.all([accepted, once(client, 'connect')]);
    expect(new LocalUsers().refusalOf(identifyPeer(socket))).toBeUndefined();
    await once(client.destroy(), 'close');
    expect(new LocalUsers().refusalOf(identifyPeer(socket))).toContain('closed its socket');
  });
});

it.each(FRONT_ENDS)('$title refuses to start with a local user who does not exist', (frontEnd) => {
  const check = (...localUsers) => frontEnd.prepare({ addresses: [], localUsers });
  expect(() => check('no such user')).toThrow(/--local-user 'no such user'/);
  expect(() => check('')).toThrow('is not a user');
  expect(() => check(userInfo().username, '12345', '*')).not.toThrow();
});

describeWith(['root', 'setpriv', 'nbdinfo', 'iscsi-inq', 'openssl'], 'the user nobody', () => {
  const uid = () => spawnSync('id', ['-u', 'nobody'], { encoding: 'utf8' }).stdout.trim();
  const asNobody = (...command) => run('setpriv', ['--reuid', uid(), '--regid', uid(), '--clear-groups', ...command]);
  const serveNbd = (settings, options) =>
    serveDevices({ disk: new MemoryDevice(MIB) }, settings, { tcp: true, ...options });
  const iscsiUri = ({ server }) => server.uris('default')[0];

  it.each(HOSTS)('is refused on %s by both protocols, and logged with the flag that admits them', async (host) => {
    const addresses = [{ host, port: 0 }];
    const [nbd, iscsi] = [await serveNbd({}, { addresses }), await serveIscsi({ addresses })];
    for (const command of [
      ['nbdinfo', nbd.uri],
      ['nbdinfo', '--list', nbd.uri],
      ['iscsi-inq', iscsiUri(iscsi)],
    ]) {
      expect((await asNobody(...command)).code).not.toBe(0);
      expect((await run(command[0], command.slice(1))).code).toBe(0);
    }
    for (const { logged } of [nbd, iscsi]) expect(logged.join()).toContain('--local-user nobody');
  });

  it('is admitted by name, by number or with everyone, and not with another', async () => {
    for (const user of ['nobody', uid(), '*', '12345']) {
      const [nbd, iscsi] = [await serveNbd({}, { localUsers: [user] }), await serveIscsi({ localUsers: [user] })];
      const results = [await asNobody('nbdinfo', nbd.uri), await asNobody('iscsi-inq', iscsiUri(iscsi))];
      expect(results.map(({ code }) => code === 0)).toEqual(Array(2).fill(user !== '12345'));
    }
  });

  it('is admitted with a key or CHAP, and not by TLS that asks for nothing', async () => {
    const cwd = scratchFolder();
    chmodSync(cwd, 0o755);
    const keys = join(cwd, 'keys.psk');
    writeFileSync(keys, `alice:${'ab'.repeat(32)}`, { mode: 0o600 });
    chownSync(keys, Number(uid()), Number(uid()));
    const { uri } = await serveNbd({ 'tls-psk': keys, tls: 'optional' });
    expect((await asNobody('nbdinfo', `${uri.replace('://', '://alice@')}?tls-psk-file=${keys}`)).code).toBe(0);
    expect((await asNobody('nbdinfo', uri.replace('nbds', 'nbd'))).code).toBe(1);

    const iscsi = await serveIscsi({ chap: { initiator: { user: 'host', secret: 'secret-of-host' } } });
    expect((await asNobody('iscsi-inq', iscsiUri(iscsi).replace('://', '://host%secret-of-host@'))).code).toBe(0);

    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=server
      -keyout server-key.pem -out server-cert.pem -config /dev/null`;
    await run('openssl', request.split(/\s+/), { cwd });
    const anonymous = await serveNbd({ 'tls-certificates': cwd });
    const unverified = `${anonymous.uri}?tls-verify-peer=0`;
    expect((await asNobody('nbdinfo', unverified)).code).toBe(1);
    expect(anonymous.logged.join()).toContain('--local-user nobody');
  });

  it("cannot reach a Unix socket in an open folder, whatever the server's umask", async () => {
    const mask = process.umask(0);
    const { address, uri } = await serveNbd({}, { tcp: false }).finally(() => process.umask(mask));
    chmodSync(join(address.path, '..'), 0o777);
    expect((await asNobody('nbdinfo', uri)).stderr).toContain('Permission denied');
  });
});
