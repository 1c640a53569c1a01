import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { blocksOf, read, stall, SYNCHRONIZE_CACHE, TEST_UNIT_READY, write } from '../scsi/cdb.js';
import { MemoryDevice } from '../support/memory-device.js';
import { encodePdu, HOST, logIn, NONE, serve } from './initiator.js';

const MIB = 2 ** 20;
const [ABORT_TASK, ABORT_TASK_SET, CLEAR_ACA, UNIT_RESET, COLD_RESET, REASSIGN] = [1, 2, 3, 5, 7, 8];
const DIGESTS = { HeaderDigest: 'CRC32C', DataDigest: 'CRC32C' };
const OTHER = { InitiatorName: `${HOST}2` };

async function session(keys, options) {
  const rig = await serve(options);
  return { ...rig, host: await logIn(rig.address, keys) };
}

const startWrite = (host, lba, value) => host.command(write(lba, 1), { writes: 512, data: blocksOf(value) });
const blockAt = async (host, lba) => (await host.run(read(lba, 1), { reads: 512 })).data;

it.each([
  ['all', true],
  ['remote', false],
])('with durable writes for %s initiators, a write over loopback has FUA: %s', async (durableWrites, fua) => {
  const { host, device } = await session({}, { durableWrites });
  const calls = [];
  device.intercept = (call) => void calls.push(call.options.fua);
  await host.run(write(0, 1), { data: blocksOf(1) });
  expect(calls).toEqual([fua]);
});

