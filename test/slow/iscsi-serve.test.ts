import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { HOST, logIn } from '../iscsi/initiator.js';
import { blocksOf, bytes, vpd, write } from '../scsi/cdb.js';
import { sparseFile } from '../support/loop-device.js';
import { run, scratchFolder } from '../support/run.js';
import { makeCache, serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';

const ISCSI = ['--iscsi', '127.0.0.1:0'];
const portalOf = (uri) => ({ host: '127.0.0.1', port: Number(new URL(uri).port) });

describeWith(['qemu-io', 'iscsi-inq', '/dev/shm'], 'hibachi serve', () => {
  it('shows NBD and iSCSI the same bytes, also at the end of 30 TB', async () => {
    const sizeBytes = 30 * 2 ** 40;
    const { cache } = await makeCache({ backing: sparseFile(sizeBytes, scratchFolder('/dev/shm'), 'array.img') });
    const { uris } = await serve(cache, ['--nbd', '127.0.0.1:0', ...ISCSI]);
    const ranges = [
      [0, 512],
      [2 ** 41 - 1536, 70_144],
      [2 ** 44 - 512, 4096],
      [sizeBytes - 2 ** 20, 2 ** 20],
    ];
    const each = async (uri, verb, pattern) => {
      const commands = ranges.flatMap(([at, length], index) => ['-c', `${verb} -P ${pattern + index} ${at} ${length}`]);
      return (await run('qemu-io', ['-f', 'raw', ...commands, uri])).code;
    };
    for (const [index, [writer, reader]] of [uris, uris.toReversed()].entries()) {
      const pattern = 10 * (index + 1);
      expect([await each(reader, 'read', pattern), await each(writer, 'write', pattern)]).toEqual([1, 0]);
      expect(await each(reader, 'read', pattern)).toBe(0);
    }
  });

  it('takes secrets and the allow list from files, and never shows a secret', async () => {
    const { cache, folder } = await makeCache();
    const [secret, allow] = [join(folder, 'secret'), join(folder, 'allow')];
    writeFileSync(secret, '\ufeffsecret-of-host\r\n', { mode: 0o600 });
    writeFileSync(allow, `default ${HOST}\n`);
    const server = await serve(cache, [
      ...ISCSI,
      '--chap-user',
      'host',
      '--chap-secret-file',
      secret,
      '--iscsi-allow-file',
      allow,
    ]);
    const gets = async (name, login) =>
      (await run('iscsi-inq', ['-i', name, server.uri.replace('//', `//${login}`)])).code === 0;
    expect(await gets(HOST, 'host%secret-of-host@')).toBe(true);
    expect(await gets(HOST, 'host%secret-of-none@')).toBe(false);
    expect(await gets(HOST, '')).toBe(false);
    expect(await gets(`${HOST}2`, 'host%secret-of-host@')).toBe(false);
    const status = await succeed(['status', cache, '--json']);
    const { stdout, stderr } = await server.stop();
    expect(stderr).toMatch(/user or secret is wrong[^]*allow list lacks/);
    expect(status + stdout + stderr).not.toContain('secret-of');
  });
});

it("keeps a volume's identity through a restart and a new cache device", async () => {
  async function identity(cache) {
    const server = await serve(cache, ISCSI);
    const host = await logIn(portalOf(server.uri));
    const pages = [await host.run(vpd(0x80), { reads: 1024 }), await host.run(vpd(0x83), { reads: 1024 })];
    await server.stop();
    return pages.map(({ data }) => data.toString('hex')).join();
  }
  const { cache, backing } = await makeCache();
  const first = await identity(cache);
  expect(await identity(cache)).toBe(first);
  expect(await identity((await makeCache({ backing })).cache)).toBe(first);
  expect(await identity((await makeCache()).cache)).not.toBe(first);
});

it('keeps persistent reservations through kill -9, as many of the longest names as it accepts', async () => {
  const { cache } = await makeCache();
  const names = Array.from({ length: 59 }, (_, index) => ({ InitiatorName: `${HOST}${index}`.padEnd(223, 'x') }));
  const reserveOut = async (host, action, key, newKey) => {
    const data = bytes([8, key], [8, newKey], '00000000 01 000000');
    return (await host.run(bytes('5f', action, '01 0000', [4, 24], 0), { data })).outcome;
  };
  const first = await serve(cache, ISCSI);
  for (const [index, name] of names.slice(0, -1).entries()) {
    const host = await logIn(portalOf(first.uri), name);
    expect(await reserveOut(host, 0, 0, index + 1)).toBe('good');
    if (index === 57) expect(await reserveOut(host, 1, 58, 0)).toBe('good');
  }
  expect(await reserveOut(await logIn(portalOf(first.uri), names[58]), 0, 0, 59)).toBe('05/55/04');
  await first.kill();

  const portal = portalOf((await serve(cache, ISCSI)).uri);
  const writes = async (name) => (await (await logIn(portal, name)).run(write(0, 1), { data: blocksOf(1) })).outcome;
  expect([await writes(names[0]), await writes(names[57])]).toEqual(['conflict', 'good']);
});
