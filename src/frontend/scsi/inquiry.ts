/** INQUIRY and its vital product data (SPC-4, 6.6 and 7.8; SBC-3, 6.6). */
import { stripeBytes } from '../../block/geometry.js';
import { PAGE_BYTES } from '../../block/page.js';
import { VERSION } from '../../base/version.js';
import { paddedName, writeUint64 } from './fields.js';
import {
  MAX_COMPARE_AND_WRITE_BLOCKS,
  MAX_TRANSFER_BYTES,
  MAX_UNMAP_BYTES,
  MAX_UNMAP_DESCRIPTORS,
  MAX_WRITE_SAME_BYTES,
} from './limits.js';
import type { LogicalUnit } from './logical-unit.js';
import { CheckCondition, invalidCdbField, Sense } from './sense.js';
import { RELATIVE_TARGET_PORT, type TargetPort } from './target.js';
import type { Task } from './task.js';

const VENDOR = 'HIBACHI'.padEnd(8);
const PRODUCT = 'CACHE'.padEnd(16);
const REVISION = VERSION.split('.', 2).join('.').padEnd(4).slice(0, 4);
const [SAM_5, SPC_4, SBC_3] = [0x00a0, 0x0460, 0x04c0];
const NO_UNIT = 0x7f;

/** Each gives a whole page with its first four bytes left blank, so that positions read as in the standard. */
const VPD_PAGES: ReadonlyMap<number, (unit: LogicalUnit, port: TargetPort) => Buffer> = new Map([
  [0x00, () => Buffer.of(0, 0, 0, 0, ...VPD_PAGES.keys())],
  [0x80, (unit) => Buffer.from(`\0\0\0\0${unit.volume.scsi.serial}`, 'latin1')],
  [0x83, deviceIdentification],
  [0x86, extendedInquiry],
  [0xb0, blockLimits],
  // Characteristics: the rotation rate and form factor are "not reported", as hits and misses differ too much.
  [0xb1, () => Buffer.alloc(64)],
  // Provisioning: thin, with UNMAP and both WRITE SAMEs. No LBPRZ: an unmapped block may hold anything.
  [0xb2, () => Buffer.of(0, 0, 0, 0, 0, 0xe0, 0x02, 0)],
]);

export function inquiry(task: Task, unit: LogicalUnit | undefined): undefined {
  const { cdb } = task;
  const { port } = task.nexus.target;
  if (cdb[1] & 0x02) throw invalidCdbField(1);
  if (!(cdb[1] & 0x01)) {
    if (cdb[2] !== 0) throw invalidCdbField(2);
    return task.reply(standardData(unit, port), cdb.readUInt16BE(3));
  }
  if (unit === undefined) throw new CheckCondition(Sense.logicalUnitNotSupported);
  const data = VPD_PAGES.get(cdb[2])?.(unit, port);
  if (data === undefined) throw invalidCdbField(2);
  data[1] = cdb[2];
  data.writeUInt16BE(data.length - 4, 2);
  task.reply(data, cdb.readUInt16BE(3));
}

function standardData(unit: LogicalUnit | undefined, port: TargetPort): Buffer {
  const data = Buffer.alloc(74);
  data[0] = unit ? 0x00 : NO_UNIT;
  data[2] = 0x06; // SPC-4
  data[3] = 0x12; // HISUP, and response format 2
  data[4] = data.length - 5;
  data[7] = 0x02; // CMDQUE
  data.write(VENDOR + PRODUCT + REVISION, 8, 'latin1');
  [SAM_5, port.versionDescriptor, SPC_4, SBC_3].forEach((code, index) => data.writeUInt16BE(code, 58 + 2 * index));
  return data;
}

function deviceIdentification(unit: LogicalUnit, port: TargetPort): Buffer {
  const [binary, ascii, utf8] = [1, 2, 3];
  const [ofUnit, ofPort, ofDevice] = [0x00, 0x10, 0x20];
  const [vendorId, naa, relativePort, nameString] = [1, 3, 4, 8];
  const designator = (codeSet: number, association: number, type: number, value: Buffer): Buffer => {
    const [protocol, protocolValid] = association === ofUnit ? [0, 0] : [port.protocol << 4, 0x80];
    return Buffer.of(protocol | codeSet, protocolValid | association | type, 0, value.length, ...value);
  };
  const { scsi } = unit.volume;
  return Buffer.concat([
    Buffer.alloc(4),
    designator(binary, ofUnit, naa, Buffer.from(scsi.naa, 'hex')),
    designator(ascii, ofUnit, vendorId, Buffer.from(VENDOR + scsi.serial, 'latin1').subarray(0, 255)),
    designator(binary, ofPort, relativePort, Buffer.of(0, 0, 0, RELATIVE_TARGET_PORT)),
    designator(utf8, ofPort, nameString, paddedName(port.name)),
    designator(utf8, ofDevice, nameString, paddedName(port.deviceName)),
  ]);
}

function extendedInquiry(): Buffer {
  const data = Buffer.alloc(64);
  data[5] = 0x07; // HEADSUP, ORDSUP, SIMPSUP
  data[6] = 0x01; // V_SUP: there is a cache that needs flushing
  data[7] = 0x01; // LUICLR: a change of LUNs is reported once, not on each unit
  return data;
}

function blockLimits({ device, blockBytes }: LogicalUnit): Buffer {
  const { geometry } = device.info;
  const stripe = geometry && stripeBytes(geometry) <= MAX_TRANSFER_BYTES ? geometry : undefined;
  const data = Buffer.alloc(64);
  data[5] = MAX_COMPARE_AND_WRITE_BLOCKS;
  data.writeUInt16BE(Math.min((stripe?.chunkBytes ?? PAGE_BYTES) / blockBytes, 0x8000), 6);
  data.writeUInt32BE(MAX_TRANSFER_BYTES / blockBytes, 8);
  data.writeUInt32BE(stripe ? stripeBytes(stripe) / blockBytes : 0, 12);
  data.writeUInt32BE(MAX_TRANSFER_BYTES / blockBytes, 16); // The longest PRE-FETCH
  data.writeUInt32BE(MAX_UNMAP_BYTES / blockBytes, 20);
  data.writeUInt32BE(MAX_UNMAP_DESCRIPTORS, 24);
  data.writeUInt32BE(PAGE_BYTES / blockBytes, 28); // The best UNMAP granularity,
  data[32] = 0x80; // counted from block 0
  writeUint64(data, MAX_WRITE_SAME_BYTES / blockBytes, 36);
  return data;
}