describe('transfers', () => {
  it('keep to whatever was agreed, and bring back the same bytes', async () => {
    const { address } = await serve();
    const [yesNo, digest] = [fc.constantFrom('Yes', 'No'), fc.constantFrom('None', 'CRC32C')];
    const length = fc.oneof(fc.integer({ min: 512, max: 9000 }), fc.constantFrom(65536, 262144));
    const offer = fc.record({
      InitialR2T: yesNo,
      ImmediateData: yesNo,
      HeaderDigest: digest,
      DataDigest: digest,
      FirstBurstLength: length,
      MaxBurstLength: length,
      MaxRecvDataSegmentLength: length,
    });
    const property = fc.asyncProperty(
      offer,
      fc.integer({ min: 1, max: 700 }),
      length,
      async (keys, blocks, pieceBytes) => {
        const host = await logIn(address, keys);
        const data = randomBytes(512 * blocks);
        const written = await host.run(write(3, blocks), { data, pieceBytes });
        const got = await host.run(read(3, blocks), { reads: data.length });
        expect([written.outcome, got.outcome, got.data.equals(data)]).toEqual(['good', 'good', true]);
        expect(got.last.word(24)).toBe(written.last.word(24) + 1);
        expect(written.pdus.every((pdu, index) => pdu.word(36) === index && pdu.word(44) <= keys.MaxBurstLength)).toBe(
          true,
        );
        let [offset, burst] = [0, 0];
        for (const [index, pdu] of got.pdus.entries()) {
          burst += pdu.data.length;
          const fits = pdu.data.length <= keys.MaxRecvDataSegmentLength && burst <= keys.MaxBurstLength;
          expect([pdu.word(36), pdu.word(40), fits]).toEqual([index, offset, true]);
          offset += pdu.data.length;
          if (pdu.flags & 0x80) burst = 0;
        }
      },
    );
    await fc.assert(property, { seed: 6, numRuns: 60 });
  });

  it('count residuals both ways', async () => {
    const { host } = await session();
    const residual = ({ last, data }) => [last.flags & 0x06, last.word(44), data.length];
    expect(residual(await host.run(read(0, 2), { reads: 700 }))).toEqual([0x04, 324, 700]);
    expect(residual(await host.run(read(0, 2), { reads: 4096 }))).toEqual([0x02, 3072, 1024]);
    expect(residual(await host.run(read(2 ** 40, 2), { reads: 1024 }))).toEqual([0x02, 1024, 0]);
    expect(residual(await host.run(write(0, 1), { data: blocksOf(1, 2) }))).toEqual([0x02, 512, 0]);
  });

  it('let a hit pass a slow miss', async () => {
    const { host, device } = await session();
    const gate = stall(device, ({ offset }) => offset === 0);
    const slow = host.command(read(0, 1), { reads: 512 });
    expect((await host.run(read(8, 1), { reads: 512 })).tag).toBe(slow + 1);
    gate.release();
    expect((await host.finish()).tag).toBe(slow);
  });

  it.each([
    ['a wrong offset', { 40: 512 }, '0b/4b/00'],
    ['a wrong transfer tag', { 20: 999 }, '0b/4b/00'],
    ['a wrong DataSN', { 36: 1 }, '0b/47/05'],
  ])('fail a write with %s, and only that write', async (_, wrong, outcome) => {
    const { host } = await session();
    const tag = host.command(write(0, 2), { writes: 1024 });
    const words = { 16: tag, 20: (await host.next()).word(20), ...wrong };
    host.send({ opcode: 0x05, words, data: blocksOf(1, 2) });
    expect((await host.finish()).outcome).toBe(outcome);
    expect(await blockAt(host, 0)).toEqual(blocksOf(0));
  });

  it('fail a write whose data began to arrive before it was asked for', async () => {
    const { host, device } = await session();
    let fail;
    const hung = new Promise((_, reject) => (fail = reject));
    device.intercept = ({ kind }) => (kind === 'read' ? hung : undefined);
    for (const lba of [65536, 131072]) host.command(read(lba, 65536), { reads: 32 * MIB });
    const tag = host.command(write(0, 1), { writes: 512 });
    const early = encodePdu({ opcode: 0x05, words: { 16: tag, 20: 1 }, data: blocksOf(1) });
    // In one piece with a ping, whose echo shows that the header has been read.
    host.socket.write(Buffer.concat([encodePdu({ opcode: 0x40, words: { 16: 999 } }), early.subarray(0, 100)]));
    await host.next();
    fail(new BlockError('EIO', 'injected'));
    const replies = [await host.next(), await host.next(), await host.next()];
    expect(replies.find(({ opcode }) => opcode === 0x31).word(20)).toBe(1);
    host.socket.write(early.subarray(100));
    expect([(await host.finish()).outcome, device.pages.size]).toEqual(['0b/4b/00', 0]);
  });

  it('refuse immediate data that was not agreed', async () => {
    const { host } = await session({ ImmediateData: 'No' });
    startWrite(host, 0, 1);
    expect((await host.finish()).outcome).toBe('0b/0c/0c');
  });

  it('write nothing that the network damaged', async () => {
    const { host, device } = await session(DIGESTS);
    const sendDamaged = (pdu) => host.socket.write(encodePdu(pdu, host.digests).fill(9, 100, 101));
    const tag = host.command(write(0, 1), { writes: 512 });
    sendDamaged({ opcode: 0x05, words: { 16: tag, 20: (await host.next()).word(20) }, data: blocksOf(1) });
    expect([...(await host.next()).header.subarray(0, 3)]).toEqual([0x3f, 0x80, 0x02]);
    expect((await host.finish()).outcome).toBe('0b/47/05');

    sendDamaged({ opcode: 0x01, flags: 0xa1, cdb: write(0, 1), words: { 20: 512, 24: host.cmdSn }, data: blocksOf(1) });
    expect((await host.next()).opcode).toBe(0x3f);
    expect(await host.next()).toBeUndefined();
    expect(device.pages.size).toBe(0);
  });
});

