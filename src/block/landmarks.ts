/**
 * Where partitions and logical volumes start. A file system changes its superblock when it is mounted, so these are
 * the places that show whether someone else has used a disk.
 *
 * Tables are not checked against their checksums: a start too many costs one more witness, and one too few hides a mount.
 */
import type { ReadableDevice } from './backing.js';
import { logicalVolumeStarts } from './lvm-metadata.js';

export type ByteRange = [offsetBytes: number, lengthBytes: number];

export interface Landmarks {
  /** Byte offsets, ascending. If there are too many, partitions come before what lies inside them. */
  readonly starts: number[];
  /** All that was read, in ascending ranges of whole sectors. A change anywhere else leaves `starts` as it is. */
  readonly tables: ByteRange[];
}

const MAX_STARTS = 256;
/** Holds an MBR, an LVM label, an md superblock, and a GPT header for either sector size. */
const HEAD_BYTES = 8192;
/** Limits for tables that are garbage, or that lead in a circle. */
const MAX_READS = 2 * MAX_STARTS + 64;
const MAX_TABLE_BYTES = 4 * 2 ** 20;
const MAX_TOTAL_BYTES = 16 * 2 ** 20;

/** LVM and md count in these, whatever the device's sector. */
const UNIT_BYTES = 512;
const MBR_EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const MBR_PROTECTIVE_TYPE = 0xee;
const GPT_SECTOR_BYTES = [512, 4096];
const MD_MAGIC = 0xa92b4efc;
const LVM_AREA_MAGIC = ' LVM2 x[5A%r0N*>';

/** It rejects only if a read fails. */
export async function findLandmarks(device: ReadableDevice): Promise<Landmarks> {
  const reader = new TableReader(device);
  const starts = new Set<number>();
  // The loop also visits the places that it adds.
  const places = [{ atBytes: 0, mayBePartitioned: true }];
  for (const { atBytes, mayBePartitioned } of places) {
    const isNew = (startBytes: number): boolean =>
      startBytes > atBytes &&
      startBytes < device.info.sizeBytes &&
      startBytes % UNIT_BYTES === 0 &&
      starts.size < MAX_STARTS &&
      starts.size < starts.add(startBytes).size;
    const head = await reader.read(atBytes, HEAD_BYTES);
    const partitions = mayBePartitioned ? await partitionStarts(reader, atBytes, head) : [];
    for (const start of partitions) if (isNew(start)) places.push({ atBytes: start, mayBePartitioned: false });
    for (const start of mdDataStarts(atBytes, head))
      if (isNew(start)) places.push({ atBytes: start, mayBePartitioned: true });
    (await lvmStarts(reader, atBytes, head)).forEach(isNew);
  }
  return { starts: [...starts].sort((a, b) => a - b), tables: reader.ranges() };
}

/** Reads any range, and remembers where. What lies past the device's end or the limits reads as zeroes. */
class TableReader {
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  private readonly reads: [startBytes: number, endBytes: number][] = [];
  private totalBytes = 0;

  constructor(private readonly device: ReadableDevice) {
    ({ sizeBytes: this.sizeBytes, sectorBytes: this.sectorBytes } = device.info);
  }

  async read(offsetBytes: number, wantedBytes: number): Promise<Buffer> {
    const { sectorBytes } = this;
    const withinLimits = this.reads.length < MAX_READS && this.totalBytes < MAX_TOTAL_BYTES;
    const result = Buffer.alloc(Math.min(wantedBytes, withinLimits ? MAX_TABLE_BYTES : HEAD_BYTES));
    const startBytes = Math.floor(offsetBytes / sectorBytes) * sectorBytes;
    const endSector = Math.min(Math.ceil((offsetBytes + result.length) / sectorBytes), this.sizeBytes / sectorBytes);
    const endBytes = Math.floor(endSector) * sectorBytes;
    if (!withinLimits || result.length === 0 || offsetBytes < 0 || offsetBytes >= endBytes) return result;
    const sectors = Buffer.alloc(endBytes - startBytes);
    await this.device.read(startBytes, sectors);
    this.reads.push([startBytes, endBytes]);
    this.totalBytes += sectors.length;
    sectors.copy(result, 0, offsetBytes - startBytes);
    return result;
  }

  ranges(): ByteRange[] {
    const ranges: ByteRange[] = [];
    for (const [startBytes, endBytes] of this.reads.toSorted((a, b) => a[0] - b[0])) {
      const last = ranges.at(-1);
      if (last && startBytes <= last[0] + last[1]) last[1] = Math.max(last[1], endBytes - last[0]);
      else ranges.push([startBytes, endBytes - startBytes]);
    }
    return ranges;
  }
}

