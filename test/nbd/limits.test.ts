import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { MemoryDevice } from '../support/memory-device.js';
import {
  DISC,
  FLUSH,
  go,
  KIB,
  MIB,
  OPTION_ERROR,
  RawClient,
  READ,
  request,
  serveDevices,
  stall,
  write,
  WRITE,
} from './raw-client.js';

const until = (condition) => vi.waitUntil(condition, { timeout: 60_000, interval: 5 });
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

function countCalls(device) {
  const calls = [];
  device.intercept = (call) => void calls.push(call);
  return calls;
}

/** The server has had many turns of its event loop since this was called. */
async function roundTrips(client) {
  for (let round = 0; round < 20; round++) expect((await client.call(request(READ, 0, 512), 512)).error).toBe(0);
}

describe.each([true, false])('limits, reusing the read buffer: %s', (reuseReadBuffer) => {
  it('stop reading a client that sends without reading, serve the others, and lose none of its requests', async () => {
    const [greedy, other] = [new MemoryDevice(MIB), new MemoryDevice(MIB)];
    const calls = countCalls(greedy);
    const { address } = await serveDevices({ greedy, other }, { 'nbd-connection-memory': '1M' }, { reuseReadBuffer });
    const client = await RawClient.open(address);
    client.send(...times(10_000, (cookie) => request(READ, 0, 4096, { cookie })));
    await roundTrips(await RawClient.open(address, { name: 'other' }));
    // The limit, and what the sockets hold.
    expect(calls.length * 4096).toBeLessThan(3 * MIB);
    const replies = await client.take(10_000 * (16 + 4096));
    expect(times(10_000, (index) => replies.readUInt32BE(index * (16 + 4096) + 12))).toEqual(times(10_000, Number));
  });

  it('bound the requests in flight', async () => {
    const [slow, other] = [new MemoryDevice(MIB), new MemoryDevice(MIB)];
    const gate = stall(slow);
    const { address } = await serveDevices({ slow, other }, { 'nbd-max-requests': '8' }, { reuseReadBuffer });
    const client = await RawClient.open(address);
    client.send(...times(100, () => request(FLUSH)));
    await roundTrips(await RawClient.open(address, { name: 'other' }));
    expect(gate.calls).toHaveLength(8);
    gate.release();
    await client.take(100 * 16);
    expect(gate.calls).toHaveLength(100);
  });
});

describe('the shared memory', () => {
  it('bounds all connections together, while small requests go on', async () => {
    const [slow, other] = [new MemoryDevice(8 * MIB), new MemoryDevice(MIB)];
    const gate = stall(slow);
    const { address } = await serveDevices({ slow, other }, { 'nbd-memory': '32M' });
    const clients = await Promise.all(times(3, () => RawClient.open(address)));
    for (const client of clients) client.send(...times(8, () => request(READ, 0, 4 * MIB)));
    await roundTrips(await RawClient.open(address, { name: 'other' }));
    expect(gate.calls.length).toBeGreaterThanOrEqual(8);
    expect(gate.calls.length * 4).toBeLessThanOrEqual(32 + 3 * 2);
    gate.release();
    await Promise.all(clients.map((client) => client.take(8 * (16 + 4 * MIB))));
  });

  it.each([
    ['reads no reply', request(READ, 0, 32 * MIB)],
    ['never sends its payload', request(WRITE, 0, 32 * MIB)],
  ])('is taken from a client that %s, once another needs it', async (_, bytes) => {
    const settings = { 'nbd-memory': '32M', 'nbd-stall-timeout': '500ms' };
    const { address, logged } = await serveDevices({ disk: new MemoryDevice(32 * MIB) }, settings);
    const [stalled, needy] = [await RawClient.open(address), await RawClient.open(address)];
    stalled.send(bytes);
    await sleep(800);
    expect(logged).toEqual([]);
    expect((await needy.call(request(READ, 0, 8 * MIB), 8 * MIB)).error).toBe(0);
    expect(logged).toEqual([expect.stringContaining('held memory')]);
  });
});

it('drops a whole line of clients that stopped reading, not one round of them after each timeout', async () => {
  const settings = { 'nbd-memory': '32M', 'nbd-stall-timeout': '1s' };
  const device = new MemoryDevice(32 * MIB);
  device.read = () => undefined;
  const { address, logged } = await serveDevices({ device }, settings);
  const [healthy, ...stalled] = await Promise.all(times(128, () => RawClient.open(address)));
  for (const client of stalled) client.send(request(READ, 0, 32 * MIB));
  await roundTrips(healthy);
  // One timeout each would be two minutes, twice as long as `until` waits.
  healthy.send(request(READ, 0, 4 * MIB));
  await until(() => logged.length >= 127);
  expect(logged.slice(0, 127)).toEqual(times(127, () => expect.stringContaining('held memory')));
});

it('withdraws the reads of a client that hangs up while it is held, and starts none of the rest', async () => {
  const device = new MemoryDevice(32 * MIB);
  const gate = stall(device);
  const { address, server } = await serveDevices({ device }, { 'nbd-stall-timeout': '100ms' });
  const client = await RawClient.open(address);
  client.send(...times(8, () => request(READ, 0, 32 * MIB)));
  await until(() => gate.calls.length === 2);
  await client.drop();
  await until(() => server.hosts('device').length === 0);
  await server.close(60_000);
  expect(gate.calls.map(({ options }) => options.cancellation.cancelled)).toEqual([true, true]);
});

