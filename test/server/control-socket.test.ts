import { once } from 'node:events';
import { chmodSync, chownSync, existsSync, linkSync, mkdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { SILENT_LOG } from '../../src/base/log.js';
import { findServer } from '../../src/server/control/client.js';
import { startControlServer } from '../../src/server/control/server.js';
import { scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

function makeCache() {
  const cache = join(scratchFolder(), 'cache.img');
  writeFileSync(cache, '');
  return cache;
}

async function start(service = { status: async () => ({ pid: 7 }) }, cache = makeCache()) {
  const server = await startControlServer(cache, Promise.resolve(service), SILENT_LOG);
  onTestFinished(() => server.close());
  return { cache, server, folder: dirname(server.socketPath) };
}

async function send(socketPath, bytes) {
  const socket = connect(socketPath).on('error', () => undefined);
  socket.write(bytes);
  const [reply] = await once(socket, 'data');
  socket.destroy();
  return JSON.parse(reply);
}

describe('the control socket', () => {
  it('is found by any name of the cache, whatever the environment says', async () => {
    const { cache } = await start();
    symlinkSync(cache, `${cache}.symlink`);
    linkSync(cache, `${cache}.hardlink`);
    for (const name of ['TMPDIR', 'XDG_RUNTIME_DIR', 'HOME']) vi.stubEnv(name, '/nonexistent');
    onTestFinished(() => void vi.unstubAllEnvs());
    for (const path of [cache, `${cache}.symlink`, `${cache}.hardlink`]) {
      expect(await (await findServer(path)).status()).toEqual({ pid: 7 });
    }
  });

  it('does not answer for another cache, or after it closed', async () => {
    const { cache, server, folder } = await start();
    expect(await findServer(makeCache())).toBeUndefined();
    await server.close();
    expect(await findServer(cache)).toBeUndefined();
    expect(existsSync(folder)).toBe(false);
  });

  it('is private, and is not believed in a folder that others can write', async () => {
    const { cache, server, folder } = await start();
    expect([statSync(folder).mode & 0o777, statSync(server.socketPath).mode & 0o777]).toEqual([0o700, 0o600]);
    chmodSync(folder, 0o777);
    expect(await findServer(cache)).toBeUndefined();
  });

  it('clears what a killed server left', async () => {
    const first = await start();
    await first.server.close();
    mkdirSync(first.folder, { mode: 0o700 });
    expect(await findServer(first.cache)).toBeUndefined();
    await start(undefined, first.cache);
    expect(existsSync(first.folder)).toBe(false);
  });

  it('carries a refusal across with its kind', async () => {
    const fail = (error) => () => Promise.reject(error);
    const { cache } = await start({ set: fail(new UsageError('no such key')), drain: fail(new HibachiError('stuck')) });
    const client = await findServer(cache);
    await expect(client.set({ key: 'a', value: 'b' })).rejects.toEqual(new UsageError('no such key'));
    await expect(client.drain({})).rejects.toSatisfy((e) => e.message === 'stuck' && !(e instanceof UsageError));
  });

  it('answers status while a drain runs, and tells the drain when the server goes', async () => {
    const drain = vi.fn(() => new Promise(() => undefined));
    const { cache, server } = await start({ status: async () => 'fine', drain });
    const client = await findServer(cache);
    const draining = expect(client.drain({})).rejects.toThrow(/stopped before it answered/);
    await vi.waitUntil(() => drain.mock.calls.length > 0, 20_000);
    expect(await client.status()).toBe('fine');
    await server.close();
    await draining;
  });

  it.each([
    ['not json\n', /not JSON/],
    ['null\n', /does not understand/],
    ['{"call":"constructor","fields":{}}\n', /does not understand/],
    ['{"call":"detach","fields":{}}\n', /"name" of detach/],
    ['{"call":"detach","fields":{"name":"a","discardDirty":"no"}}\n', /"discardDirty"/],
    ['{"call":"detach","fields":{"name":"a","dryRun":true}}\n', /"dryRun"/],
    ['x'.repeat(70_000), /over 65536 bytes/],
  ])('refuses bad message %#, and goes on', async (bytes, cause) => {
    const detach = vi.fn();
    const { cache, server } = await start({ status: async () => 'fine', detach });
    expect((await send(server.socketPath, bytes)).error).toMatch(cause);
    expect(detach).not.toHaveBeenCalled();
    expect(await (await findServer(cache)).status()).toBe('fine');
  });
});

describeWith(['root'], "another user's folder", () => {
  it('is neither believed nor in the way', async () => {
    const { cache, folder } = await start({ status: async () => 'the other user' });
    chownSync(folder, 65534, 65534);
    expect(await findServer(cache)).toBeUndefined();
    await start({ status: async () => 'the owner' }, cache);
    expect(await (await findServer(cache)).status()).toBe('the owner');
  });
});