async function partitionStarts(reader: TableReader, baseBytes: number, head: Buffer): Promise<number[]> {
  const entries = mbrEntries(head);
  const starts: number[] = [];
  for (const { type, sector } of entries) {
    const atBytes = baseBytes + sector * reader.sectorBytes;
    if (MBR_EXTENDED_TYPES.includes(type)) starts.push(...(await logicalPartitionStarts(reader, atBytes)));
    else if (type !== MBR_PROTECTIVE_TYPE) starts.push(atBytes);
  }
  // An image of a disk keeps that disk's sector size, so both are tried.
  for (const sectorBytes of GPT_SECTOR_BYTES) {
    const header = head.subarray(sectorBytes);
    if (isGptHeader(header)) return starts.concat(await gptStarts(reader, baseBytes, header, sectorBytes));
  }
  if (!entries.some(({ type }) => type === MBR_PROTECTIVE_TYPE)) return starts;
  for (const sectorBytes of GPT_SECTOR_BYTES) {
    const backup = await reader.read(reader.sizeBytes - sectorBytes, sectorBytes);
    if (isGptHeader(backup)) return starts.concat(await gptStarts(reader, baseBytes, backup, sectorBytes));
  }
  return starts;
}

function mbrEntries(record: Buffer): { type: number; sector: number }[] {
  const places = [446, 462, 478, 494];
  // The boot sector of FAT or NTFS has the same signature, but code or text where the boot flags would be.
  if (record.readUInt16LE(510) !== 0xaa55 || places.some((at) => (record[at] & 0x7f) !== 0)) return [];
  return places
    .filter((at) => record.readUInt32LE(at + 12) > 0)
    .map((at) => ({ type: record[at + 4], sector: record.readUInt32LE(at + 8) }));
}

/** Each record of the chain places a partition relative to itself, and the next record relative to the first. */
async function logicalPartitionStarts(reader: TableReader, firstBytes: number): Promise<number[]> {
  const starts: number[] = [];
  const records = new Set([firstBytes]);
  for (const recordBytes of records) {
    for (const { type, sector } of mbrEntries(await reader.read(recordBytes, UNIT_BYTES))) {
      if (!MBR_EXTENDED_TYPES.includes(type)) starts.push(recordBytes + sector * reader.sectorBytes);
      else if (records.size < MAX_STARTS) records.add(firstBytes + sector * reader.sectorBytes);
    }
  }
  return starts;
}

function isGptHeader(header: Buffer): boolean {
  return header.toString('latin1', 0, 8) === 'EFI PART';
}

async function gptStarts(
  reader: TableReader,
  baseBytes: number,
  header: Buffer,
  sectorBytes: number,
): Promise<number[]> {
  const [count, entryBytes] = [header.readUInt32LE(80), header.readUInt32LE(84)];
  if (entryBytes < 128) return [];
  const table = await reader.read(baseBytes + uint64(header, 72) * sectorBytes, count * entryBytes);
  const starts: number[] = [];
  for (let at = 0; at + entryBytes <= table.length; at += entryBytes) {
    const hasType = table.subarray(at, at + 16).some((byte) => byte !== 0);
    if (hasType) starts.push(baseBytes + uint64(table, at + 32) * sectorBytes);
  }
  return starts;
}

/** Superblocks 1.1 and 1.2. The older ones lie at a member's end, and its data starts where the member does. */
function mdDataStarts(baseBytes: number, head: Buffer): number[] {
  return [0, 4096]
    .filter((at) => head.readUInt32LE(at) === MD_MAGIC)
    .map((at) => baseBytes + uint64(head, at + 128) * UNIT_BYTES);
}

async function lvmStarts(reader: TableReader, baseBytes: number, head: Buffer): Promise<number[]> {
  const label = [0, 1, 2, 3]
    .map((unit) => head.subarray(unit * UNIT_BYTES, (unit + 1) * UNIT_BYTES))
    .find((unit) => unit.toString('latin1', 0, 8) === 'LABELONE' && unit.toString('latin1', 24, 32) === 'LVM2 001');
  if (!label) return [];
  // The volume's UUID and size, then its data areas and its metadata areas. Each list ends with an offset of zero.
  const header = label.subarray(label.readUInt32LE(20));
  const offsets: number[] = [];
  for (let at = 40; at + 16 <= header.length; at += 16) offsets.push(uint64(header, at));
  const firstMetadata = offsets.indexOf(0) + 1;
  for (const areaBytes of offsets.slice(firstMetadata, offsets.indexOf(0, firstMetadata))) {
    const text = await lvmMetadata(reader, baseBytes + areaBytes);
    const starts = logicalVolumeStarts(text, header.toString('latin1', 0, 32));
    if (starts) return starts.map((startBytes) => baseBytes + startBytes);
  }
  // The group is described on its other disks only. The first extent is the likeliest start.
  return offsets.slice(0, 1).map((dataBytes) => baseBytes + dataBytes);
}

/** The area is a ring: text that reaches its end goes on after its header. */
async function lvmMetadata(reader: TableReader, areaBytes: number): Promise<string> {
  const header = await reader.read(areaBytes, UNIT_BYTES);
  if (header.toString('latin1', 4, 20) !== LVM_AREA_MAGIC) return '';
  const [ringBytes, textAtBytes, textBytes] = [32, 40, 48].map((at) => uint64(header, at));
  const firstBytes = Math.max(0, Math.min(textBytes, ringBytes - textAtBytes));
  const first = await reader.read(areaBytes + textAtBytes, firstBytes);
  const rest = await reader.read(areaBytes + UNIT_BYTES, textBytes - firstBytes);
  return Buffer.concat([first, rest]).toString('latin1');
}

/** Inexact above 2^53, which lies past the end of every device. */
function uint64(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}
