import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { MemoryDevice } from '../support/memory-device.js';
import { blocksOf, bytes, cdb16, read, stall, SYNCHRONIZE_CACHE, write } from './cdb.js';
import { setUp } from './host.js';

const FUA = 0x08;
const compareAndWrite = (lba, blocks) => cdb16(0x89, 0, lba, blocks);
const writeSame = (lba, blocks, flags = 0) => cdb16(0x93, flags, lba, blocks);
const tick = () => new Promise((resolve) => setImmediate(resolve));

function unmap(...ranges) {
  const list = bytes(
    [2, 6 + 16 * ranges.length],
    [2, 16 * ranges.length],
    '00000000',
    ...ranges.flatMap(([lba, blocks]) => [[8, lba], [4, blocks], '00000000']),
  );
  return [bytes('42 00 00000000 00', [2, list.length], 0), list];
}

function record(device) {
  const calls = [];
  device.intercept = ({ kind, options }) => void calls.push(options?.fua ? `${kind}+fua` : kind);
  return calls;
}

describe('READ and WRITE', () => {
  it('complete inline when the device does', async () => {
    const { a } = await setUp();
    expect(a.send(write(0, 8), blocksOf(1, 8)).task.stage).toBe('ended');
    expect(a.send(read(0, 8)).task.stage).toBe('ended');
  });

  it('address the same blocks in all four sizes', async () => {
    const { a } = await setUp({ device: new MemoryDevice(2 ** 30) });
    const lba = 0x1a2b3c;
    const forms = (op) => [
      bytes(op, [3, lba], 2, 0),
      bytes(op + 0x20, 0, [4, lba], 0, [2, 2], 0),
      bytes(op + 0xa0, 0, [4, lba], [4, 2], '0000'),
      cdb16(op + 0x80, 0, lba, 2),
    ];
    for (const [index, cdb] of forms(0x0a).entries()) {
      expect(await a.outcome(cdb, blocksOf(index + 1, 2))).toBe('good');
      for (const reading of forms(0x08)) expect(await a.data(reading)).toEqual(blocksOf(index + 1, 2));
    }
    expect((await a.data(bytes('08 000000 00 00'))).length).toBe(256 * 512);
  });

  it('reach the end of a 30 TB volume and nothing past it', async () => {
    const { a, device } = await setUp({ device: new MemoryDevice(30 * 2 ** 40) });
    const last = 30 * 2 ** 31 - 1;
    await a.data(write(last, 1), blocksOf(7));
    expect([...device.pages.keys()]).toEqual([30 * 2 ** 28 - 1]);
    expect(await a.data(read(last, 1))).toEqual(blocksOf(7));
    for (const lba of [last + 1, 2n ** 53n + 1n, 2n ** 64n - 1n])
      expect(await a.outcome(read(lba, 1))).toBe('05/21/00');
    expect(await a.data(bytes('25 00 00000000 000000 00'))).toEqual(bytes('ffffffff 00000200'));
  });

  it('refuse more than the Block Limits page allows', async () => {
    const { a } = await setUp();
    expect(await a.outcome(read(0, 65537))).toBe('05/24/00');
  });

  it('refuse a write that is sent as a read', async () => {
    const { a } = await setUp();
    expect(await a.outcome(write(0, 1))).toBe('05/0e/03');
  });
});

describe('durability', () => {
  it('asks the device for it exactly when the host does', async () => {
    const { a, device } = await setUp();
    const calls = record(device);
    await a.data(write(0, 1), blocksOf(1));
    await a.data(write(0, 1, FUA), blocksOf(1));
    await a.data(SYNCHRONIZE_CACHE);
    await a.data(read(0, 1, FUA));
    await a.data(bytes('1b 00 0000 00 00'));
    await a.data(bytes('1b 00 0000 04 00'));
    expect(calls).toEqual(['write', 'write+fua', 'flush', 'read', 'flush', 'flush']);
  });

  it('answers SYNCHRONIZE CACHE only after the flush, even with IMMED', async () => {
    const { a, device } = await setUp();
    const gate = stall(device, ({ kind }) => kind === 'flush');
    const syncing = a.send(bytes('35 02 00000000 00 0000 00'));
    await tick();
    expect(syncing.task.stage).toBe('running');
    gate.release();
    expect((await syncing).outcome).toBe('good');
  });

  it.each([
    ['EIO', [SYNCHRONIZE_CACHE], '03/0c/00'],
    ['EIO', [write(0, 1, FUA), blocksOf(1)], '03/0c/00'],
    ['EIO', [read(0, 1)], '03/11/00'],
    ['ENOSPC', [write(0, 1), blocksOf(1)], '07/27/07'],
    ['ESHUTDOWN', [read(0, 1)], '02/04/01'],
  ])('reports %s as sense data, with no data (%#)', async (code, command, outcome) => {
    const { a, device } = await setUp();
    device.intercept = () => Promise.reject(new BlockError(code, 'injected'));
    expect(await a.send(...command)).toMatchObject({ outcome, data: Buffer.alloc(0) });
  });
});

