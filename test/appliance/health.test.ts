// Each fault shows in `status`, `/health`, the metrics and the log, and so does its end.
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { startNbdServer } from '../../src/frontend/nbd/server.js';
import { Cache } from '../../src/server/cache.js';
import { readStatus } from '../../src/server/operate.js';
import { openCacheDevice } from '../../src/store/devices.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';
import { serve } from '../support/serve.js';
import { connect, DATA, DATA_AT, MIB, newCache, readFrom, remoteArray, until } from './fixtures.js';

async function watched(backing, flags = []) {
  const { cache } = await newCache({ backing });
  const server = await serve(cache, ['--metrics', '127.0.0.1:0', ...flags]);
  const [url] = await until(() => /http:[^"]+/.exec(server.log()));
  const expectHealth = async (status, meanwhile = () => undefined) => {
    const logged = () => [...server.log().matchAll(/"health":"(\w+)"/g)].at(-1)?.[1];
    await until(async () => (await meanwhile(), logged() === status));
    const response = await fetch(new URL('/health', url));
    expect([response.status, (await response.json()).status]).toEqual([status === 'ok' ? 200 : 503, status]);
    expect(await (await fetch(url)).text()).toContain(`hibachi_health{status="${status}"} 1`);
    expect((await readStatus(cache)).health.status).toBe(status);
  };
  return { host: await connect(server.uri), expectHealth };
}

const ignore = () => undefined;

describe('health is failing, and then ok again,', () => {
  it.each([
    ['read', [], (host, at) => readFrom(host, at)],
    ['write', ['--mode', 'write-through'], (host, at) => host.write(at, DATA)],
  ])('while the array fails each %s', async (failing, flags, request) => {
    const array = await remoteArray(1024 * MIB);
    const { host, expectHealth } = await watched(array.uri, flags);
    let at = 8 * MIB;
    const next = () => request(host, (at += MIB / 2)).catch(ignore);
    array.device.intercept = ({ kind }) =>
      kind === failing ? Promise.reject(new BlockError('EIO', 'bad')) : undefined;
    await expectHealth('failing', next);
    array.device.intercept = undefined;
    await expectHealth('ok', next);
  });

  it('while an NBD backing is dead, with nothing dirty and no request', async () => {
    const options = {
      exports: exportTable({ array: new MemoryDevice(32 * MIB) }),
      addresses: [{ path: join(scratchFolder(), 'array.sock') }],
    };
    let remote = await startNbdServer(options);
    onTestFinished(() => remote.close(0));
    const { expectHealth } = await watched(remote.uris('array')[0]);
    await remote.close(0);
    await expectHealth('failing');
    remote = await startNbdServer(options);
    await expectHealth('ok');
  });

  it('while the cache device hangs', async () => {
    const { cache: path } = await newCache();
    const device = await openCacheDevice(path);
    let [hang, resume] = [];
    const driver = {
      info: device.info,
      read: (...args) => device.read(...args),
      write: (...args) => device.write(...args),
      commit: () => (hang ? hang.then(() => device.commit()) : device.commit()),
      close: () => device.close(),
    };
    const cache = await Cache.onDevice(path, driver, { dramBytes: MIB }, 'hosts');
    onTestFinished(() => (resume(), cache.close()));
    hang = new Promise((resolve) => (resume = resolve));
    const written = cache.exports.find('default').device.write(DATA_AT, DATA, { fua: true });
    await until(async () => (await readStatus(path)).health.status === 'failing');
    expect((await cache.status()).health.problems).toContainEqual(expect.stringMatching(/cache device is stalled/));
    resume();
    await written;
    await until(async () => (await readStatus(path)).health.status === 'ok');
  });
});

it('counts the copies that an NBD backing keeps in the memory that it needs', async () => {
  const neededWith = async (backing) => {
    const open = await Cache.open((await newCache({ backing })).cache, { dramBytes: MIB });
    return (await open.status().finally(() => open.close())).memoryNeededBytes;
  };
  expect((await neededWith((await remoteArray()).uri)) - (await neededWith())).toBe(128 * MIB);
});