describe('flow control', () => {
  it('closes the window at 128 commands, ignores one more, and opens it again', async () => {
    const { host, device } = await session();
    const gate = stall(device, () => true);
    for (let lba = 0; lba < 129; lba++) host.command(read(lba, 1), { reads: 512 });
    const room = (pdu) => (pdu.word(32) - pdu.word(28) + 1) | 0;
    expect([room(await host.ping()), gate.calls.length]).toEqual([0, 128]);
    gate.release();
    for (let done = 1; done <= 128; done++) expect(room((await host.finish()).last)).toBe(done);
    await host.ping();
  });

  it('rejects a task tag that is in use, and an unknown PDU', async () => {
    const { host, device } = await session();
    stall(device, () => true);
    host.command(TEST_UNIT_READY, { words: { 16: startWrite(host, 0, 1) } });
    host.send({ opcode: 0x10 });
    expect([(await host.next()).header[2], (await host.next()).header[2]]).toEqual([0x07, 0x05]);
    expect((await host.ping(Buffer.from('still here'))).data.toString()).toBe('still here');
  });

  it('asks for no more than 64 MiB of writes at once, and still takes an abort', async () => {
    const { host } = await session();
    const tags = [0, 1, 2].map(() => host.command(write(0, 65536), { writes: 32 * MIB }));
    expect([(await host.next()).tag, (await host.next()).tag]).toEqual(tags.slice(0, 2));
    await host.ping();
    host.request({ opcode: 0x42, flags: 0x80 | ABORT_TASK, words: { 20: tags[0] } });
    const replies = [await host.next(), await host.next()];
    expect(replies.map(({ opcode }) => opcode).sort()).toEqual([0x22, 0x31]);
  });

  it('shares one memory limit among sessions, and drops one that hoards it', async () => {
    const { host: hoarder, address, logged } = await session({}, { memoryBytes: 32 * MIB, silenceTimeoutMs: 2000 });
    hoarder.command(write(0, 65536), { writes: 32 * MIB });
    await hoarder.next();
    const other = await logIn(address, OTHER);
    const chatter = setInterval(
      () => [hoarder, other].map((host) => host.send({ opcode: 0x40, words: { 16: NONE } })),
      20,
    );
    onTestFinished(() => clearInterval(chatter));
    expect(await blockAt(other, 0)).toEqual(blocksOf(0));
    expect(hoarder.socket.closed).toBe(false);
    const tag = other.command(write(0, 65536), { writes: 32 * MIB });
    expect(await other.next()).toMatchObject({ opcode: 0x31, tag });
    expect(logged.join()).toContain('held memory that others need');
  });

  it('turns commands away with TASK SET FULL once too much unsolicited data waits', async () => {
    const { address, device } = await serve({ memoryBytes: 32 * MIB });
    const gate = stall(device, () => true);
    const data = blocksOf(7, 128);
    const hosts = [];
    for (let isid = 1; isid <= 6; isid++) hosts.push(await logIn(address, {}, isid));
    const statuses = [];
    for (const host of hosts) {
      // The read takes all the memory, or waits for it. The writes wait behind it.
      host.command(read(2 ** 18, 65536), { reads: 32 * MIB });
      for (let index = 0; index < 127; index++) host.command(write(128 * index, 128), { writes: data.length, data });
      const echo = host.request({ opcode: 0x40, words: { 20: NONE } });
      for (let pdu = await host.next(); pdu.tag !== echo; pdu = await host.next()) statuses.push(pdu.header[3]);
    }
    const waiting = 6 * 127 - statuses.length - (gate.calls.length - 1);
    expect(new Set(statuses)).toEqual(new Set([0x28]));
    expect(waiting * data.length).toBeGreaterThanOrEqual(32 * MIB);
    expect(waiting * data.length).toBeLessThanOrEqual(33 * MIB);
  });

  it('bounds the aborted commands that a hung device still has', async () => {
    const { host, device } = await session();
    const gate = stall(device, () => true);
    for (let count = 0; count < 1024; count++) await host.manage(ABORT_TASK, { 20: host.command(SYNCHRONIZE_CACHE) });
    expect((await host.run(SYNCHRONIZE_CACHE)).outcome).toBe('02/04/01');
    gate.release();
    expect((await host.run(SYNCHRONIZE_CACHE)).outcome).toBe('good');
  });

  it('stops reading for an initiator that takes no replies, and serves the others', async () => {
    const { host, device, address } = await session({ MaxRecvDataSegmentLength: 262144 });
    let readBytes = 0;
    device.intercept = ({ length }) => void (readBytes += length);
    host.socket.pause();
    for (let index = 0; index < 100; index++) host.command(read(0, 16384), { reads: 8 * MIB });
    await vi.waitUntil(() => readBytes > 0, { timeout: 30_000 });
    expect(await blockAt(await logIn(address, OTHER), 0)).toEqual(blocksOf(0));
    expect(readBytes).toBeLessThan(100 * MIB);
  });
});

