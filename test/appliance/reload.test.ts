import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { findServer } from '../../src/server/control/client.js';
import { readStatus } from '../../src/server/operate.js';
import { HOST, logIn, TARGET } from '../iscsi/initiator.js';
import { certificates } from '../nbd/peers.js';
import { read, write } from '../scsi/cdb.js';
import { sparseFile, system } from '../support/loop-device.js';
import { run } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import {
  bytesOf,
  connect,
  DATA,
  DATA_AT,
  expectData,
  expectRefusal,
  MIB,
  newCache,
  readFrom,
  until,
} from './fixtures.js';

const BASE = 'cache = "cache.img"\nnbd = "127.0.0.1:0"\niscsi = "127.0.0.1:0"\nidle-flush = "off"\n';

/** A server with the volumes `default` and `logs`, whose config file is `BASE` and then `config`. */
async function start(config, files = {}, flags = []) {
  const made = await newCache();
  const pathOf = (name) => join(made.folder, name);
  const save = (name, text) => writeFileSync(pathOf(name), text, { mode: 0o600 });
  const configure = (text, base = BASE) => save('hibachi.toml', base + text);
  configure(config);
  for (const [name, text] of Object.entries(files)) save(name, text);
  const server = await serve(undefined, ['--config', pathOf('hibachi.toml'), ...flags]);
  const control = await findServer(made.cache);
  await control.attach({ backing: sparseFile(MIB, made.folder, 'logs.img'), name: 'logs' });
  const [nbdPort, iscsiPort] = server.uris.map((uri) => Number(new URL(uri).port));
  return {
    ...made,
    server,
    control,
    pathOf,
    save,
    configure,
    reload: (request = {}) => control.reload(request),
    portal: { host: '127.0.0.1', port: iscsiPort },
    nbd: (volume) => `nbd://127.0.0.1:${nbdPort}/${volume}`,
    lun: (number, login = '') => `iscsi://${login}127.0.0.1:${iscsiPort}/${TARGET}/${number}`,
  };
}

const hostsOf = async (cache) => (await readStatus(cache)).volumes.flatMap(({ hosts }) => hosts);
const qemuIo = (uri, command, ...flags) => run('qemu-io', [...flags, '-f', 'raw', '-c', command, uri]);
const succeeds = async (...command) => (await run(command[0], command.slice(1))).code === 0;

