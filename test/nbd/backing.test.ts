import { readFileSync, truncateSync, writeFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { openNbdBacking } from '../../src/backing/nbd-backing.js';
import { Cancellation } from '../../src/base/cancellation.js';
import { BlockError, UsageError } from '../../src/base/errors.js';
import { formatNbdUri, parseNbdUri } from '../../src/net/nbd/uri.js';
import { Random } from '../../src/base/random.js';
import { MemoryDevice } from '../support/memory-device.js';
import { scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';
import { Peer } from './peers.js';
import { KIB, MIB, serveDevices, stall } from './raw-client.js';

async function open(uri, options) {
  const backing = await openNbdBacking(uri, options);
  onTestFinished(() => backing.close());
  return backing;
}

async function read(backing, offset, length) {
  const into = Buffer.alloc(length, '?');
  await backing.read(offset, into);
  return into;
}

function image(peer, sizeBytes) {
  const path = join(peer.folder, 'image');
  writeFileSync(path, '');
  truncateSync(path, sizeBytes);
  return path;
}

/** Overlapping writes and zeroes in the first MiB, mirrored in `model`. */
async function scribble(backing, model, seed, steps) {
  const random = new Random(seed);
  const { sectorBytes } = backing.info;
  for (let step = 0; step < steps; step++) {
    const offset = sectorBytes * random.below(MIB / sectorBytes);
    const length = Math.min(MIB - offset, sectorBytes * (1 + random.below((300 * KIB) / sectorBytes)));
    const zeroes = random.chance(0.3);
    const data = Buffer.alloc(length, zeroes ? 0 : `${seed}/${step} `);
    data.copy(model, offset);
    await (zeroes ? backing.writeZeroes(offset, length) : backing.write(offset, data));
    // The caller's buffer is its own again.
    data.fill(0xff);
  }
}

describe('NBD URIs', () => {
  it.each([
    ['NBD://Example.invalid', 'nbd://example.invalid:10809/'],
    ['nbd://[::1]:99//a%20b/../c', 'nbd://[::1]:99//a%20b/../c'],
    ['nbd+unix:///d%69sk?socket=/run//x/../a+b%26.sock', 'nbd+unix:///disk?socket=/run/a%2Bb%26.sock'],
    ['nbd+unix://?socket=a.sock', `nbd+unix:///?socket=${process.cwd()}/a.sock`],
  ])('%s is normalised', (uri, normal) => {
    expect(parseNbdUri(formatNbdUri(parseNbdUri(uri)))).toEqual(parseNbdUri(normal));
  });

  it.each([
    'nbd://',
    'nbd:x',
    'nbd+unix:///x',
    'nbd+vsock://1',
    'nbd://h:99999',
    'nbd://h/%zz',
    'nbd://h?tls-psk-file=k',
  ])('%s is refused', (uri) => expect(() => parseNbdUri(uri)).toThrow(UsageError));

  it('keep any export name', () => {
    const keeps = (exportName) =>
      [{ path: '/a b' }, { host: '::1', port: 1 }].every(
        (address) => parseNbdUri(formatNbdUri({ address, exportName })).exportName === exportName,
      );
    fc.assert(fc.property(fc.oneof(fc.string(), fc.string({ unit: 'grapheme' })), keeps), { seed: 1 });
  });
});

describe('an NBD backing', () => {
  it('names the cause when it cannot open', async () => {
    const { server } = await serveDevices({ disk: new MemoryDevice(MIB) });
    await expect(open(server.uris('other')[0])).rejects.toThrow('refuses export "other"');
    await expect(open(server.uris('')[0].replace('nbd+', 'nbds+'))).rejects.toThrow('offers no TLS');
    const path = join(scratchFolder(), 'a.sock');
    await expect(open(`nbd+unix:///?socket=${path}`)).rejects.toThrow('no such socket');
    const stranger = createServer((socket) => socket.end('220 a mail server is ready\r\n')).listen(path);
    onTestFinished(() => void stranger.close());
    await expect(open(`nbd+unix:///?socket=${path}`)).rejects.toThrow('not an NBD server');
  });

  it.each([1, 7, 19])('understands a server whose replies come %i bytes at a time', async (step) => {
    const { address } = await serveDevices({ disk: new MemoryDevice(MIB) });
    const path = join(scratchFolder(), 'slow.sock');
    async function* trickle(replies) {
      for await (const bytes of replies) {
        for (let at = 0; at < bytes.length; at += step) yield sleep(1, bytes.subarray(at, at + step));
      }
    }
    const relay = createServer((client) => pipeline(client, connect(address), trickle, client, () => {})).listen(path);
    onTestFinished(() => void relay.close());
    const backing = await open(`nbd+unix:///?socket=${path}`);
    expect(backing.info.sizeBytes).toBe(MIB);
    await backing.write(512, Buffer.alloc(512, 'slow'));
    expect(await read(backing, 512, 512)).toEqual(Buffer.alloc(512, 'slow'));
  });

  it('is open for writing only once on a host, under any spelling', async () => {
    const { uri } = await serveDevices({ disk: new MemoryDevice(MIB) }, {}, { tcp: true });
    const first = await open(uri);
    await expect(open(uri.toUpperCase().slice(0, -1))).rejects.toThrow('in use');
    const reader = await open(uri, { readOnly: true });
    await expect(reader.write(0, Buffer.alloc(512))).rejects.toMatchObject({ code: 'EPERM' });
    await first.close();
    expect((await open(uri)).identity).toEqual({ kind: 'nbd', location: uri, id: `uri:${uri}` });
  });

  it('flushes by itself, so that its log stays bounded', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device, ({ kind }) => kind === 'flush');
    const backing = await open((await serveDevices({ device })).uri, { maxUnflushedBytes: 256 * KIB });
    for (let step = 0; step < 4; step++) await backing.write(0, Buffer.alloc(64 * KIB));
    const overflow = backing.write(0, Buffer.alloc(512, 1));
    for (let round = 0; round < 5; round++) expect((await read(backing, 0, 512))[0]).toBe(0);
    expect(gate.calls).toHaveLength(1);
    gate.release();
    await overflow;
  });

  it('sends its writes again after a failed flush, which may have dropped them', async () => {
    const device = new MemoryDevice(MIB);
    const backing = await open((await serveDevices({ device })).uri);
    await backing.write(0, Buffer.alloc(512, 1));
    device.intercept = () => (device.pages.clear(), Promise.reject(new BlockError('ENOSPC', 'full')));
    await expect(backing.flush()).rejects.toMatchObject({ code: 'ENOSPC' });
    device.intercept = undefined;
    await backing.flush();
    expect(device.pages.get(0)[0]).toBe(1);
  });

  it('does not trust a flush that overtakes one that fails', async () => {
    const device = new MemoryDevice(MIB);
    const backing = await open((await serveDevices({ device })).uri);
    await backing.write(0, Buffer.alloc(512, 1));
    // As with fsync, the first flush takes the error. Its reply is the slower one.
    let fail;
    const failure = new Promise((_, reject) => (fail = reject));
    device.intercept = () => (device.pages.clear(), (device.intercept = undefined), failure);
    const first = expect(backing.flush()).rejects.toMatchObject({ code: 'EIO' });
    const second = backing.flush();
    for (let round = 0; round < 2; round++) await read(backing, 4096, 512);
    fail(new BlockError('EIO', 'dropped'));
    await Promise.all([first, second]);
    expect(device.pages.get(0)?.[0]).toBe(1);
  });

  it('lets the flushes that wait for another share the next one', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device, ({ kind }) => kind === 'flush');
    const backing = await open((await serveDevices({ device })).uri);
    const flushes = [backing.flush()];
    await backing.write(0, Buffer.alloc(512, 1));
    for (let count = 0; count < 5; count++) flushes.push(backing.flush());
    gate.release();
    await Promise.all(flushes);
    expect(gate.calls).toHaveLength(2);
  });

  it('writes nothing to another image that turns up at its URI, and goes on when its own is back', async () => {
    const device = new MemoryDevice(4 * MIB);
    await device.write(4096, Buffer.alloc(512, 1));
    const backing = await open((await serveDevices({ device })).uri, { timeoutMs: 300 });
    await read(backing, 0, MIB);
    await backing.write(0, Buffer.alloc(512, 2));
    await backing.write(2 * MIB, Buffer.alloc(512, 3));
    // A failed flush ends the connection. The next one finds a blank disk.
    device.intercept = () => (device.pages.clear(), Promise.reject(new BlockError('EIO', 'gone')));
    await expect(backing.flush()).rejects.toMatchObject({ code: 'EIO' });
    device.intercept = undefined;
    await vi.waitFor(
      () => expect(backing.write(3 * MIB, Buffer.alloc(512, 4))).rejects.toThrow('another image'),
      20_000,
    );
    expect(device.pages.size).toBe(0);

    await device.write(4096, Buffer.alloc(512, 1));
    await vi.waitFor(() => backing.flush(), 20_000);
    expect([device.pages.get(0)[0], device.pages.get(512)[0]]).toEqual([2, 3]);
  });

  it('looks for growth only while it is in use, and makes no connection when idle', async () => {
    const device = new MemoryDevice(MIB);
    const { address } = await serveDevices({ device });
    const path = join(scratchFolder(), 'counted.sock');
    let connections = 0;
    const relay = createServer((client) => (connections++, pipeline(client, connect(address), client, () => {})));
    onTestFinished(() => void relay.close());
    relay.listen(path);
    const backing = await open(`nbd+unix:///?socket=${path}`);
    await read(backing, 0, 512);
    backing.checkReconnections(async () => {});
    device.info.sizeBytes = 2 * MIB;
    vi.useFakeTimers({ toFake: ['performance'] });
    onTestFinished(() => vi.useRealTimers());
    for (let minute = 0; minute < 60; minute++) await backing.refresh().then(() => vi.advanceTimersByTime(60_000));
    expect(connections).toBe(1);
    await read(backing, 0, 512);
    await backing.refresh();
    expect(await read(backing, MIB, 512)).toEqual(Buffer.alloc(512));
  });

  it('closes while a request hangs', async () => {
    const device = new MemoryDevice(MIB);
    const gate = stall(device);
    const backing = await open((await serveDevices({ device })).uri);
    const hung = expect(backing.flush()).rejects.toMatchObject({ code: 'ESHUTDOWN' });
    await vi.waitUntil(() => gate.calls.length === 1, 60_000);
    await backing.close();
    await hung;
  });
});