describe('task management', () => {
  it('aborts a stalled write at once; the session lives, and the write never lands over a later one', async () => {
    const { host, device } = await session();
    const gate = stall(device, () => gate.calls.length === 0);
    const [atDevice, queued] = [startWrite(host, 0, 1), startWrite(host, 0, 2)];
    expect([await host.manage(ABORT_TASK, { 20: queued }), await host.manage(ABORT_TASK, { 20: atDevice })]).toEqual([
      0, 0,
    ]);
    // The tag is free again, and the aborted write's buffer must not be.
    host.command(write(0, 1), { writes: 512, data: blocksOf(3), words: { 16: atDevice } });
    expect((await host.run(write(8, 1), { data: blocksOf(4) })).outcome).toBe('good');
    const landed = vi.spyOn(device, 'poke');
    const values = [];
    landed.mockImplementation(
      (offset, data) => (values.push(data[0]), MemoryDevice.prototype.poke.call(device, offset, data)),
    );
    gate.release();
    expect(await host.finish()).toMatchObject({ tag: atDevice, outcome: 'good' });
    expect([values, await blockAt(host, 0)]).toEqual([[1, 3], blocksOf(3)]);
  });

  it('drops the data of a write that was aborted while it was asked for', async () => {
    const { host, device } = await session();
    const tag = host.command(write(0, 1), { writes: 512 });
    const transferTag = (await host.next()).word(20);
    expect(await host.manage(ABORT_TASK_SET)).toBe(0);
    host.dataOut(tag, transferTag, blocksOf(1), 0, 512);
    await host.ping();
    expect(device.pages.size).toBe(0);
  });

  it('tells a finished task from one that was never sent', async () => {
    const { host } = await session();
    expect(await host.manage(ABORT_TASK, { 20: host.lastTag, 32: host.cmdSn - 1 })).toBe(1);
    expect(await host.manage(ABORT_TASK, { 20: 999, 32: host.cmdSn++ })).toBe(0);
    expect((await host.ping()).word(28)).toBe(host.cmdSn);
    expect([await host.manage(CLEAR_ACA), await host.manage(REASSIGN)]).toEqual([5, 4]);
  });

  it("ends another host's tasks with TASK ABORTED at a reset", async () => {
    const { host, device, address } = await session();
    const other = await logIn(address, OTHER);
    const gate = stall(device, () => true);
    other.command(read(0, 1), { reads: 512 });
    await gate.reached;
    expect(await host.manage(UNIT_RESET)).toBe(0);
    expect(await other.finish()).toMatchObject({ outcome: 'aborted', data: Buffer.alloc(0) });
    gate.release();
    expect((await other.run(TEST_UNIT_READY)).outcome).toBe('06/29/03');
  });

  it('spares hosts with other volumes at a cold reset', async () => {
    const devices = { ours: new MemoryDevice(MIB), theirs: new MemoryDevice(MIB) };
    const allow = new Map([
      ['ours', [HOST]],
      ['theirs', [OTHER.InitiatorName]],
    ]);
    const { host, address } = await session({}, { devices, allow });
    const [secondPath, tenant] = [await logIn(address, {}, 2), await logIn(address, OTHER)];
    expect(await host.manage(COLD_RESET)).toBe(0);
    expect([await host.next(), await secondPath.next()]).toEqual([undefined, undefined]);
    await tenant.ping();
  });
});

