import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { MemoryDevice } from '../support/memory-device.js';
import { run, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';
import { HOST, serve, TARGET } from './initiator.js';

const chap = {
  initiator: { user: 'host', secret: 'secret-of-host' },
  target: { user: 'array', secret: 'secret-of-target' },
};
const ONE_WAY = { LIBISCSI_CHAP_USERNAME: 'host', LIBISCSI_CHAP_PASSWORD: 'secret-of-host' };
const MUTUAL = {
  ...ONE_WAY,
  LIBISCSI_CHAP_TARGET_USERNAME: 'array',
  LIBISCSI_CHAP_TARGET_PASSWORD: 'secret-of-target',
};

const client = (program, args, env) => run(program, args, { env: { ...process.env, ...env } });

describeWith(['iscsi-ls', 'iscsi-inq', 'qemu-img'], 'real initiators', () => {
  it.each([
    ['no CHAP', undefined, {}],
    ['CHAP', chap, ONE_WAY],
    ['mutual CHAP', chap, MUTUAL],
  ])('list and inquire with %s', async (_, chap, env) => {
    const devices = { default: new MemoryDevice(2 ** 26), big: new MemoryDevice(2 ** 40, { sectorBytes: 4096 }) };
    const { server, address } = await serve({ devices, chap });
    const listing = await client('iscsi-ls', ['--show-luns', `iscsi://127.0.0.1:${address.port}`], env);
    expect(listing.stdout).toContain(`Target:${TARGET} Portal:127.0.0.1:${address.port},1`);
    expect(listing.stdout).toMatch(/Lun:0 +Type:DIRECT_ACCESS \(Size:63M\)\nLun:1 +Type:DIRECT_ACCESS \(Size:1023G\)/);
    for (const digest of ['none', 'crc32c']) {
      const { stdout } = await client('iscsi-inq', [`${server.uris('big')[0]}?header_digest=${digest}`], env);
      expect(stdout).toContain('Vendor:HIBACHI');
    }
  });

  it.each([
    ['none', undefined, 512],
    ['crc32c', undefined, 4096],
    ['none', chap, 4096],
    ['crc32c', chap, 512],
  ])('copy an image in and out with qemu-img (digest %s, case %#)', async (digest, chap, sectorBytes) => {
    const { address } = await serve({ devices: { default: new MemoryDevice(2 ** 23, { sectorBytes }) }, chap });
    const folder = scratchFolder();
    const [source, copy] = [join(folder, 'source'), join(folder, 'copy')];
    const image = Buffer.concat([randomBytes(3 * 2 ** 20), Buffer.alloc(2 ** 20), randomBytes(4096)], 2 ** 23);
    writeFileSync(source, image);
    const login = chap ? ',user=host,password=secret-of-host' : '';
    const lun = `driver=iscsi,transport=tcp,portal=127.0.0.1:${address.port},target=${TARGET},lun=0,header-digest=${digest}${login}`;
    expect(await run('qemu-img', ['convert', '-n', '-f', 'raw', source, '--target-image-opts', lun])).toMatchObject({
      code: 0,
      stderr: '',
    });
    expect(await run('qemu-img', ['convert', '--image-opts', lun, '-O', 'raw', copy])).toMatchObject({
      code: 0,
      stderr: '',
    });
    expect(readFileSync(copy).equals(image)).toBe(true);
  });

  it.each([
    ['a wrong secret', HOST, { ...ONE_WAY, LIBISCSI_CHAP_PASSWORD: 'another-secret' }, 'Authentication failure'],
    ['no secret', HOST, {}, 'Authentication failure'],
    ['an unlisted name', `${HOST}2`, ONE_WAY, 'Authorization failure'],
    [
      "a wrong idea of the target's secret",
      HOST,
      { ...MUTUAL, LIBISCSI_CHAP_TARGET_PASSWORD: 'another-secret' },
      'CHAP_R',
    ],
  ])('get nowhere with %s', async (_, name, env, message) => {
    const { server } = await serve({ chap, allow: new Map([['default', [HOST]]]) });
    const { code, stderr } = await client('iscsi-inq', ['--initiator-name', name, server.uris('')[0]], env);
    expect([code === 0, stderr]).toEqual([false, expect.stringContaining(message)]);
  });
});