it("serves another client in the midst of a greedy one's backlog", async () => {
  const device = new MemoryDevice(MIB);
  const calls = countCalls(device);
  const { address } = await serveDevices({ device });
  const [greedy, modest] = [await RawClient.open(address), await RawClient.open(address)];
  greedy.send(...times(5000, () => request(FLUSH)));
  await modest.call(request(READ, 0, 512), 512);
  await greedy.take(5000 * 16);
  expect(calls.findIndex(({ kind }) => kind === 'read')).toBeLessThan(1000);
});

it('limits connections, and frees the place of one that never finishes its handshake', async () => {
  const settings = { 'nbd-max-connections': '1', 'nbd-handshake-timeout': '1s' };
  const { address, logged } = await serveDevices({ disk: new MemoryDevice(MIB) }, settings);
  const [silent, extra] = [new RawClient(address), new RawClient(address)];
  await expect(extra.take(1)).rejects.toThrow('closed');
  await silent.hungUp();
  expect(logged).toEqual([expect.stringContaining('limit'), expect.stringContaining('no handshake in 1 s')]);
  expect(await new RawClient(address).take(8)).toEqual(Buffer.from('NBDMAGIC'));
});

it('bounds what dropped connections can leave hanging on one export', async () => {
  const [hung, other] = [new MemoryDevice(MIB), new MemoryDevice(MIB)];
  hung.intercept = () => new Promise(() => undefined);
  const { address } = await serveDevices({ hung, other }, { 'nbd-max-connections': '2' });
  for (let round = 0; round < 17; round++) {
    const client = await RawClient.open(address);
    client.socket.end(request(FLUSH));
    await client.hungUp();
  }
  const last = await RawClient.greeted(address);
  expect((await last.ask(go('hung')))[0].type).toBe(OPTION_ERROR + 2);
  await last.ask(go('other'));
  await roundTrips(last);
});

describe('the end of a connection', () => {
  it.each([
    ['cancels waiting writes when it is dropped', [], true],
    ['completes them after DISC', [request(DISC)], false],
  ])('%s', async (_, goodbye, cancelled) => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device, ({ kind }) => kind === 'write');
    const { address } = await serveDevices({ device });
    const client = await RawClient.open(address);
    client.send(write(4096, Buffer.alloc(512, 1)), ...goodbye);
    await until(() => gate.calls.length === 1);
    await client.drop();
    await roundTrips(await RawClient.open(address));
    expect(gate.calls[0].options.cancellation.cancelled).toBe(cancelled);
    gate.release();
    await until(() => device.lock.isFree(0, MIB));
    expect(device.pages.has(1)).toBe(!cancelled);
  });

  it('answers what came before DISC to a client that has shut its sending side', async () => {
    const device = new MemoryDevice(MIB);
    device.intercept = () => sleep(20);
    const client = await RawClient.open((await serveDevices({ device })).address);
    client.socket.end(Buffer.concat([request(FLUSH), request(DISC)]));
    expect((await client.reply()).error).toBe(0);
    await client.hungUp();
  });

  it('never starts a write whose payload was cut off', async () => {
    const device = new MemoryDevice(MIB);
    const client = await RawClient.open((await serveDevices({ device })).address);
    client.socket.end(write(0, Buffer.alloc(256 * KIB, 1)).subarray(0, -1));
    await client.hungUp();
    expect(device.pages.size).toBe(0);
  });

  it.each([false, true])("keeps its unread writes from landing over its successor's (TCP: %s)", async (tcp) => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device, ({ offset }) => offset === 0);
    const { address } = await serveDevices({ device }, { 'nbd-max-requests': '1' }, { tcp });
    const old = await RawClient.open(address);
    old.send(write(0, Buffer.alloc(4096, 'old')), write(4096, Buffer.alloc(4096, 'old')));
    await until(() => gate.calls.length === 1);
    await old.drop();

    const successor = await RawClient.open(address);
    await successor.call(write(4096, Buffer.alloc(4096, 'new')));
    gate.release();
    await sleep(500);
    expect((await successor.call(request(READ, 4096, 512), 512)).data.toString('latin1', 0, 3)).toBe('new');
  });
});

describe('closing the server', () => {
  it('answers the requests in flight first', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device);
    const { server, address } = await serveDevices({ device });
    const client = await RawClient.open(address);
    client.send(request(FLUSH));
    await until(() => gate.calls.length === 1);
    const closed = server.close(60_000);
    gate.release();
    expect((await client.reply()).error).toBe(0);
    await closed;
  });

  it('ends although the device hangs, a client reads nothing and another says nothing', async () => {
    const device = new MemoryDevice(8 * MIB);
    const calls = [];
    device.intercept = (call) => (calls.push(call), call.kind === 'flush' ? new Promise(() => undefined) : undefined);
    const { server, address } = await serveDevices({ device });
    const clients = [await RawClient.open(address), await RawClient.open(address), await RawClient.greeted(address)];
    clients[0].send(request(FLUSH));
    clients[1].send(request(READ, 0, 8 * MIB));
    await until(() => calls.length === 2);
    await server.close(50);
    await Promise.all(clients.map((client) => client.hungUp()));
    expect(calls.every(({ options }) => options.cancellation.cancelled)).toBe(true);
  });
});