describe('COMPARE AND WRITE', () => {
  it('loses no increment between hosts', async () => {
    const { a, b, c } = await setUp();
    async function increment(host) {
      for (let done = 0; done < 40;) {
        const old = await host.data(read(9, 1));
        const outcome = await host.outcome(compareAndWrite(9, 1), Buffer.concat([old, blocksOf(old[0] + 1)]));
        if (outcome === 'good') done++;
        else expect(outcome).toBe('0e/1d/00');
      }
    }
    await Promise.all([a, b, c].map(increment));
    expect(await a.data(read(9, 1))).toEqual(blocksOf(120));
  });

  it('keeps out a write that comes through another front end', async () => {
    const { a, device } = await setUp();
    const swapping = a.outcome(compareAndWrite(0, 1), Buffer.concat([blocksOf(0), blocksOf(1)]));
    await device.write(0, blocksOf(2));
    expect(await swapping).toBe('good');
    expect(await a.data(read(0, 1))).toEqual(blocksOf(2));
  });

  it('names the first byte that differs, and writes nothing', async () => {
    const { a } = await setUp();
    const data = Buffer.concat([blocksOf(0, 2), blocksOf(5, 2)]);
    data[700] = 1;
    const { outcome, sense } = await a.send(compareAndWrite(0, 2), data);
    expect([outcome, sense[0], sense.readUInt32BE(3)]).toEqual(['0e/1d/00', 0xf0, 700]);
    expect(await a.data(read(0, 2))).toEqual(blocksOf(0, 2));
  });

  it.each([1, 3, 4])('refuses %i blocks of data for one block', async (count) => {
    const { a } = await setUp();
    expect(await a.outcome(compareAndWrite(0, 1), blocksOf(0, count))).toBe('05/24/00');
  });
});

describe('VERIFY', () => {
  it('compares every block with a single one', async () => {
    const { a } = await setUp();
    await a.data(writeSame(0, 5000), blocksOf(3));
    expect(await a.outcome(cdb16(0x8f, 0x06, 0, 5000), blocksOf(3))).toBe('good');
    expect(await a.outcome(cdb16(0x8f, 0x06, 0, 5001), blocksOf(3))).toBe('0e/1d/00');
  });

  it('reads the blocks even with nothing to compare', async () => {
    const { a, device } = await setUp();
    device.intercept = ({ kind }) => (kind === 'read' ? Promise.reject(new BlockError('EIO', 'damaged')) : undefined);
    expect(await a.outcome(cdb16(0x8f, 0, 0, 8))).toBe('03/11/00');
  });
});

