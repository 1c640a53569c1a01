import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { PAPER_GEOMETRY } from '../../src/block/geometry.js';
import { exportTable, MemoryDevice } from '../support/memory-device.js';
import { blocksOf, bytes, read, READ_CAPACITY_16, REPORT_LUNS, stall, TEST_UNIT_READY, vpd, write } from './cdb.js';
import { Host, setUp } from './host.js';

const INQUIRY = bytes('12 00 00 00ff 00');
const modePage = async (host, page, control = 0) =>
  (await host.data(bytes('1a 08', (control << 6) | page, '00 ff 00'))).subarray(4);
const select = (host, page, flags = 0x10) =>
  host.outcome(bytes('15', flags, '0000', 4 + page.length, 0), Buffer.concat([Buffer.alloc(4), page]));

function addVolume(exports, name, lun) {
  const [volume] = exportTable({ [name]: new MemoryDevice(2 ** 20) }).exports;
  exports.exports.push({ ...volume, scsi: { ...volume.scsi, lun } });
  exports.changed();
}

describe('INQUIRY', () => {
  it("gives the volume's serial and NAA", async () => {
    const exports = exportTable({ default: new MemoryDevice(2 ** 20) });
    const naa = '6001405aabbccddeeff0011223344556';
    exports.exports[0].scsi = { lun: 0, serial: 'from-lio', naa };
    const { a } = await setUp({ exports });
    expect((await a.data(vpd(0x80))).toString('latin1', 4)).toBe('from-lio');
    expect((await a.data(vpd(0x83))).subarray(4, 24)).toEqual(bytes('01 03 00 10', naa));
  });

  it.each([512, 4096])('gives the stripe as the optimal transfer, in blocks of %i bytes', async (sectorBytes) => {
    const { a } = await setUp({ device: new MemoryDevice(2 ** 30, { sectorBytes, geometry: PAPER_GEOMETRY }) });
    const limits = await a.data(vpd(0xb0));
    expect(limits.readUInt16BE(6) * sectorBytes).toBe(512 * 1024);
    expect(limits.readUInt32BE(12) * sectorBytes).toBe(5 * 512 * 1024);
    expect((await a.data(READ_CAPACITY_16)).readUInt32BE(8)).toBe(sectorBytes);
    // The physical block, as a power of two of logical ones.
    expect(sectorBytes << (await a.data(READ_CAPACITY_16))[13]).toBe(4096);
  });

  it('does not promise that unmapped blocks read as zeroes', async () => {
    const { a } = await setUp();
    expect((await a.data(vpd(0xb2)))[5] & 0x1c).toBe(0);
    expect((await a.data(READ_CAPACITY_16))[14]).toBe(0x80);
  });
});

describe('volumes that change', () => {
  it('reports a reset first, once, but lets INQUIRY through', async () => {
    const { target } = await setUp();
    const host = new Host(target, 'new');
    expect(await host.outcome(INQUIRY)).toBe('good');
    expect(await host.attentions()).toEqual(['06/29/00']);
  });

  it('signals growth to every host', async () => {
    const { a, b, device, exports } = await setUp();
    device.info.sizeBytes *= 2;
    exports.changed();
    for (const host of [a, b]) expect(await host.attentions()).toEqual(['06/2a/09']);
    expect((await a.data(READ_CAPACITY_16)).readUInt32BE(4)).toBe(2 ** 18 - 1);
    expect(await a.outcome(read(2 ** 18 - 1, 1))).toBe('good');
  });

  it('keeps the other numbers when a volume goes, LUN 0 included', async () => {
    const { a, exports } = await setUp();
    addVolume(exports, 'second', 1);
    addVolume(exports, 'far', 300);
    expect(await a.attentions()).toEqual(['06/3f/0e']);
    expect(await a.attentions(1)).toEqual(['06/29/00']);
    exports.exports.shift();
    exports.changed();
    expect(await a.attentions(1)).toEqual(['06/3f/0e']);
    expect(await a.data(REPORT_LUNS)).toEqual(bytes([4, 16], [4, 0], '0001 000000000000', '412c 000000000000'));
    expect((await a.data(INQUIRY))[0]).toBe(0x7f);
    expect(await a.outcome(TEST_UNIT_READY)).toBe('05/25/00');
  });

  it('neither shows nor announces a volume that a host may not use', async () => {
    const { target, exports } = await setUp();
    const host = new Host(target, 'limited', (volume) => (volume === 'default' ? 'read-write' : 'none'));
    addVolume(exports, 'private', 1);
    expect(await host.attentions()).toEqual(['06/29/00']);
    expect((await host.data(REPORT_LUNS)).length).toBe(16);
    expect(await host.outcome(read(0, 1), undefined, { lun: 1 })).toBe('05/25/00');
  });
});