describeWith(['nbdinfo', 'qemu-io', 'iscsi-inq', 'openssl', 'mkfifo', 'bash'], 'reload', () => {
  it('gives each host its own volumes, over both protocols, and follows the list without a lost connection', async () => {
    const { cache, nbd, lun, portal, save, reload, server } = await start('allow-file = "allow"', {
      allow: `default 127.0.0.0/8 read-only\n* ${HOST}`,
    });
    const listing = JSON.parse((await run('nbdinfo', ['--json', '--list', nbd('')])).stdout).exports;
    expect(listing).toMatchObject([{ 'export-name': 'default', is_read_only: true }]);
    expect((await qemuIo(nbd('logs'), 'read 0 4k', '-r')).stderr).toContain('is being served to this client');
    expect((await qemuIo(lun(0), 'write 0 4k')).stderr).toContain('write protected');
    expect([(await qemuIo(lun(0), 'read 0 4k', '-r')).code, await succeeds('iscsi-inq', lun(1))]).toEqual([0, false]);

    const initiator = await logIn(portal);
    save('allow', `* 127.0.0.1`);
    expect(await reload()).toMatchObject({ changed: [], hosts: [] });
    const [disk, logs] = [await connect(nbd('default')), await connect(nbd('logs'))];
    await disk.write(DATA_AT, DATA);

    save('allow', `default 127.0.0.1 read-only\ndefualt ${HOST}`);
    const preview = await succeed(['reload', cache, '--dry-run']);
    expect(preview).toMatch(/Now read-only on default: NBD client 127[^]*Cut off from logs: NBD client .*allow list/);
    expect(preview).toMatch(/Cut off from logs: iSCSI initiator[^]*no volume of this cache: defualt/);
    await logs.write(0, DATA);

    expect((await reload()).hosts).toHaveLength(4);
    await expect(readFrom(logs, 0)).rejects.toThrow();
    await expect(disk.write(DATA_AT, Buffer.alloc(4096))).rejects.toMatchObject({ code: 'EPERM' });
    expectData(await readFrom(disk));
    const outcomes = [];
    while (outcomes.length < 3) outcomes.push((await initiator.run(write(0, 1), { data: Buffer.alloc(512) })).outcome);
    expect(outcomes).toEqual(['06/2a/01', '06/3f/0e', '07/27/00']);
    expect((await initiator.run(read(0, 1), { reads: 512, lun: 1 })).outcome).toBe('05/25/00');
    expect(await hostsOf(cache)).toEqual([
      expect.stringMatching(/NBD.*read-only/),
      `iSCSI initiator ${HOST}, read-only`,
    ]);

    save('allow', 'default unix');
    await Promise.all([once(initiator.socket, 'close'), reload()]);
    await until(async () => (await hostsOf(cache)).length === 0);
    await until(() => /"volume":"logs","access":"none"/.test(server.log()));
  });

  it('keeps the holders of a key or secret that stays, and cuts off the others', async () => {
    const keys = (...users) => users.map((user) => `${user[0]}:${Buffer.alloc(16, user).toString('hex')}`).join('\n');
    const { cache, nbd, lun, save, pathOf, reload } = await start(
      'tls-psk = "keys"\nchap-user = "hosts"\nchap-secret-file = "secret"\nallow-file = "allow"',
      {
        keys: keys('a1', 'b1', 'c1'),
        own: keys('a1', 'b1', 'c1', 'd1'),
        secret: 'the-first-secret',
        allow: '* *\n* psk:d ro',
      },
    );
    const as = (user) => `${nbd('default').replace('nbd://', `nbds://${user}@`)}?tls-psk-file=${pathOf('own')}`;
    const hosts = await Promise.all(['a', 'b', 'c'].map((user) => connect(as(user))));
    const session = spawn('qemu-io', ['-f', 'raw', lun(0, 'hosts%the-first-secret@')]);
    onTestFinished(() => void session.kill('SIGKILL'));
    await until(async () => (await hostsOf(cache)).length === 5);
    expect(await succeeds('nbdinfo', as('d'))).toBe(false);

    save('keys', keys('a1', 'b2', 'd1'));
    const lost = { host: expect.stringContaining('NBD'), access: 'none', cause: expect.stringContaining('key') };
    expect((await reload()).hosts).toMatchObject([lost, lost]);
    const outcomes = await Promise.allSettled(hosts.map((host) => readFrom(host)));
    expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'rejected']);
    expect(await succeeds('nbdinfo', '--is', 'read-only', as('d'))).toBe(true);

    save('secret', 'the-second-secret');
    expect((await reload()).hosts.map(({ cause }) => cause)).toEqual(
      Array(2).fill('the CHAP user or secret has changed'),
    );
    const logsIn = (secret) => succeeds('iscsi-inq', lun(0, `hosts%the-${secret}-secret@`));
    expect([await logsIn('first'), await logsIn('second')]).toEqual([false, true]);
    await hosts[0].write(0, DATA);
  });

  it('shows a renewed certificate to new hosts, and keeps a host until its authority goes', async () => {
    const [old, renewed] = [await certificates(), await certificates()];
    const { nbd, configure, pathOf, save, reload } = await start(`tls-certificates = "${old}"\ntls-verify-peer = true`);
    const holderOf = (folder) => `${nbd('default').replace('nbd', 'nbds')}?tls-certificates=${folder}`;
    const host = await connect(holderOf(old));

    mkdirSync(pathOf('pki'));
    for (const name of ['server-cert.pem', 'server-key.pem', 'ca-cert.pem'])
      copyFileSync(join(renewed, name), pathOf(`pki/${name}`));
    appendFileSync(pathOf('pki/ca-cert.pem'), readFileSync(join(old, 'ca-cert.pem')));
    save('allow', 'default cn:client');
    configure('tls-certificates = "pki"\ntls-verify-peer = true\nallow-file = "allow"');
    expect(await reload()).toMatchObject({ changed: ['allow-file', 'tls-certificates'], hosts: [] });
    await host.write(0, DATA);
    expect([await succeeds('nbdinfo', holderOf(renewed)), await succeeds('nbdinfo', holderOf(old))]).toEqual([
      true,
      false,
    ]);

    copyFileSync(join(renewed, 'ca-cert.pem'), pathOf('pki/ca-cert.pem'));
    expect((await reload()).hosts).toMatchObject([{ access: 'none' }]);
    await expect(readFrom(host)).rejects.toThrow();
  });

  it('changes nothing for a bad file, and names its line', async () => {
    const { cache, nbd, configure, pathOf, save, reload } = await start('');
    const host = await connect(nbd('default'));
    const good = 'mode = "write-through"\nallow-file = "allow"\n';
    save('allow', 'default unix\ndefault 10.0.0.1/8');
    configure(good);
    await expectRefusal(['reload', cache], [/allow, line 2: word 2/], { code: 2 });

    save('allow', 'default unix');
    save('keys', '\nalice:xyz');
    system('mkfifo', pathOf('pipe'));
    for (const [bad, message] of [
      ['max-drity = "1M"', /hibachi.toml, line 7: .*did you mean max-dirty/],
      ['tls-psk = "keys"', /keys, line 2/],
      ['chap-user = "hosts"', /go together/],
      ['tls-psk = "pipe"', /can be read only once/],
      ['local-user = "no-such-user"', /no such user/],
    ]) {
      configure(good + bad);
      await expect(reload()).rejects.toThrow(message);
    }
    configure('', BASE.replace('nbd = "127.0.0.1', 'nbd = "0.0.0.0'));
    await expect(reload()).rejects.toThrow(/anyone who reaches/);
    await expect(reload({ config: pathOf('allow') })).rejects.toThrow(/started with .*hibachi.toml/);
    await host.write(DATA_AT, DATA);
    expect(await readStatus(cache)).toMatchObject({
      settings: { mode: 'write-back' },
      overrides: { 'idle-flush': 'off' },
    });
  });

  it('applies caching keys without storing them or undoing a set, and says what waits for a restart', async () => {
    const { cache, backing, nbd, configure, control, pathOf, reload, server } = await start(
      'max-dirty = "4M"\nwrite-timeout = "30s"\ndram = "2M"',
      {},
      ['--dwpd', '5'],
    );
    await (await connect(nbd('default'))).write(DATA_AT, DATA);
    await control.set({ key: 'max-dirty', value: '2M' });
    configure(
      'max-dirty = "4096K"\ndram = "4M"\nmode = "write-through"\ndwpd = 1\nio-uring = true\nlog-level = "error"',
    );
    expect((await succeed(['reload', '--config', pathOf('hibachi.toml')])).trim().split('\n')).toEqual([
      'Reloaded.',
      'Changed: log-level, mode, write-timeout',
      'Not until a restart: dram',
      "Ignored, since the server's flags win: dwpd",
    ]);
    expectData(bytesOf(backing));
    const settings = { mode: 'write-through', 'max-dirty': '2m', 'write-timeout': '20s', dwpd: '5' };
    expect(await readStatus(cache)).toMatchObject({ dramBytes: 2 * MIB, settings });
    expect(await reload()).toMatchObject({ changed: [], needRestart: ['dram'] });

    expect((await server.stop()).stderr).not.toContain('"stopping"');
    expect((await readStatus(cache)).settings).toEqual({ 'max-dirty': '2m' });
    await expectRefusal(['reload', cache], [/no server/]);
  });

  it('is not needed for a secret that comes through a pipe, which a start reads once', async () => {
    const { cache, folder } = await newCache();
    const pipe = join(folder, 'pipe');
    system('mkfifo', '-m', '644', pipe);
    const writer = run('bash', ['-c', 'echo a-piped-secret > "$0"', pipe]);
    const { uri } = await serve(cache, ['--iscsi', '127.0.0.1:0', '--chap-user', 'hosts', '--chap-secret-file', pipe]);
    await writer;
    expect(await succeeds('iscsi-inq', uri.replace('://', '://hosts%a-piped-secret@'))).toBe(true);
  });
});