describeWith(['nbdkit', 'qemu-nbd'], 'an NBD backing on other servers', () => {
  const smallBlocks = 'blocksize-minimum=4K blocksize-preferred=4K blocksize-maximum=64K blocksize-error-policy=error';
  const bare = (file, writeIf = 'true') => [
    'eval',
    `get_size=echo ${2 * MIB}`,
    `pread=dd if=${file} skip=$4 count=$3 iflag=count_bytes,skip_bytes status=none`,
    `pwrite=if ${writeIf}; then dd of=${file} seek=$4 conv=notrunc oflag=seek_bytes status=none; else cat >/dev/null; fi`,
  ];

  it.each([
    ['nbdkit', (peer, file) => peer.nbdkit('file', file)],
    ['qemu-nbd', (peer, file) => peer.qemuNbd('--discard=unmap', file)],
    ['no structured replies', (peer, file) => peer.nbdkit('--no-sr', 'file', file)],
    ['only EXPORT_NAME', (peer, file) => peer.nbdkit('--mask-handshake=0', 'file', file)],
    ['no flush, FUA, trim or zeroes', (peer, file) => peer.nbdkit('--filter=nozero', ...bare(file))],
    // This one keeps only what comes with FUA.
    ['FUA but no flush', (peer, file) => peer.nbdkit(...bare(file, 'echo "$5" | grep -q fua'), 'can_fua=echo native')],
    [
      'blocks of 4K to 64K',
      (peer, file) => peer.nbdkit('--filter=blocksize-policy', 'file', file, ...smallBlocks.split(' ')),
    ],
  ])('keeps every byte: %s', async (_, start) => {
    const peer = new Peer();
    const file = image(peer, 2 * MIB);
    const backing = await open((await start(peer, file)).uri);
    const model = Buffer.alloc(MIB);
    await scribble(backing, model, 1, 12);
    await backing.write(0, Buffer.from(model.fill(7, 0, 4096).subarray(0, 4096)), { fua: true });
    await backing.trim(MIB, MIB);
    await backing.flush();
    expect((await read(backing, 0, MIB)).equals(model)).toBe(true);
    expect(readFileSync(file).subarray(0, MIB).equals(model)).toBe(true);
    expect((await backing.extents(0, MIB))[0]).toMatchObject({ hole: false, zero: false });
  });

  it("reports holes, and the server's errors", async () => {
    const peer = new Peer();
    const trigger = join(peer.folder, 'fail');
    await peer.nbdkit('--filter=error', 'memory', '30T', 'error=ENOSPC', 'error-rate=1', `error-file=${trigger}`);
    const backing = await open(peer.uri);
    expect(await backing.extents(2 ** 44, MIB)).toEqual([{ lengthBytes: MIB, hole: true, zero: true }]);
    writeFileSync(trigger, '');
    await expect(backing.write(0, Buffer.alloc(512))).rejects.toMatchObject({ code: 'ENOSPC' });
    await expect(read(backing, 0, 512)).rejects.toMatchObject({ code: 'ENOSPC' });
    rmSync(trigger);
    expect(await read(backing, 0, 512)).toEqual(Buffer.alloc(512));
  });

  it.each(['SIGKILL', 'SIGTERM'])('sends unflushed writes again, in order, after %s', async (signal) => {
    const peer = new Peer();
    const file = image(peer, MIB);
    // The cache filter forgets what was not flushed.
    const start = () => peer.nbdkit('--filter=cache', 'file', file, 'cache=writeback');
    const backing = await open((await start()).uri);
    const model = Buffer.alloc(MIB);
    for (let round = 0; round < 3; round++) {
      await scribble(backing, model, round, 30);
      expect(readFileSync(file).equals(model)).toBe(false);
      const restarted = peer.stop(signal).then(start);
      await scribble(backing, model, 10 + round, 10);
      await Promise.all([restarted, round === 1 && backing.flush(), sleep(20).then(() => read(backing, 0, 512))]);
      expect((await read(backing, 0, MIB)).equals(model)).toBe(true);
    }
    await backing.flush();
    expect(readFileSync(file).equals(model)).toBe(true);
  });

  it('fails requests while the server is away or its export is smaller, and heals afterwards', async () => {
    const peer = new Peer();
    const file = image(peer, 2 * MIB);
    const backing = await open((await peer.nbdkit('file', file)).uri, { timeoutMs: 100 });
    await backing.write(512, Buffer.alloc(512, 2), { fua: true });
    await backing.write(0, Buffer.alloc(512, 1));
    await peer.stop();
    await vi.waitFor(() => expect(backing.refresh()).rejects.toThrow('out of reach'), 60_000);
    await expect(backing.flush()).rejects.toMatchObject({ code: 'EIO', message: expect.stringContaining('away') });
    const cancellation = new Cancellation();
    const withdrawn = backing.flush({ cancellation });
    cancellation.cancel();
    await expect(withdrawn).rejects.toMatchObject({ code: 'ECANCELED' });

    await peer.nbdkit('memory', '1M');
    await vi.waitFor(() => expect(backing.flush()).rejects.toThrow('shrank from 2097152 to 1048576'), 60_000);
    await peer.stop();
    truncateSync(file, 3 * MIB);
    await peer.nbdkit('file', file);
    expect(await vi.waitFor(() => read(backing, 0, 512), 60_000)).toEqual(Buffer.alloc(512, 1));
    await backing.refresh();
    expect(backing.info.sizeBytes).toBe(3 * MIB);
  });

  it('does not take a larger export for its own when nothing else tells them apart', async () => {
    const peer = await new Peer().nbdkit('memory', '2M');
    const backing = await open(peer.uri);
    await read(backing, 0, MIB);
    await peer.stop();
    await peer.nbdkit('memory', '3M');
    await vi.waitFor(() => expect(backing.refresh()).rejects.toThrow('may be another image'), 60_000);
  });

  it("sends nothing but the check's reads on a new connection until the check passes", async () => {
    const peer = new Peer();
    const [own, other] = [image(peer, 4 * MIB), join(peer.folder, 'other')];
    writeFileSync(other, Buffer.alloc(4 * MIB));
    const backing = await open((await peer.nbdkit('file', own)).uri);
    backing.checkReconnections(async (found) => {
      if ((await read(found, 2 * MIB, 512))[0] !== 7) throw new Error('a witness differs');
    });
    await backing.write(2 * MIB, Buffer.alloc(512, 7), { fua: true });
    await backing.write(3 * MIB, Buffer.alloc(512, 8));
    await peer.stop();
    await peer.nbdkit('file', other);
    const waiting = backing.write(MIB, Buffer.alloc(512, 9));
    await vi.waitFor(() => expect(backing.refresh()).rejects.toThrow('a witness differs'), 60_000);
    await peer.stop();
    expect(readFileSync(other).equals(Buffer.alloc(4 * MIB))).toBe(true);
    await peer.nbdkit('file', own);
    await waiting;
    await backing.refresh();
    expect([1, 2, 3].map((at) => readFileSync(own)[at * MIB])).toEqual([9, 7, 8]);
  });

  it.each([
    [MIB, `${MIB}`, 'EINVAL'],
    [32 * MIB, '32M', 'EINVAL'],
    [48 * MIB, '48M', 'EINVAL'],
    [32 * MIB, undefined, 'EOVERFLOW'],
  ])('splits every request to a maximum of %i bytes, stated as %s', async (maximum, stated, error) => {
    const peer = new Peer();
    const log = join(peer.folder, 'log');
    const take = (name) => `if [ $3 -gt ${maximum} ]; then echo ${error} >&2; exit 1; fi; echo ${name} $4 $3 >>${log}`;
    const methods = ['get_size=echo 1G', `zero=${take('zero')}`, `trim=${take('trim')}`];
    methods.push(`pwrite=cat >/dev/null; ${take('write')}`, `pread=${take('read')}; head -c $3 /dev/zero`);
    if (stated) methods.push(`block_size=echo 512 4096 ${stated}`);
    const backing = await open((await peer.nbdkit('eval', ...methods)).uri);
    const lengths = { zero: 3 * maximum + 512, trim: 2 * maximum + 512, write: 2 * MIB, read: 2 * MIB };
    await backing.writeZeroes(512, lengths.zero);
    await backing.trim(512, lengths.trim);
    await backing.write(512, Buffer.alloc(lengths.write));
    await read(backing, 512, lengths.read);
    const taken = readFileSync(log, 'utf8')
      .split('\n')
      .map((line) => line.split(' '));
    for (const [name, length] of Object.entries(lengths)) {
      const pieces = taken.filter(([kind]) => kind === name).sort((a, b) => a[1] - b[1]);
      expect(
        pieces.reduce((end, [, at, bytes]) => (Number(at) === end ? end + Number(bytes) : NaN), 512),
        name,
      ).toBe(512 + length);
    }
  });

  it('shows a lost connection when reconnection is off', async () => {
    const peer = await new Peer().nbdkit('memory', '1M');
    const backing = await open(peer.uri, { reconnect: false });
    await peer.stop();
    await peer.nbdkit('memory', '1M');
    await expect(backing.flush()).rejects.toMatchObject({ code: 'EIO', message: expect.stringContaining('was lost') });
  });
});
