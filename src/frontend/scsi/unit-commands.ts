/** Commands that ask about a unit or set its state, and move no blocks. */
import type { Completion } from '../../base/steps.js';
import { PAGE_BYTES } from '../../block/page.js';
import { writeLun, writeUint64 } from './fields.js';
import type { LogicalUnit } from './logical-unit.js';
import { encodeSense, invalidCdbField, ReservationConflict, Sense } from './sense.js';
import type { Task } from './task.js';

export function testUnitReady(): undefined {}

/** Sense data goes out with each status, so only a unit attention can be left to ask for. */
export function requestSense(task: Task, unit: LogicalUnit | undefined): undefined {
  const sense = unit ? (task.nexus.takeAttention(task.lun) ?? Sense.none) : Sense.logicalUnitNotSupported;
  task.reply(encodeSense(sense, (task.cdb[1] & 0x01) !== 0), task.cdb[4]);
}

export function reportLuns(task: Task): undefined {
  const { cdb, nexus } = task;
  const wellKnownOnly = 1;
  if (cdb[2] > 2) throw invalidCdbField(2);
  const luns = cdb[2] === wellKnownOnly ? [] : nexus.visibleUnits().map(({ lun }) => lun);
  const data = Buffer.alloc(8 + 8 * luns.length);
  data.writeUInt32BE(8 * luns.length, 0);
  luns.forEach((lun, index) => writeLun(data, lun, 8 + 8 * index));
  nexus.clearAttention(Sense.reportedLunsChanged);
  task.reply(data, cdb.readUInt32BE(6));
}

export function readCapacity10(task: Task, unit: LogicalUnit): undefined {
  const data = Buffer.alloc(8);
  // All ones sends the host to READ CAPACITY (16).
  data.writeUInt32BE(Math.min(lastLba(unit), 0xffff_ffff), 0);
  data.writeUInt32BE(unit.blockBytes, 4);
  task.reply(data, data.length);
}

/** The physical block is the cache's page, so that hosts align their partitions and file systems to it. */
export function readCapacity16(task: Task, unit: LogicalUnit): undefined {
  const data = Buffer.alloc(32);
  writeUint64(data, lastLba(unit), 0);
  data.writeUInt32BE(unit.blockBytes, 8);
  data[13] = Math.log2(PAGE_BYTES / unit.blockBytes);
  data[14] = 0x80; // LBPME, without LBPRZ
  task.reply(data, task.cdb.readUInt32BE(10));
}

function lastLba(unit: LogicalUnit): number {
  return Math.max(0, unit.blocks - 1);
}

/** A stop or a lower power condition flushes. The unit stays ready, since other hosts may be using it. */
export function startStopUnit(task: Task, unit: LogicalUnit): Completion {
  const bits = task.cdb[4];
  const powerCondition = bits >> 4;
  const [noFlush, loadEject, start] = [bits & 0x04, bits & 0x02, bits & 0x01];
  const known = [0x0, 0x1, 0x2, 0x3, 0x7, 0xa, 0xb].includes(powerCondition);
  if (!known || (powerCondition === 0 && loadEject)) throw invalidCdbField(4);
  if (powerCondition === 0 && start) return;
  if (unit.reservations.conflicts(task.nexus.port.name, 'control')) throw new ReservationConflict();
  return noFlush ? undefined : unit.device.flush(task);
}