describe('provisioning', () => {
  it('never takes WRITE SAME of zeroes for a trim', async () => {
    const { a, device } = await setUp();
    const calls = [];
    device.intercept = ({ kind, options }) => void calls.push([kind, options.keepAllocated]);
    await a.data(writeSame(0, 8), blocksOf(0));
    await a.data(writeSame(0, 8, 0x08), blocksOf(0));
    await a.data(writeSame(0, 8, 0x09));
    expect(calls).toEqual([
      ['writeZeroes', true],
      ['writeZeroes', false],
      ['writeZeroes', false],
    ]);
  });

  it('zeroes just the blocks named, aligned to a page or not', async () => {
    const { a } = await setUp();
    for (let lba = 1; lba < 8; lba++) {
      await a.data(write(0, 9), blocksOf(9, 9));
      await a.data(writeSame(lba, 8 - lba, 0x08), blocksOf(0));
      expect(await a.data(read(0, 9))).toEqual(Buffer.concat([blocksOf(9, lba), blocksOf(0, 8 - lba), blocksOf(9)]));
    }
  });

  it.each([256, 1024])('refuses WRITE SAME with %i bytes for a block', async (length) => {
    const { a } = await setUp();
    expect(await a.outcome(writeSame(0, 1), Buffer.alloc(length))).toBe('05/24/00');
  });

  it('stops a long WRITE SAME when it is aborted', async () => {
    const { a, device } = await setUp();
    const gate = stall(device, ({ offset }) => offset === 0);
    const { task } = a.send(writeSame(0, 8192), blocksOf(1));
    a.nexus.abort(task);
    await a.data(write(8000, 1), blocksOf(2));
    gate.release();
    await task.settled;
    expect(await a.data(read(8000, 1))).toEqual(blocksOf(2));
  });

  it('checks every UNMAP descriptor before it acts on one', async () => {
    const { a, device } = await setUp();
    const calls = record(device);
    expect(await a.outcome(...unmap([0, 8], [2 ** 17, 1]))).toBe('05/21/00');
    expect(await a.outcome(...unmap(...Array(257).fill([0, 1])))).toBe('05/26/00');
    expect(calls).toEqual([]);
    expect(await a.outcome(...unmap([0, 8], [16, 0], [32, 8]))).toBe('good');
    expect(calls).toEqual(['trim', 'trim']);
  });

  it('reports the extents that the device gives, even if they stop short', async () => {
    const { a, device } = await setUp();
    const extent = (lengthBytes, hole) => ({ lengthBytes, hole, zero: hole });
    device.extents = async () => [extent(4096, false), extent(512, false), extent(8192, true)];
    expect(await a.data(cdb16(0x9e, 0x12, 100, 4096))).toEqual(
      bytes([4, 36], [4, 0], [8, 100], [4, 9], '00000000', [8, 109], [4, 16], '01000000'),
    );
  });
});

describe('an aborted write that the device still has', () => {
  it.each([
    ['READ', (host) => host.data(read(0, 1)), blocksOf(1)],
    ['VERIFY', (host) => host.outcome(cdb16(0x8f, 0x02, 0, 1), blocksOf(1)), 'good'],
  ])('holds back a %s of its blocks, and of no others', async (_, look, seen) => {
    const { a, b, device } = await setUp();
    // As in the engine, a read does not wait for a write.
    device.read = (offset, into) => device.peek(offset, into);
    const gate = stall(device, ({ kind }) => kind === 'write');
    a.nexus.abort(a.send(write(0, 1), blocksOf(1)).task);
    const looking = look(b);
    expect(await b.data(read(8, 1))).toEqual(blocksOf(0));
    await tick();
    gate.release();
    expect(await looking).toEqual(seen);
    await tick();
    expect(b.send(read(0, 1)).task.stage).toBe('ended');
  });
});

describe('task attributes', () => {
  it('runs an ordered task after the older ones and before the newer', async () => {
    const { a, device } = await setUp();
    const gate = stall(device, ({ offset }) => offset === 0);
    const order = [];
    const send = (lba, attribute) => a.send(write(lba, 1), blocksOf(1), { attribute }).then(() => order.push(lba));
    const all = [
      send(0, 'simple'),
      send(10, 'simple'),
      send(20, 'ordered'),
      send(30, 'simple'),
      send(40, 'headOfQueue'),
    ];
    await tick();
    expect(order).toEqual([10, 40]);
    gate.release();
    await Promise.all(all);
    expect(order).toEqual([10, 40, 0, 20, 30]);
  });
});

it('answers any CDB with a status, and never with an internal failure', async () => {
  const opcodes = [...bytes('0003080a12151617 1a1b25282a2e2f34 3541425556575a5e 5f88898a8e8f9091 939ea0a3a8aaaeaf')];
  const sparse = (length) =>
    fc.array(fc.oneof({ arbitrary: fc.constant(0), weight: 5 }, fc.nat(32), fc.nat(255)), {
      minLength: length,
      maxLength: length,
    });
  const data = fc.oneof(fc.constantFrom(0, 4, 8, 24, 512).chain(sparse), fc.nat(40).chain(sparse));
  const { a } = await setUp({ device: new MemoryDevice(2 ** 16) });
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...opcodes), sparse(15), data, async (opcode, rest, dataOut) => {
      const outcome = await a.outcome(Buffer.of(opcode, ...rest), Buffer.from(dataOut));
      expect(outcome).toMatch(/^(good|conflict|0[57e]\/)/);
    }),
    { seed: 6, numRuns: 4000 },
  );
});
