import { describe, expect, it, vi } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { PAPER_GEOMETRY } from '../../src/block/geometry.js';
import { MemoryDevice } from '../support/memory-device.js';
import {
  be,
  BLOCK_STATUS,
  CACHE,
  FLUSH,
  go,
  KIB,
  MIB,
  option,
  OPTION_ERROR,
  RawClient,
  READ,
  request,
  selectAllocation,
  serveDevices,
  stall,
  text,
  TRIM,
  write,
  WRITE,
  WRITE_ZEROES,
} from './raw-client.js';

const outcome = (replies) => replies.at(-1).type - OPTION_ERROR;

describe('the handshake', () => {
  it('lists exports, describes them, and goes on after each refusal', async () => {
    const { address } = await serveDevices({ one: new MemoryDevice(MIB), zwö: new MemoryDevice(2 * MIB) });
    const client = await RawClient.greeted(address);
    expect(client.greeting.toString('latin1')).toBe('NBDMAGICIHAVEOPT\0\x03');
    expect((await client.ask(option(3))).map(({ data }) => data)).toEqual([text('one'), text('zwö'), Buffer.alloc(0)]);
    expect(outcome(await client.ask(option(99, Buffer.alloc(5000))))).toBe(1);
    expect(outcome(await client.ask(option(5)))).toBe(2);
    expect(outcome(await client.ask(option(3, be(1, 0))))).toBe(3);
    expect(outcome(await client.ask(option(7, be(4, 2 ** 32 - 1), be(2, 0))))).toBe(3);
    expect(outcome(await client.ask(selectAllocation()))).toBe(3);
    expect(outcome(await client.ask(go('three')))).toBe(6);
    const facts = (await client.ask(option(6, text(''), be(2, 1), be(2, 1)))).map(({ data }) => data.toString('hex'));
    expect(facts).toEqual(['00000000000000100000056d', '00016f6e65', '0003000002000000100002000000', '']);
    expect((await client.ask(option(2)))[0].type).toBe(1);
    await client.hungUp();
  });

  it.each([
    [1, 134],
    [3, 10],
  ])('answers EXPORT_NAME under client flags %i with %i bytes', async (flags, length) => {
    const { address } = await serveDevices({ disk: new MemoryDevice(MIB) });
    const client = await RawClient.greeted(address, flags);
    client.send(option(1, Buffer.from('disk')));
    expect((await client.take(length)).readBigUInt64BE()).toBe(BigInt(MIB));
    expect(await client.call(request(FLUSH))).toMatchObject({ cookie: 1n, error: 0 });
  });

  it.each([
    [PAPER_GEOMETRY, 512 * KIB],
    [{ ...PAPER_GEOMETRY, dataDisks: 4 }, 2 * MIB],
    [{ ...PAPER_GEOMETRY, chunkBytes: 64 * MIB }, 32 * MIB],
    [{ ...PAPER_GEOMETRY, chunkBytes: 12 * KIB }, 4 * KIB],
  ])('prefers a power of two for %o', async (geometry, preferred) => {
    const { address } = await serveDevices({ disk: new MemoryDevice(MIB, { geometry, sectorBytes: 4096 }) });
    const [, sizes] = await (await RawClient.greeted(address)).ask(option(7, text(''), be(2, 1), be(2, 3)));
    expect([sizes.data.readUInt32BE(2), sizes.data.readUInt32BE(6)]).toEqual([4096, preferred]);
  });

  it('refuses 4 KiB sectors to a client that does not ask for their size, unless told to assume it', async () => {
    const devices = { disk: new MemoryDevice(MIB, { sectorBytes: 4096 }) };
    const strict = await serveDevices(devices);
    const client = await RawClient.greeted(strict.address);
    const replies = await client.ask(go());
    expect([outcome(replies), String(replies[0].data)]).toEqual([8, expect.stringContaining('-block-size 4096')]);
    expect(strict.logged).toEqual([expect.stringContaining('--nbd-assume-aligned')]);
    client.send(option(1));
    await expect(client.take(1)).rejects.toThrow('closed');

    const { address, logged } = await serveDevices(devices, { 'nbd-assume-aligned': 'on' });
    const trusted = await RawClient.open(address);
    expect((await trusted.call(request(READ, 0, 4096), 4096)).error).toBe(0);
    expect((await trusted.call(request(READ, 1024, 1024))).error).toBe(22);
    expect(logged).toEqual([expect.stringContaining('-block-size 4096')]);
  });

  it('says why the empty name is refused once its volume has gone', async () => {
    const { address, exports, logged } = await serveDevices({ second: new MemoryDevice(MIB) });
    exports.find = (name) => exports.exports.find((each) => each.name === name);
    const replies = await (await RawClient.greeted(address)).ask(go());
    expect([outcome(replies), String(replies[0].data)]).toEqual([6, expect.stringContaining('by its name')]);
    expect(logged).toEqual([expect.stringContaining('empty export name')]);
  });

  it('forgets a metadata context that was selected for another export', async () => {
    const { address } = await serveDevices({ a: new MemoryDevice(MIB), b: new MemoryDevice(MIB) });
    const client = await RawClient.greeted(address);
    for (const bytes of [option(8), selectAllocation('a'), go('b')]) await client.ask(bytes);
    expect((await client.call(request(BLOCK_STATUS, 0, 512))).error).toBe(22);
  });
});

