import { once } from 'node:events';
import { appendFileSync, chmodSync, copyFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { describe, expect, it } from 'vitest';
import { openNbdBacking } from '../../src/backing/nbd-backing.js';
import { readPskFile } from '../../src/net/nbd/credentials.js';
import { NBD_FRONT_END } from '../../src/frontend/nbd/server.js';
import { MemoryDevice } from '../support/memory-device.js';
import { run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';
import { certificates, Peer, succeed } from './peers.js';
import { go, MIB, option, OPTION_ERROR, RawClient, READ, request, serveDevices } from './raw-client.js';

const KEY = '0123456789abcdef'.repeat(4);

function keyFile(content = `alice:${KEY}\n`) {
  const path = join(scratchFolder(), 'keys.psk');
  writeFileSync(path, content);
  return path;
}

async function roundTrip(uri) {
  const backing = await openNbdBacking(uri, { reconnect: false });
  try {
    const [data, back] = [Buffer.alloc(MIB, 'secret!'), Buffer.alloc(MIB)];
    await backing.write(0, data);
    await backing.read(0, back);
    expect(back.equals(data)).toBe(true);
  } finally {
    await backing.close();
  }
}

const serve = (settings, options) =>
  serveDevices({ disk: new MemoryDevice(4 * MIB) }, settings, { tcp: true, ...options });
const size = (uri) => run('nbdinfo', ['--size', uri]);
const plain = (uri) => uri.replace('nbds', 'nbd');
const as = (user, uri, file) => `${uri.replace('://', `://${user}@`)}?tls-psk-file=${file}`;

function qemuIo(credentials, { port }) {
  const image = `driver=nbd,host=127.0.0.1,port=${port},tls-creds=tls`;
  const commands = ['-c', 'write -P 7 1M 2M', '-c', 'read -P 7 1M 2M'];
  return succeed('qemu-io', ['--object', `${credentials},id=tls,endpoint=client`, '--image-opts', image, ...commands]);
}

describeWith(['nbdinfo', 'qemu-io', 'nbdkit', 'openssl'], 'NBD over TLS', () => {
  it('refuses keys that every user can read', async () => {
    const file = keyFile();
    const folder = dirname(file);
    const keys = [file, ...['server-cert.pem', 'server-key.pem'].map((name) => join(folder, name))];
    for (const key of keys) appendFileSync(key, '');
    for (const path of [folder, ...keys]) chmodSync(path, 0o755);
    await expect(serve({ 'tls-psk': file })).rejects.toThrow(`chmod o-r ${file}`);
    await expect(serve({ 'tls-certificates': folder })).rejects.toThrow(`chmod o-r ${keys[2]}`);
  });

  it.each([true, false])(
    'admits the holders of a key, and nobody else (reusing the read buffer: %s)',
    async (reuseReadBuffer) => {
      const file = keyFile();
      const { uri, address, logged } = await serve({ 'tls-psk': file }, { reuseReadBuffer });
      expect((await size(as('alice', uri, file))).stdout).toBe(`${4 * MIB}\n`);
      await qemuIo(`tls-creds-psk,dir=${join(file, '..')},username=alice`, address);
      await roundTrip(as('alice', uri, file));
      expect(logged).toEqual([]);

      const wrong = keyFile(`alice:${'ff'.repeat(32)}\nbob:${KEY}\n`);
      for (const refused of [plain(uri), as('alice', uri, wrong), as('bob', uri, wrong)]) {
        expect((await size(refused)).code).toBe(1);
        await expect(roundTrip(refused)).rejects.toThrow(/requires TLS|TLS failed/);
      }
      expect(logged.join()).toContain('TLS failed');
      expect(logged.join()).not.toContain(KEY);
    },
  );

  it('shows a certificate, and may demand one', async () => {
    const [folder, foreign, anonymous] = [await certificates(), await certificates(), scratchFolder()];
    copyFileSync(join(folder, 'ca-cert.pem'), join(anonymous, 'ca-cert.pem'));
    const open = await serve({ 'tls-certificates': folder, tls: 'optional' });
    await roundTrip(plain(open.uri));
    await roundTrip(`${open.uri}?tls-certificates=${anonymous}`);
    await expect(roundTrip(`${open.uri}?tls-certificates=${foreign}`)).rejects.toThrow(/certificate|signature/);
    await expect(roundTrip(`${open.uri}?tls-certificates=${folder}&tls-hostname=other`)).rejects.toThrow('altnames');
    // A certificate is no proof of holding the key.
    await expect(roundTrip(as('alice', open.uri, keyFile()))).rejects.toThrow(/certificate|TLS failed/);

    const { uri, address } = await serve({ 'tls-certificates': folder, 'tls-verify-peer': 'on' });
    expect((await size(`${uri}?tls-certificates=${folder}`)).code).toBe(0);
    await qemuIo(`tls-creds-x509,dir=${folder}`, address);
    copyFileSync(join(folder, 'ca-cert.pem'), join(foreign, 'ca-cert.pem'));
    for (const other of [anonymous, foreign]) {
      expect((await size(`${uri}?tls-certificates=${other}`)).code).toBe(1);
      await expect(roundTrip(`${uri}?tls-certificates=${other}`)).rejects.toThrow('cannot open');
    }

    copyFileSync(join(foreign, 'server-key.pem'), join(folder, 'server-key.pem'));
    await expect(serve({ 'tls-certificates': folder })).rejects.toThrow('must match the certificate');
  });

  it('counts certificates that ask for none in return as insecure', async () => {
    const settings = { 'tls-certificates': await certificates() };
    // This only checks: nothing listens.
    const check = (more) => () =>
      NBD_FRONT_END.prepare({ addresses: [{ host: '0.0.0.0', port: 0 }], settings: { ...settings, ...more } });
    expect(check({})).toThrow(/use --tls-verify-peer, or allow it with --insecure/);
    expect(check({ 'tls-verify-peer': 'on' })).not.toThrow();
    expect(check({ insecure: 'on' })).not.toThrow();
  });

  it('reaches nbdkit as a backing', async () => {
    const [file, folder] = [keyFile(), await certificates()];
    for (const [flags, query] of [
      [[`--tls-psk=${file}`], `tls-psk-file=${file}`],
      [[`--tls-certificates=${folder}`, '--tls-verify-peer'], `tls-certificates=${folder}`],
    ]) {
      const peer = await new Peer().nbdkit('--tls=require', ...flags, 'memory', '1M');
      await roundTrip(`${peer.uri.replace('nbd+', 'nbds+')}&${query}`);
    }
  });
});

describe('STARTTLS', () => {
  it('forgets what was negotiated before it, and is taken once', async () => {
    const client = await RawClient.greeted((await serve({ 'tls-psk': keyFile(), tls: 'optional' })).address);
    for (const bytes of [option(8), option(5)]) expect((await client.ask(bytes))[0].type).toBe(1);
    const pskCallback = () => ({ identity: 'alice', psk: Buffer.from(KEY, 'hex') });
    client.use(connectTls({ socket: client.socket, pskCallback, checkServerIdentity: () => undefined }));
    await once(client.socket, 'secureConnect');
    expect((await client.ask(option(5)))[0].type).toBe(OPTION_ERROR + 3);
    await client.ask(go());
    expect(await client.call(request(READ, 0, 512), 512)).toEqual({ cookie: 1n, error: 0, data: Buffer.alloc(512) });
  });

  it('lets nothing through in plain text when it is required', async () => {
    const { address, logged } = await serve({ 'tls-psk': keyFile() });
    const client = await RawClient.greeted(address);
    for (const bytes of [option(3), option(8), go()]) expect((await client.ask(bytes))[0].type).toBe(OPTION_ERROR + 5);
    client.send(option(5), go());
    await client.hungUp();
    const old = await RawClient.greeted(address);
    old.send(option(1));
    await expect(old.take(1)).rejects.toThrow('closed');
    expect(logged).toEqual([expect.stringContaining('plain text follows'), expect.stringContaining('TLS is required')]);
  });

  it('counts against the time for the handshake', async () => {
    const { address, logged } = await serve({ 'tls-psk': keyFile(), 'nbd-handshake-timeout': '300ms' });
    const client = await RawClient.greeted(address);
    client.send(option(5));
    await client.hungUp();
    expect(logged).toEqual([expect.stringContaining('no handshake')]);
  });
});

describe('TLS settings', () => {
  // This only checks: nothing listens.
  const check = (settings) => () => NBD_FRONT_END.prepare({ addresses: [{ host: '0.0.0.0', port: 0 }], settings });

  it('must require TLS beyond loopback, unless waived', () => {
    expect(check({})).toThrow('--insecure');
    expect(check({ 'tls-psk': keyFile(), tls: 'optional' })).toThrow('--tls require');
    expect(check({ tls: 'require', insecure: 'on' })).toThrow('needs --tls-certificates or --tls-psk');
    expect(check({ 'tls-certificates': scratchFolder() })).toThrow(/cannot read .*server-cert.pem/);
    expect(check({ insecure: 'on' })).not.toThrow();
    expect(check({ 'tls-psk': keyFile() })).not.toThrow();
  });

  it('take a key file however it was saved, and never quote it', () => {
    const saved = `\ufeff# keys\r\n\r\n zoë : ${KEY.toUpperCase()} \r\n`;
    for (const bytes of [Buffer.from(saved), Buffer.from(saved, 'utf16le'), Buffer.from(saved, 'utf16le').swap16()]) {
      expect([...readPskFile(keyFile(bytes))]).toEqual([['zoë', Buffer.from(KEY, 'hex')]]);
    }
    for (const bad of ['', KEY, `a:${KEY}x`, 'a:0123456789', `a:${KEY}\na:${KEY}00`]) {
      expect(() => readPskFile(keyFile(bad))).toThrow(/^(?!.*0123456789).*keys\.psk/);
    }
  });
});
