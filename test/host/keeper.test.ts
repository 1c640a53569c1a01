import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { findExisting, Keeper } from '../../src/host/keeper.js';
import { NbdDevice } from '../../src/host/kernel-nbd.js';
import { openLink } from '../../src/host/link.js';
import { native } from '../../src/linux/native.js';
import { parseNbdUri } from '../../src/net/nbd/uri.js';
import { ExportFlag } from '../../src/net/nbd/wire.js';
import { until } from '../appliance/fixtures.js';
import { MIB, RawClient, READ, request, serveDevices, write } from '../nbd/raw-client.js';
import { MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';
import { makeCache, serve } from '../support/serve.js';

const VOLUME = { identity: 'ours', sizeBytes: 8 * MIB, sectorBytes: 512, flags: 0 };
const deviceOf = (index, volume) => ({
  index,
  path: `/dev/nbd${index}`,
  identity: volume?.identity,
  isConnected: volume !== undefined,
  describe: () => volume,
});

/** Plays the kernel: it takes a descriptor of its own for the link's socket. */
async function linkTo(uri, linkId = randomBytes(16)) {
  const link = await openLink(parseNbdUri(uri), linkId);
  const client = Object.create(RawClient.prototype);
  client.use(new Socket({ fd: native().duplicate(link.fd) }));
  onTestFinished(() => (link.cut(), void client.socket.destroy()));
  return { link, client, ended: () => once(client.socket.resume(), 'close') };
}

describe('a link', () => {
  it.each([
    ['TCP', true],
    ['a Unix socket', false],
  ])('over %s has durable writes: %s', async (_, tcp) => {
    const device = new MemoryDevice(MIB);
    const calls = [];
    device.intercept = (call) => void calls.push(call.options.fua);
    const { link, client } = await linkTo((await serveDevices({ disk: device }, {}, { tcp })).uri);
    expect(link.volume).toMatchObject({ identity: expect.stringContaining('naa.'), sizeBytes: MIB, sectorBytes: 512 });
    client.send(write(0, Buffer.alloc(512, 1)));
    expect([(await client.reply()).error, calls]).toEqual([0, [tcp]]);
  });

  it('ends for the kernel when it is cut, and when another takes its id', async () => {
    const { uri } = await serveDevices({ disk: new MemoryDevice(MIB) }, {}, { tcp: true });
    const linkId = randomBytes(16);
    const [first, bystander] = [await linkTo(uri, linkId), await linkTo(uri)];
    const [second] = await Promise.all([linkTo(uri, linkId), first.ended()]);
    second.link.cut();
    await second.ended();
    bystander.client.send(request(READ, 0, 512));
    expect((await bystander.client.reply(512)).error).toBe(0);
  });

  it('carries plain requests through TLS, and ends when the server dies', async () => {
    const keys = join(scratchFolder(), 'keys.psk');
    writeFileSync(keys, `host:${'5a'.repeat(32)}\n`, { mode: 0o600 });
    const server = await serve((await makeCache()).cache, ['--tls-psk', keys]);
    const { client, ended } = await linkTo(`${server.uri.split('?')[0]}?tls-psk-file=${keys}`);
    const data = randomBytes(2 * MIB);
    client.send(write(0, data));
    await client.reply();
    client.send(request(READ, 0, data.length));
    expect((await client.reply(data.length)).data.equals(data)).toBe(true);
    await Promise.all([ended(), server.kill()]);
  });
});

describe('a keeper whose connection is lost', () => {
  /** `answers` are what its attempts find, each a volume or an error. The last one repeats. */
  function loseConnection(answers) {
    const [device, links, handed, logged] = [deviceOf(0, VOLUME), [], [], []];
    const linkOf = (volume) => {
      const link = { fd: links.length, volume, isCut: false, cut: () => (link.isCut = true) };
      links.push(link);
      return link;
    };
    const open = async () => {
      const answer = answers.length > 1 ? answers.shift() : answers[0];
      if (answer instanceof Error) throw answer;
      return linkOf(answer);
    };
    const notices = [true];
    const kernel = { takeDeadLink: () => notices.pop() ?? false, reconnect: async (_, fd) => handed.push(fd) };
    const say = (_, message) => logged.push(message);
    const kept = new Keeper(device, linkOf(VOLUME), open, kernel, { info: say, warn: say }).keep();
    const disconnect = () => ((device.identity = undefined), kept);
    return { links, handed, logged, disconnect };
  }

  it('hands the kernel only the same volume, no smaller, and says each reason once', async () => {
    const absent = new Error('refused');
    const { links, handed, logged, disconnect } = loseConnection([
      absent,
      absent,
      { ...VOLUME, identity: 'theirs' },
      { ...VOLUME, sizeBytes: 4 * MIB },
      { ...VOLUME, sectorBytes: 4096 },
      { ...VOLUME, flags: ExportFlag.READ_ONLY },
      { ...VOLUME, sizeBytes: 9 * MIB },
    ]);
    await until(() => logged.includes('connected again'));
    const reasons = [/lost/, /^refused/, /another volume/, /shrunk/, /4096 bytes/, /read-only/, /again/];
    expect(logged).toEqual(reasons.map((reason) => expect.stringMatching(reason)));
    expect([handed, links.filter(({ isCut }) => !isCut).map(({ fd }) => fd)]).toEqual([[5], [5]]);
    await disconnect();
    expect(links.at(-1).isCut).toBe(true);
  });

  it('gives up once the device is disconnected', async () => {
    const { handed, logged, disconnect } = loseConnection([new Error('refused')]);
    await until(() => logged.length === 2);
    await disconnect();
    expect(handed).toEqual([]);
  });
});

describe('the device', () => {
  it('is the one that has the volume already, and never one that has another', () => {
    const devices = [deviceOf(0, { ...VOLUME, identity: 'theirs' }), deviceOf(1, VOLUME), deviceOf(2)];
    const fresh = { ...VOLUME, identity: 'fresh' };
    expect(findExisting(VOLUME, undefined, devices)).toBe(devices[1]);
    expect(findExisting(fresh, devices[2], devices)).toBeUndefined();
    expect(() => findExisting(VOLUME, devices[2], devices)).toThrow('is /dev/nbd1 already');
    expect(() => findExisting(fresh, devices[0], devices)).toThrow('connected to something else');
    expect(() => findExisting({ ...VOLUME, sectorBytes: 4096 }, undefined, devices)).toThrow('4096 bytes');
  });

  it('is named whole, with or without /dev', () => {
    expect(['nbd7', '/dev/nbd40'].map((text) => NbdDevice.parse(text).index)).toEqual([7, 40]);
    for (const text of ['', '/dev/nbd0p1', '/dev/nbd01', '/dev/null', 'nbd99999', '/tmp/nbd0'])
      expect(() => NbdDevice.parse(text), text).toThrow('not an NBD device');
  });
});