describe.each([true, false])('transmission, reusing the read buffer: %s', (reuseReadBuffer) => {
  const serve = (device) => serveDevices({ disk: device }, {}, { reuseReadBuffer });

  it('carries the largest payload, far past 2^32 pages, under any cookie', async () => {
    const device = new MemoryDevice(30 * 2 ** 40);
    const client = await RawClient.open((await serve(device)).address);
    const [offset, cookie] = [2 ** 44 + 2 ** 31 + 512, 0xfedcba9876543211n];
    const data = Buffer.alloc(32 * MIB, 'a pattern of 23 letters');
    expect(await client.call(write(offset, data, { cookie }))).toMatchObject({ cookie, error: 0 });
    expect((await client.call(request(READ, offset, data.length), data.length)).data.equals(data)).toBe(true);
    expect(device.pages.has(Math.floor(offset / 4096))).toBe(true);
  });

  it("answers a hit while a miss waits, and keeps a waiting write's data intact", async () => {
    const device = new MemoryDevice(4 * MIB);
    const gate = stall(device, ({ offset }) => offset === 0);
    const client = await RawClient.open((await serve(device)).address);
    client.send(write(0, Buffer.alloc(4096, 1), { cookie: 7 }));
    for (let round = 0; round < 4; round++) {
      expect((await client.call(write(MIB, Buffer.alloc(round % 2 ? MIB : 4096, 2), { cookie: 8 }))).cookie).toBe(8n);
    }
    gate.release();
    expect((await client.reply()).cookie).toBe(7n);
    expect(Buffer.from(device.pages.get(0))).toEqual(Buffer.alloc(4096, 1));
  });

  it('closes only the connection that is malformed', async () => {
    const { address, logged } = await serve(new MemoryDevice(MIB));
    const good = await RawClient.open(address);
    const cases = [
      [() => RawClient.open(address), Buffer.alloc(28, 1)],
      [() => RawClient.open(address), request(WRITE, 0, 32 * MIB + 512)],
      [() => RawClient.greeted(address), Buffer.from('GET / HTTP/1.1\r\n\r\n')],
      [() => RawClient.greeted(address), option(1, Buffer.from('missing'))],
      [() => RawClient.greeted(address), Buffer.concat([Buffer.from('IHAVEOPT'), be(4, 7), be(4, 2 ** 32 - 1)])],
      [() => RawClient.greeted(address, 4), Buffer.alloc(0)],
    ];
    for (const [open, bytes] of cases) {
      const client = await open();
      client.send(bytes);
      await client.hungUp();
    }
    expect(logged).toHaveLength(cases.length);
    expect((await good.call(request(FLUSH))).error).toBe(0);
  });
});