describe('mode pages', () => {
  it('say that there is a write cache, and that FUA works', async () => {
    const { a } = await setUp();
    const data = await a.data(bytes('1a 08 08 00 ff 00'));
    expect([data[2], data[4 + 2]]).toEqual([0x10, 0x04]);
  });

  it('make every write durable once WCE is off, also after a restart', async () => {
    const { a, b, device, exports } = await setUp();
    const calls = [];
    device.intercept = ({ kind, options }) => void calls.push([kind, options?.fua]);
    const page = await modePage(a, 0x08);
    page[2] = 0;
    expect(await select(a, page)).toBe('good');
    expect([await a.attentions(), await b.attentions()]).toEqual([[], ['06/2a/01']]);
    await b.data(write(0, 1), blocksOf(1));
    const restarted = await setUp({ exports });
    await restarted.a.data(write(0, 1), blocksOf(1));
    expect(calls).toEqual([
      ['flush', undefined],
      ['write', true],
      ['write', true],
    ]);
    expect((await modePage(restarted.a, 0x08))[2]).toBe(0);
  });

  it('commit the writes that were under way when WCE went off', async () => {
    const { a, b, device } = await setUp();
    const page = (await modePage(a, 0x08)).fill(0, 2, 3);
    const pagesAtFlush = [];
    const gate = stall(device, ({ kind }) => {
      if (kind === 'flush') pagesAtFlush.push(device.pages.size);
      return kind === 'write';
    });
    const both = [b.outcome(write(0, 1), blocksOf(1)), select(a, page)];
    await setImmediate();
    gate.release();
    expect([await Promise.all(both), pagesAtFlush]).toEqual([['good', 'good'], [1]]);
  });

  it('flush again when a host repeats a change whose flush failed', async () => {
    const { a, device } = await setUp();
    const page = (await modePage(a, 0x08)).fill(0, 2, 3);
    device.intercept = () => Promise.reject(new BlockError('EIO', 'injected'));
    expect([await select(a, page), await select(a, page)]).toEqual(['03/0c/00', '03/0c/00']);
  });

  it('hold up no reservation while their flush hangs', async () => {
    const { a, device } = await setUp();
    const gate = stall(device, () => true);
    void select(a, (await modePage(a, 0x08)).fill(0, 2, 3));
    await gate.reached;
    expect(await Promise.race([a.outcome(bytes('16 00000000 00')), setImmediate('waiting')])).toBe('good');
  });

  it('keep SWP and D_SENSE over a reset only if they were saved', async () => {
    const { a, target } = await setUp();
    const page = await modePage(a, 0x0a);
    page[2] |= 0x04;
    page[4] |= 0x08;
    for (const [flags, afterReset] of [
      [0x10, 'good'],
      [0x11, '07/27/02'],
    ]) {
      await select(a, page, flags);
      const { outcome, sense } = await a.send(write(0, 1), blocksOf(1));
      expect([outcome, sense[0]]).toEqual(['07/27/02', 0x72]);
      target.reset(a.nexus.visibleUnits(), a.nexus);
      expect(await a.attentions()).toEqual(['06/29/03']);
      expect(await a.outcome(write(0, 1), blocksOf(1))).toBe(afterReset);
    }
  });

  it('accept a change to a bit exactly if they call it changeable', async () => {
    const { a } = await setUp();
    for (const code of [0x01, 0x08, 0x0a, 0x1c]) {
      const [page, mask] = [await modePage(a, code), await modePage(a, code, 1)];
      for (let bit = 16; bit < 8 * page.length; bit++) {
        const changed = Buffer.from(page);
        changed[bit >> 3] ^= 1 << (bit & 7);
        expect(await select(a, changed)).toBe(mask[bit >> 3] & (1 << (bit & 7)) ? 'good' : '05/26/00');
      }
      expect(await select(a, page.subarray(0, 6))).toBe('05/1a/00');
      expect(await select(a, page)).toBe('good');
    }
  });

  it('show a read-only volume as write-protected', async () => {
    const { a } = await setUp({ device: new MemoryDevice(2 ** 20, { readOnly: true }) });
    expect((await a.data(bytes('1a 08 3f 00 ff 00')))[2] & 0x80).toBe(0x80);
    expect(await a.outcome(write(0, 1), blocksOf(1))).toBe('07/27/00');
  });
});

it('stays ready after a stop or a change of power condition, and has no medium to eject', async () => {
  const { a } = await setUp();
  const outcomes = [];
  for (const bits of [0x00, 0x01, 0x30, 0x32, 0x02, 0x03, 0x40]) {
    outcomes.push(await a.outcome(bytes('1b 00 0000', bits, 0)));
    expect(await a.outcome(read(0, 1))).toBe('good');
  }
  expect(outcomes).toEqual([...Array(4).fill('good'), ...Array(3).fill('05/24/00')]);
});

it('tells an unknown operation from an unknown service action or field', async () => {
  const { a } = await setUp();
  expect(await a.outcome(bytes('04 00 000000 00'))).toBe('05/20/00');
  const { outcome, sense } = await a.send(bytes('9e 1f'));
  expect([outcome, sense.subarray(15)]).toEqual(['05/24/00', bytes('c0 0001')]);
  expect(await a.outcome(bytes('00 00 000000 04'))).toBe('05/24/00');
});
