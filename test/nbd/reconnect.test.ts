import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import { describe, expect, it, vi } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { Random } from '../../src/base/random.js';
import { WriteHistory, WriteOrder } from '../../src/frontend/nbd/write-order.js';
import { MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';
import {
  be,
  DISC,
  go,
  KIB,
  MIB,
  option,
  OPTION_ERROR,
  RawClient,
  READ,
  request,
  serveDevices,
  stall,
  stay,
  text,
  TRIM,
  write,
  WRITE_ZEROES,
} from './raw-client.js';

const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 5 });
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const page = (letter) => Buffer.alloc(4096, letter);
/** The first letter of each page, or a dot. */
const lettersOf = (device, pages) =>
  times(pages, (at) => String.fromCharCode(device.pages.get(at)?.[0] ?? 46)).join('');

/** Closes as soon as the kernel has the bytes. */
async function sendAndClose({ socket }, ...parts) {
  await new Promise((resolve) => socket.write(Buffer.concat(parts), resolve));
  await once(socket.destroy(), 'close');
}

async function serveOver(transport, device, settings = {}) {
  const psk = Buffer.alloc(32, 7);
  const keys = join(scratchFolder(), 'keys.psk');
  writeFileSync(keys, `alice:${psk.toString('hex')}`);
  const tls = transport === 'TLS' ? { 'tls-psk': keys } : {};
  const served = await serveDevices({ device }, { ...settings, ...tls }, { tcp: transport !== 'Unix' });
  async function open() {
    if (transport !== 'TLS') return RawClient.open(served.address);
    const client = await RawClient.greeted(served.address);
    await client.ask(option(5));
    const pskCallback = () => ({ identity: 'alice', psk });
    client.use(connectTls({ socket: client.socket, pskCallback, checkServerIdentity: () => undefined }));
    await client.ask(go());
    return client;
  }
  return { ...served, open };
}

describe.each(['Unix', 'TCP', 'TLS'])('over %s, a client that closes right after DISC', (transport) => {
  it('has all its writes made, although no reply can be sent', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device);
    const { open } = await serveOver(transport, device, { 'nbd-max-requests': '2' });
    const writes = times(60, (at) => write(at * 4096, Buffer.alloc(512, 'a')));
    await sendAndClose(await open(), ...writes, request(DISC));
    await until(() => gate.calls.length === 2);
    gate.release();
    await until(() => device.pages.size === 60);
    expect(lettersOf(device, 60)).toBe('a'.repeat(60));
  });

  it('has them made around what its successor has written meanwhile', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device, ({ offset }) => offset === 0);
    const { open, logged } = await serveOver(transport, device, { 'nbd-max-requests': '1' });
    const late = [write(4096, Buffer.alloc(3 * 4096, 'o')), request(TRIM, 4 * 4096, 4096), write(5 * 4096, page('o'))];
    await sendAndClose(await open(), write(0, page('o')), ...late, request(DISC));
    await until(() => gate.calls.length === 1);
    const successor = await open();
    for (const at of [2, 4]) await successor.call(write(at * 4096, page('N')));
    gate.release();
    await until(() => device.pages.has(5));
    expect(lettersOf(device, 6)).toBe('ooNoNo');
    expect(logged).toEqual([expect.stringContaining('left out')]);
  });
});

it('makes the writes of a client that has closed, when the server stops at once', async () => {
  const device = new MemoryDevice(MIB);
  device.intercept = () => sleep(2);
  const { server, address } = await serveDevices({ device }, { 'nbd-max-requests': '1' });
  const writes = times(20, (at) => write(at * 4096, page('a')));
  await sendAndClose(await RawClient.open(address), ...writes, request(DISC));
  await server.close(60_000);
  expect(device.pages.size).toBe(20);
});

it('keeps a write that waited for memory, with no reply to send, from landing over a newer one', async () => {
  const [device, slow] = [new MemoryDevice(MIB), new MemoryDevice(32 * MIB)];
  const gate = stall(slow);
  const { address } = await serveDevices({ device, slow }, { 'nbd-memory': '32M' }, { tcp: true });
  const [old, hog] = [await RawClient.open(address), await RawClient.open(address, { name: 'slow' })];
  hog.send(request(READ, 0, 32 * MIB));
  await until(() => gate.calls.length === 1);
  // The read, which is out of range, needs memory like any other. Its reply is sent only with those of the writes.
  await sendAndClose(old, request(READ, 0, 4 * MIB), write(0, page('o')), write(4096, page('o')));
  const successor = await RawClient.open(address);
  await successor.call(write(0, page('N')));
  gate.release();
  await hog.reply(32 * MIB);
  await sleep(400);
  expect(lettersOf(device, 1)).toBe('N');
});