describe('the end of a session', () => {
  it('comes with a new login, and its waiting writes never overwrite newer ones', async () => {
    const { host: old, device, address } = await session();
    const gate = stall(device, () => gate.calls.length === 0);
    startWrite(old, 0, 1);
    startWrite(old, 0, 2);
    const asked = old.command(write(8, 1), { writes: 512 });
    const transferTag = (await old.next()).word(20);

    const host = await logIn(address);
    expect((await host.run(write(8, 1), { data: blocksOf(4) })).outcome).toBe('good');
    startWrite(host, 0, 3);
    old.dataOut(asked, transferTag, blocksOf(1), 0, 512);
    expect(await old.next()).toBeUndefined();
    gate.release();
    expect((await host.finish()).outcome).toBe('good');
    expect([await blockAt(host, 0), await blockAt(host, 8)]).toEqual([blocksOf(3), blocksOf(4)]);
  });

  it('may go unnoticed, so a write that has waited starts only once the initiator shows life', async () => {
    const { host, device } = await session();
    let fail;
    const hung = new Promise((_, reject) => (fail = reject));
    device.intercept = ({ kind }) => (kind === 'read' ? hung : undefined);
    for (const lba of [65536, 131072]) host.command(read(lba, 65536), { reads: 32 * MIB });
    const tag = startWrite(host, 0, 1);
    await host.ping();
    await sleep(1100);
    fail(new BlockError('EIO', 'injected'));
    const replies = [await host.next(), await host.next(), await host.next()];
    expect([replies.map(({ opcode }) => opcode).sort(), device.pages.size]).toEqual([[0x20, 0x21, 0x21], 0]);
    host.send({ opcode: 0x40, words: { 16: NONE } });
    expect(await host.finish()).toMatchObject({ tag, outcome: 'good' });
  });

  it('may go unnoticed while a write waits behind an ordered task, too', async () => {
    const { host, device } = await session();
    const gate = stall(device, ({ kind }) => kind === 'flush');
    const ordered = host.request({ opcode: 0x01, flags: 0x82, cdb: SYNCHRONIZE_CACHE });
    const tags = [startWrite(host, 0, 1), startWrite(host, 0, 2)];
    await host.ping();
    await sleep(1100);
    gate.release();
    expect((await host.finish()).tag).toBe(ordered);
    expect([(await host.next()).opcode, device.pages.size]).toEqual([0x20, 0]);
    host.send({ opcode: 0x40, words: { 16: NONE } });
    for (const tag of tags) expect(await host.finish()).toMatchObject({ tag, outcome: 'good' });
    expect(await blockAt(host, 0)).toEqual(blocksOf(2));
  });

  it('follows a logout, but not one for recovery', async () => {
    const { host } = await session();
    for (const [reason, response] of [
      [2, 2],
      [0, 0],
    ]) {
      host.request({ opcode: 0x46, flags: 0x80 | reason });
      expect([...(await host.next()).header.subarray(0, 3)]).toEqual([0x26, 0x80, response]);
    }
    expect(await host.next()).toBeUndefined();
  });

  it('comes when the server stops, even with a stalled command', async () => {
    const { host, device, server } = await session();
    const gate = stall(device, () => true);
    startWrite(host, 0, 1);
    await gate.reached;
    await server.close();
    expect([await host.next(), gate.calls[0].options.cancellation.cancelled]).toEqual([undefined, true]);
  });
});

it("keeps a write that awaits its data from the volume that takes its LUN's place", async () => {
  const { host, exports } = await session();
  const tag = host.command(write(0, 1), { writes: 512 });
  const transferTag = (await host.next()).word(20);
  const device = new MemoryDevice(MIB);
  exports.exports[0] = { ...exports.exports[0], device };
  exports.changed();
  host.dataOut(tag, transferTag, blocksOf(1), 0, 512);
  expect((await host.finish()).outcome).toBe('aborted');
  expect([(await host.run(TEST_UNIT_READY)).outcome, device.pages.size]).toEqual(['06/29/00', 0]);
});

it('survives any PDUs, with no fault of its own and no harm to another session', async () => {
  const { host: bystander, address, logged } = await session(OTHER, { devices: { default: new MemoryDevice(MIB) } });
  const word = fc.oneof(fc.nat(3), fc.constantFrom(0, 0, 512, 1024, 70000, NONE), fc.integer());
  const pdu = fc.record({
    opcode: fc.oneof(fc.constantFrom(0x40, 0x41, 0x41, 0x41, 0x42, 0x44, 0x05, 0x05), fc.nat(255)),
    flags: fc
      .oneof(fc.constantFrom(0x80, 0x81, 0x21, 0x22, 0xa1, 0xa2, 0xc1), fc.nat(255))
      .filter((flags) => (flags & 0x7f) !== COLD_RESET),
    words: fc.record({ 16: fc.nat(3), 20: word, 24: word, 36: word, 40: word }),
    cdb: fc.option(fc.constantFrom(read(0, 2), write(0, 2), write(0, 137)), { nil: undefined }),
    data: fc.constantFrom(0, 0, 3, 512, 1024).map((length) => Buffer.alloc(length, 'a=b\0')),
  });
  const property = fc.asyncProperty(fc.array(pdu, { minLength: 10, maxLength: 40 }), async (pdus) => {
    const host = await logIn(address, { InitialR2T: 'No' });
    host.socket.end(Buffer.concat(pdus.map((each) => encodePdu(each))));
    await host.closed;
  });
  await fc.assert(property, { seed: 6, numRuns: 120 });
  const expected = /began|logged (out|in again)|closed the connection|came after login|not key=value|ECONNRESET|EPIPE/;
  expect(logged.filter((line) => !expected.test(line))).toEqual([]);
  await bystander.ping();
});
