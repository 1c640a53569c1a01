import { describe, expect, it } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { readStatus } from '../../src/server/operate.js';
import { serve, succeed } from '../support/serve.js';
import {
  bytesOf,
  connect,
  DATA,
  DATA_AT,
  DATA_PAGES_BYTES,
  dirtyCache,
  expectData,
  expectRefusal,
  leaveDirty,
  MIB,
  newCache,
  remoteArray,
  STAY_DIRTY,
  until,
  untilStatus,
} from './fixtures.js';

const NEVER = new Promise(() => undefined);

describe('a stop', () => {
  it.each(['SIGINT', 'SIGTERM'])('by %s drains, exits 0 and logs in JSON', async (signal) => {
    const { cache, backing } = await newCache();
    const server = await serve(cache, STAY_DIRTY);
    await (await connect(server.uri)).write(DATA_AT, DATA);
    const { code, stdout, stderr } = await server.stop(signal);
    expect([code, stdout]).toEqual([0, `${server.uri}\n`]);
    expect(stderr.trim().split('\n').map(JSON.parse).at(-1)).toMatchObject({ level: 'info', dirtyBytes: 0 });
    expectData(bytesOf(backing));
  });

  it('with --keep-dirty says how much stays, and that the array alone is incomplete', async () => {
    const { cache, backing } = await dirtyCache();
    const { code, stderr } = await (await serve(cache, ['--keep-dirty', ...STAY_DIRTY])).stop();
    expect([code, stderr]).toEqual([0, expect.stringMatching(/20 KiB of dirty data.*array alone is incomplete/)]);
    expectData(bytesOf(backing), Buffer.alloc(DATA.length));
    expect(await succeed(['status', cache])).toMatch(/Dirty +20 KiB: the array alone is incomplete/);
    expect(await succeed(['flush', cache])).toBe('Drained 20 KiB.\n');
    expectData(bytesOf(backing));
  });

  it('on an array that hangs ends at the second signal, and keeps the data', async () => {
    const array = await remoteArray();
    const { cache } = await dirtyCache({ backing: array.uri });
    const server = await serve(cache, STAY_DIRTY);
    let hung = false;
    array.device.intercept = () => ((hung = true), NEVER);
    server.signal('SIGTERM');
    await until(() => hung);
    await untilStatus(cache, ({ phase }) => phase === 'stopping');
    const { code, stderr } = await server.stop();
    expect([code, stderr]).toEqual([0, expect.stringMatching(/20 KiB of dirty data/)]);
    expect((await readStatus(cache)).dirtyBytes).toBe(DATA_PAGES_BYTES);
  });

  it('that cannot drain names the ranges, keeps them and exits 1; a flush completes it later', async () => {
    const array = await remoteArray();
    const { cache } = await dirtyCache({ backing: array.uri });
    await leaveDirty(cache, 8 * MIB, DATA);
    const isBad = ({ kind, offset, length }) => kind === 'write' && offset <= 8 * MIB && 8 * MIB < offset + length;
    array.device.intercept = (call) => (isBad(call) ? Promise.reject(new BlockError('EIO', 'bad sector')) : undefined);
    const { code, stderr } = await (await serve(cache, STAY_DIRTY)).stop();
    expect([code, stderr]).toEqual([1, expect.stringMatching(/incomplete[^]*4 KiB stay[^]*bytes 8388608 to 8392703/)]);
    expectData(array.peek());
    await expectRefusal(['flush', cache], [/bytes 8388608 to 8392703/]);
    array.device.intercept = undefined;
    await succeed(['flush', cache]);
    expectData(array.peek(8 * MIB));
  });

  it('by kill -9 leaves only what was dirty to be written back', async () => {
    const array = await remoteArray();
    const { cache } = await newCache({ backing: array.uri });
    const server = await serve(cache, STAY_DIRTY);
    const host = await connect(server.uri);
    await host.write(0, Buffer.alloc(MIB, 1));
    await succeed(['flush', cache]);
    await host.write(DATA_AT, DATA);
    await server.kill();
    const writes = [];
    array.device.intercept = ({ kind, offset, length }) => void (kind === 'write' && writes.push([offset, length]));
    await succeed(['flush', cache]);
    expect(writes).toEqual([[DATA_AT, DATA.length]]);
  });
});
