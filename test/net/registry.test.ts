import { expect, it, onTestFinished, vi } from 'vitest';
import { FRONT_ENDS, frontEndMemoryBytes } from '../../src/frontend/registry.js';
import { HOST, logIn } from '../iscsi/initiator.js';
import { MIB, RawClient } from '../nbd/raw-client.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';

const addresses = [{ host: '127.0.0.1', port: 0 }];
const CLIENTS = {
  nbd: { open: (address) => RawClient.open(address, { name: 'a' }), named: '127.0.0.1:' },
  iscsi: { open: logIn, named: HOST },
};

it.each(FRONT_ENDS)('$title names the hosts of a volume while they are connected', async (frontEnd) => {
  const running = await frontEnd.prepare({ addresses })(exportTable({ a: new MemoryDevice(MIB) }));
  onTestFinished(() => running.close());
  expect(running.uris('a')).toEqual([expect.stringContaining(`${frontEnd.name}://127.0.0.1:`)]);
  expect(running.hosts('a')).toEqual([]);
  const { open, named } = CLIENTS[frontEnd.name];
  const { socket } = await open(running.addresses[0]);
  expect([running.hosts('a'), running.hosts('b')]).toEqual([[expect.stringContaining(named)], []]);
  socket.destroy();
  await vi.waitUntil(() => running.hosts('a').length === 0, 20_000);
});

it('counts the memory of the front ends that have an address, by their settings', () => {
  const nbdAlone = (settings) =>
    frontEndMemoryBytes(({ name }) => ({ addresses: name === 'nbd' ? addresses : [], settings }));
  expect(frontEndMemoryBytes(() => ({ addresses: [] }))).toBe(0);
  expect(nbdAlone({ 'nbd-memory': '1G' }) - nbdAlone({ 'nbd-memory': '512M', 'iscsi-memory': '2G' })).toBe(512 * MIB);
  expect(frontEndMemoryBytes(() => ({ addresses }))).toBeGreaterThan(2 * nbdAlone({}));
});
