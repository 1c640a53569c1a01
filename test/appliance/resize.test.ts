import { execFileSync } from 'node:child_process';
import { statSync, truncateSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { readStatus } from '../../src/server/operate.js';
import { LOOP_NEEDS, loopDevice, sparseFile } from '../support/loop-device.js';
import { hibachi } from '../support/run.js';
import { serve, succeed } from '../support/serve.js';
import { describeWith } from '../support/tools.js';
import { bytesOf, connect, dirtyCache, expectData, expectRefusal, MIB, readFrom, STAY_DIRTY } from './fixtures.js';

const MORE = Buffer.alloc(12 * MIB, 'more than the cache held. ');
const FLAGS = [...STAY_DIRTY, '--bypass', 'off'];

/** The cache has grown from 8 to 24 MiB under this server. */
async function expectRoom({ cache, backing }, server, host) {
  await host.write(16 * MIB, MORE);
  expectData(await readFrom(host));
  expect((await readStatus(cache)).volumes[0].arrayWrites).toBe(0);
  await server.stop('SIGKILL');
  expect(await readStatus(cache)).toMatchObject({ cacheBytes: 24 * MIB, resizableToBytes: undefined });
  await succeed(['flush', cache]);
  expectData(bytesOf(backing));
  expectData(bytesOf(backing, 16 * MIB, MORE.length), MORE);
}

describe('resize', () => {
  it('is named by status and doctor once the file has grown, and takes the room with no server', async () => {
    const made = await dirtyCache();
    const { cache } = made;
    truncateSync(cache, 24 * MIB);
    expect(await succeed(['status', cache])).toMatch(/Unused +16 MiB of the device: "hibachi resize /);
    expect((await hibachi(['doctor', cache])).stdout).toMatch(/uses 8 MiB of the 24 MiB[^]*hibachi resize /);
    expect(await succeed(['resize', cache])).toMatch(/from 8 MiB to 24 MiB/);
    const server = await serve(cache, FLAGS);
    await expectRoom(made, server, await connect(server.uri));
  });

  it('grows a file under a running server', async () => {
    const made = await dirtyCache();
    const server = await serve(made.cache, FLAGS);
    const host = await connect(server.uri);
    await succeed(['resize', made.cache, '--size', '24M']);
    await expectRoom(made, server, host);
  });

  it('refuses what it cannot do, and leaves the file as long as it was', async () => {
    const { cache } = await dirtyCache();
    await expectRefusal(['resize', cache], [/fills .* already/, /--size/]);
    await expectRefusal(['resize', cache, '--size', '4M'], [/cannot shrink/, /hibachi replace/]);
    await expectRefusal(['resize', cache, '--size', '8200K'], [/must grow to at least/]);
    await expectRefusal(['resize', cache, '--size', '5T'], [/a cache holds/]);
    expect(statSync(cache).size).toBe(8 * MIB);
    expect(await succeed(['check', cache])).toMatch(/5 dirty pages: no data is damaged/);
  });
});

describeWith(LOOP_NEEDS, 'resize on a block device', () => {
  it('follows it as it grows under a running server, and no further', async () => {
    const file = sparseFile(8 * MIB);
    const { path } = loopDevice(file);
    const made = await dirtyCache({ cache: path });
    const server = await serve(path, FLAGS);
    const host = await connect(server.uri);
    truncateSync(file, 24 * MIB);
    execFileSync('losetup', ['--set-capacity', path]);
    expect((await readStatus(path)).resizableToBytes).toBe(24 * MIB);
    await expectRefusal(['resize', path, '--size', '32M'], [/holds 24 MiB, not 32 MiB/]);
    await succeed(['resize', path]);
    await expectRoom(made, server, host);
  });
});