describe('requests', () => {
  it.each([false, true])(
    "get the protocol's error and leave the stream in step (structured: %s)",
    async (structured) => {
      const { address } = await serveDevices({ disk: new MemoryDevice(64 * MIB) });
      const client = await RawClient.open(address, { structured });
      const end = 64 * MIB;
      const cases = [
        [request(READ, end, 512), 22],
        [request(READ, 2n ** 64n - 512n, 1024), 22],
        [request(READ, 0, 32 * MIB + 512), 22],
        [request(READ, 1, 512), 22],
        [request(READ, 0, 0), 22],
        [request(READ, 0, 512, { flags: 2 }), 22],
        [write(end - 512, Buffer.alloc(1024)), 28],
        [write(0, Buffer.alloc(100)), 22],
        [write(0, Buffer.alloc(0)), 22],
        [request(WRITE_ZEROES, end, 512), 28],
        [request(WRITE_ZEROES, 0, 512, { flags: 16 }), 22],
        [request(TRIM, end, 512), 22],
        [request(CACHE, end, 512), 22],
        [request(BLOCK_STATUS, end, 512), 22],
        [request(77, 0, 512), 22],
        [request(CACHE, 0, end, { flags: 1 }), 0],
        [request(READ, 0, 512, { flags: 4 }), structured ? 0 : 22],
        [request(READ, 0, 512, { flags: 1 }), 0],
      ];
      const errors = [];
      for (const [bytes] of cases) errors.push((await client.call(bytes, bytes[7] === READ ? 512 : 0)).error);
      expect(errors).toEqual(cases.map(([, error]) => error));
    },
  );

  it('cannot change a read-only export', async () => {
    const { address } = await serveDevices({ disk: new MemoryDevice(MIB, { readOnly: true }) });
    const client = await RawClient.greeted(address);
    expect((await client.ask(go()))[0].data.readUInt16BE(10) & 0x62).toBe(2);
    for (const bytes of [write(0, Buffer.alloc(512)), request(TRIM, 0, 512), request(WRITE_ZEROES, 0, 512)]) {
      expect((await client.call(bytes)).error).toBe(1);
    }
  });

  it('pass on FUA and NO_HOLE, and a flush is answered only after the device has', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device, ({ kind }) => kind !== 'read');
    const client = await RawClient.open((await serveDevices({ device })).address);
    client.send(
      write(0, Buffer.alloc(512), { flags: 1 }),
      request(WRITE_ZEROES, 512, 512, { flags: 2 }),
      request(FLUSH),
    );
    expect((await client.call(request(READ, 4096, 512, { cookie: 9 }), 512)).cookie).toBe(9n);
    expect(gate.calls).toMatchObject([
      { kind: 'write', options: { fua: true } },
      { kind: 'writeZeroes', options: { fua: false, keepAllocated: true } },
      { kind: 'flush' },
    ]);
  });

  it('report a failed read in an error chunk with no data, and a failed flush', async () => {
    const device = new MemoryDevice(MIB);
    device.intercept = ({ kind }) => Promise.reject(new BlockError(kind === 'read' ? 'EIO' : 'ENOSPC', 'damaged'));
    const client = await RawClient.open((await serveDevices({ device })).address, { structured: true });
    const reply = await client.call(request(READ, 0, 512));
    expect(reply).toMatchObject({ flags: 1, chunk: 2 ** 15 + 1, error: 5 });
    expect(reply.data.subarray(4).toString()).toBe('\0\x07damaged');
    expect((await client.call(request(FLUSH))).error).toBe(28);
  });

  it('give one extent when asked for one', async () => {
    const device = new MemoryDevice(MIB);
    device.extents = async () => [true, false].map((hole) => ({ lengthBytes: 4096, hole, zero: hole }));
    const client = await RawClient.open((await serveDevices({ device })).address, { structured: true });
    const status = async (flags) =>
      (await client.call(request(BLOCK_STATUS, 0, MIB, { flags }))).data.toString('hex', 4);
    expect(await status(0)).toBe('00001000000000030000100000000000');
    expect(await status(8)).toBe('0000100000000003');
  });
});

it('follows exports that come, grow and go', async () => {
  const [first, second] = [new MemoryDevice(MIB), new MemoryDevice(MIB)];
  const { address, exports } = await serveDevices({ first, second });
  const later = exports.exports.pop();
  await expect(RawClient.open(address, { name: 'second' })).rejects.toThrow('refused with 6');
  exports.exports.push(later);
  const [stays, leaves] = [await RawClient.open(address), await RawClient.open(address, { name: 'second' })];

  first.info.sizeBytes = 2 * MIB;
  exports.changed();
  const [{ data }] = await (await RawClient.greeted(address)).ask(go());
  expect(data.readBigUInt64BE(2)).toBe(BigInt(2 * MIB));

  const gate = stall(second);
  leaves.send(request(FLUSH));
  await vi.waitUntil(() => gate.calls.length === 1, 30_000);
  exports.exports.pop();
  exports.changed();
  gate.release();
  expect((await leaves.reply()).error).toBe(0);
  await leaves.hungUp();
  expect((await stays.call(request(FLUSH))).error).toBe(0);
});
