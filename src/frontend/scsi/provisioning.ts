/** UNMAP, WRITE SAME and GET LBA STATUS (SBC-3, 4.7). */
import { blockCountByte, lbaOf, readUint64, writeUint64 } from './fields.js';
import { MAX_UNMAP_BYTES, MAX_UNMAP_DESCRIPTORS, MAX_WRITE_SAME_BYTES, PIECE_BYTES } from './limits.js';
import type { LogicalUnit } from './logical-unit.js';
import { flagsOf, lengthOrRest } from './read-write.js';
import { CheckCondition, invalidCdbField, invalidParameter, Sense } from './sense.js';
import type { Task } from './task.js';

const HEADER_BYTES = 8;
const DESCRIPTOR_BYTES = 16;

/** How far one GET LBA STATUS looks. The host asks again from where the answer ends. */
const STATUS_SPAN_BYTES = 2 ** 30;
const MAX_STATUS_DESCRIPTORS = 1024;

export async function unmap(task: Task, unit: LogicalUnit): Promise<void> {
  const anchor = task.cdb[1] & 0x01;
  if (anchor) throw invalidCdbField(1);
  const list = task.parameters(task.cdb.readUInt16BE(7));
  if (list.length === 0) return;
  if (list.length < HEADER_BYTES) throw new CheckCondition(Sense.parameterListLengthError);
  const count = Math.floor(Math.min(list.readUInt16BE(2), list.length - HEADER_BYTES) / DESCRIPTOR_BYTES);
  if (count > MAX_UNMAP_DESCRIPTORS) throw invalidParameter(2);

  // All are checked before any is acted on.
  let totalBytes = 0;
  const ranges = Array.from({ length: count }, (_, index) => {
    const at = HEADER_BYTES + index * DESCRIPTOR_BYTES;
    const blocks = list.readUInt32BE(at + 8);
    const offsetBytes = unit.offsetOf(readUint64(list, at), blocks);
    totalBytes += blocks * unit.blockBytes;
    if (totalBytes > MAX_UNMAP_BYTES) throw invalidParameter(at + 8);
    return { offsetBytes, lengthBytes: blocks * unit.blockBytes };
  });
  for (const { offsetBytes, lengthBytes } of ranges) {
    task.stopIfAborted();
    if (lengthBytes > 0) await unit.device.trim(offsetBytes, lengthBytes, task);
  }
}

/** The blocks always read back as the pattern. The UNMAP bit only lets zeroes give up their space. */
export async function writeSame(task: Task, unit: LogicalUnit): Promise<void> {
  const { cdb, cancellation, fua } = task;
  const flags = flagsOf(cdb);
  const [mayUnmap, noData] = [0x08, cdb[0] === 0x93 ? 0x01 : 0];
  if (flags & ~(mayUnmap | noData)) throw invalidCdbField(1);
  const lengthBytes = lengthOrRest(cdb, unit);
  const sentBytes = flags & noData ? 0 : unit.blockBytes;
  if (lengthBytes > MAX_WRITE_SAME_BYTES || task.outLimitBytes !== sentBytes)
    throw invalidCdbField(blockCountByte(cdb));

  const offsetBytes = lbaOf(cdb) * unit.blockBytes;
  const block = task.parameters(sentBytes);
  if (block.every((byte) => byte === 0)) {
    return unit.device.writeZeroes(offsetBytes, lengthBytes, { cancellation, fua, keepAllocated: !(flags & mayUnmap) });
  }
  const pattern = task.allocate(Math.min(lengthBytes, PIECE_BYTES)).fill(block);
  for (let done = 0; done < lengthBytes; done += pattern.length) {
    if (done > 0) await task.yieldTurn();
    await unit.device.write(offsetBytes + done, pattern.subarray(0, lengthBytes - done), task);
  }
}

export async function getLbaStatus(task: Task, unit: LogicalUnit): Promise<void> {
  const { blockBytes } = unit;
  let lba = lbaOf(task.cdb);
  const offsetBytes = unit.offsetOf(lba, 1);
  const allocationBytes = task.cdb.readUInt32BE(10);
  const extents = await unit.device.extents(offsetBytes, Math.min(STATUS_SPAN_BYTES, (unit.blocks - lba) * blockBytes));

  const room = Math.floor((allocationBytes - HEADER_BYTES) / DESCRIPTOR_BYTES);
  const limit = Math.max(1, Math.min(room, MAX_STATUS_DESCRIPTORS));
  const runs: { blocks: number; hole: boolean }[] = [];
  for (const { lengthBytes, hole } of extents) {
    const whole = lengthBytes % blockBytes === 0;
    // A block that is only partly a hole is mapped, and what follows it is left for the next command.
    const blocks = hole ? Math.floor(lengthBytes / blockBytes) : Math.ceil(lengthBytes / blockBytes);
    const last = runs.at(-1);
    if (last?.hole === hole) last.blocks += blocks;
    else if (runs.length === limit) break;
    else runs.push(blocks > 0 ? { blocks, hole } : { blocks: 1, hole: false });
    if (!whole) break;
  }

  const data = Buffer.alloc(HEADER_BYTES + runs.length * DESCRIPTOR_BYTES);
  data.writeUInt32BE(data.length - 4, 0);
  runs.forEach(({ blocks, hole }, index) => {
    const at = HEADER_BYTES + index * DESCRIPTOR_BYTES;
    writeUint64(data, lba, at);
    data.writeUInt32BE(blocks, at + 8);
    data[at + 12] = hole ? 1 : 0;
    lba += blocks;
  });
  task.reply(data, allocationBytes);
}