it.each([false, true])(
  'goes on serving a client that was doubted but is there (structured: %s)',
  async (structured) => {
    const device = new MemoryDevice(MIB);
    const { address, logged } = await serveDevices({ device }, { 'nbd-max-requests': '1' }, { tcp: true });
    const client = await RawClient.open(address, { structured });
    for (const [offset, error] of [
      [4096, 0],
      [MIB, 28],
    ]) {
      const gate = stall(device, (call) => call.offset === 0);
      client.send(write(0, page('a'), { cookie: 1 }), write(offset, Buffer.alloc(64 * KIB, 'b'), { cookie: 2 }));
      await until(() => gate.calls.length === 1);
      await (await RawClient.open(address)).call(write(4096, page('x')));
      gate.release();
      expect(await client.reply()).toMatchObject({ cookie: 1n, error: 0 });
      expect(await client.reply()).toMatchObject({ cookie: 2n, error });
      expect(lettersOf(device, 2)).toBe(error ? 'ax' : 'ab');
    }
    expect((await client.call(request(READ, 0, 512), 512)).data.at(-1)).toBe(97);
    expect(logged).toEqual([]);
  },
);

describe('a host that stays', () => {
  it('has every change made durable if it asks, and other hosts do not', async () => {
    const device = new MemoryDevice(MIB);
    const { address } = await serveDevices({ device });
    for (const [options, fua] of [
      [[stay(1)], true],
      [[stay(0)], false],
      [[], false],
    ]) {
      const calls = [];
      device.intercept = (call) => void calls.push(call.options.fua);
      const client = await RawClient.open(address, { options });
      for (const change of [write(0, page('a')), request(TRIM, 0, 4096), request(WRITE_ZEROES, 0, 4096)]) {
        await client.call(change);
      }
      expect(calls).toEqual([fua, fua, fua]);
    }
  });

  it('never has a first copy land over a newer write, although a proxy keeps the old connection open', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device, ({ offset }) => offset === 0);
    const { address } = await serveDevices({ device }, { 'nbd-max-requests': '1' }, { tcp: true });
    const [old, parallel] = await Promise.all([1, 2].map((id) => RawClient.open(address, { options: [stay(0, id)] })));
    old.send(write(0, page('o')), write(4096, page('o')));
    await until(() => gate.calls.length === 1);
    await (await RawClient.open(address, { options: [stay(0, 1)] })).call(write(4096, page('N')));
    gate.release();
    await old.hungUp();
    expect((await parallel.call(write(8192, page('p')))).error).toBe(0);
    expect(lettersOf(device, 3)).toBe('.Np');
  });

  it('gets no error from a volume that is closing, but loses its connection and so asks again', async () => {
    const device = new MemoryDevice(MIB);
    const { address } = await serveDevices({ device });
    device.intercept = () => Promise.reject(new BlockError('ESHUTDOWN', 'closing'));
    const [staying, other] = [await RawClient.open(address, { options: [stay(0)] }), await RawClient.open(address)];
    await expect(staying.call(write(0, page('a')))).rejects.toThrow('closed');
    expect((await other.call(write(0, page('a')))).error).toBe(108);
  });

  it('keeps its connection when a handshake that it gave up ends late', async () => {
    const { address } = await serveDevices({ device: new MemoryDevice(MIB) });
    const late = await RawClient.greeted(address);
    const current = await RawClient.open(address, { options: [stay(0)] });
    for (const bytes of [stay(0), go()]) await late.ask(bytes);
    expect((await current.call(write(0, page('a')))).error).toBe(0);
  });

  it("is told the volume's identity, and refused a flag or a length that the server does not know", async () => {
    const { address, exports } = await serveDevices({ a: new MemoryDevice(MIB), b: new MemoryDevice(MIB) });
    const client = await RawClient.greeted(address);
    for (const { name, scsi } of exports.list()) {
      const replies = await client.ask(option(6, text(name), be(2, 1), be(2, 2)));
      expect(replies.map(({ data }) => String(data))).toContain(
        `\0\x02hibachi volume naa.${scsi.naa} serial ${scsi.serial}`,
      );
    }
    for (const bytes of [stay(3), option(0x48424331, be(4, 1))]) {
      expect(await client.ask(bytes)).toMatchObject([{ type: OPTION_ERROR + 3 }]);
    }
  });
});

describe('the order of writes', () => {
  it.each(times(20, Number))(
    'is that of the connections, however those that have gone are drained (seed %i)',
    (seed) => {
      const random = new Random(seed);
      const history = new WriteHistory();
      const orders = times(4, () => new WriteOrder(history));
      for (const order of orders.slice(0, -1)) order.depart();
      const [disk, expected] = [Array(200).fill(-1), Array(200).fill(-1)];
      for (let step = 0; step < 60; step++) {
        const [writer, start] = [random.below(4), random.below(180)];
        const end = start + 1 + random.below(20);
        for (const part of orders[writer].begin(start, end) ?? [{ start, end }])
          disk.fill(writer, part.start, part.end);
        for (let at = start; at < end; at++) expected[at] = Math.max(expected[at], writer);
      }
      expect(disk).toEqual(expected);
    },
  );

  it('lets nothing late through once the newer writes are too many to remember', () => {
    const history = new WriteHistory();
    const [old, successor] = [new WriteOrder(history), new WriteOrder(history)];
    old.depart();
    for (let at = 0; at < 5000; at++) successor.begin(at, at + 1);
    expect(old.begin(0, 1)).toEqual([]);
  });
});
