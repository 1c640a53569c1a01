/** The commands that read, write and compare blocks (SBC-3, clause 5). READ and WRITE make no promise of their own. */
import type { Completion } from '../../base/steps.js';
import { blockCountByte, blockCountOf, cdbBytes, lbaOf } from './fields.js';
import { MAX_TRANSFER_BYTES, PIECE_BYTES } from './limits.js';
import type { LogicalUnit } from './logical-unit.js';
import { CheckCondition, invalidCdbField, Sense } from './sense.js';
import type { Task } from './task.js';

const FUA = 0x08;
const PROTECT = 0xe0;

/** BYTCHK: what the blocks are compared with. */
const [NOTHING, ALL_BLOCKS, ONE_BLOCK] = [0, 1, 3];

/** Byte 1 of the CDB. A request for protection information is refused: the unit has none. */
export function flagsOf(cdb: Buffer): number {
  if (cdbBytes(cdb[0]) === 6) return 0;
  if (cdb[1] & PROTECT) throw invalidCdbField(1);
  return cdb[1];
}

/** The length of the CDB's range, in bytes, after checking that it lies on the unit and within `maxBytes`. */
function checkedLength(cdb: Buffer, unit: LogicalUnit, maxBytes = MAX_TRANSFER_BYTES): number {
  const count = blockCountOf(cdb);
  unit.offsetOf(lbaOf(cdb), count);
  if (count * unit.blockBytes > maxBytes) throw invalidCdbField(blockCountByte(cdb));
  return count * unit.blockBytes;
}

/** For the commands in which no blocks means all from the address to the end. */
export function lengthOrRest(cdb: Buffer, unit: LogicalUnit): number {
  const lba = lbaOf(cdb);
  const count = blockCountOf(cdb) || Math.max(1, unit.blocks - lba);
  unit.offsetOf(lba, count);
  return count * unit.blockBytes;
}

export function read(task: Task, unit: LogicalUnit): Completion {
  const { cdb } = task;
  const { device, blockBytes } = unit;
  const fua = flagsOf(cdb) & FUA;
  task.transferBytes = checkedLength(cdb, unit);
  const wantedBytes = Math.min(task.transferBytes, task.inLimitBytes);
  if (wantedBytes === 0) return;
  const offsetBytes = lbaOf(cdb) * blockBytes;
  const into = task.allocate(Math.ceil(wantedBytes / blockBytes) * blockBytes);
  task.dataIn = into.length === wantedBytes ? into : into.subarray(0, wantedBytes);
  const reading = unit.read(offsetBytes, into, task);
  // With FUA, what was read must be on the medium. A flush after the read covers all that it can have seen.
  return fua ? Promise.resolve(reading).then(() => device.flush(task)) : reading;
}

export function write(task: Task, unit: LogicalUnit): Completion {
  if (flagsOf(task.cdb) & FUA) task.fua = true;
  const data = blocksSent(task, unit);
  return data.length === 0 ? undefined : unit.device.write(lbaOf(task.cdb) * unit.blockBytes, data, task);
}

/** Where the initiator's buffer is shorter than the CDB says, its whole blocks count and the rest is a residual. */
function blocksSent(task: Task, unit: LogicalUnit): Buffer {
  const { dataOut } = task;
  task.transferBytes = checkedLength(task.cdb, unit);
  if (dataOut.length === task.transferBytes) return dataOut;
  const lengthBytes = Math.min(dataOut.length, task.transferBytes);
  if (lengthBytes % unit.blockBytes !== 0) throw new CheckCondition(Sense.invalidFieldInInformationUnit);
  return dataOut.subarray(0, lengthBytes);
}

export async function verify(task: Task, unit: LogicalUnit): Promise<void> {
  const byteCheck = (flagsOf(task.cdb) >> 1) & 0x03;
  if (![NOTHING, ALL_BLOCKS, ONE_BLOCK].includes(byteCheck)) throw invalidCdbField(1);
  const lengthBytes = checkedLength(task.cdb, unit);
  if (lengthBytes === 0) return;
  const sentBytes = byteCheck === ALL_BLOCKS ? lengthBytes : unit.blockBytes;
  const expected = byteCheck === NOTHING ? undefined : task.parameters(sentBytes);
  await unit.device.flush(task);
  await readBack(task, unit, lengthBytes, expected);
}

export async function writeAndVerify(task: Task, unit: LogicalUnit): Promise<void> {
  const byteCheck = (flagsOf(task.cdb) >> 1) & 0x03;
  if (byteCheck !== NOTHING && byteCheck !== ALL_BLOCKS) throw invalidCdbField(1);
  const data = blocksSent(task, unit);
  if (data.length === 0) return;
  const offsetBytes = lbaOf(task.cdb) * unit.blockBytes;
  task.fua = true;
  // Held, or another host's write in between would show as a miscompare.
  await unit.device.hold(
    offsetBytes,
    data.length,
    async (held) => {
      task.stopIfAborted();
      await held.write(offsetBytes, data, task);
      await readBack(task, unit, data.length, byteCheck === NOTHING ? undefined : data, held);
    },
    task,
  );
}

export async function compareAndWrite(task: Task, unit: LogicalUnit): Promise<void> {
  const { cdb } = task;
  if (flagsOf(cdb) & FUA) task.fua = true;
  const lengthBytes = cdb[13] * unit.blockBytes;
  // With any other amount, there is no telling where the new data starts.
  if (task.outLimitBytes !== 2 * lengthBytes) throw invalidCdbField(13);
  const offsetBytes = unit.offsetOf(lbaOf(cdb), cdb[13]);
  if (lengthBytes === 0) return;
  const data = task.parameters(2 * lengthBytes);
  await unit.device.hold(
    offsetBytes,
    lengthBytes,
    async (held) => {
      await readBack(task, unit, lengthBytes, data.subarray(0, lengthBytes), held);
      task.stopIfAborted();
      await held.write(offsetBytes, data.subarray(lengthBytes), task);
    },
    task,
  );
}

/** Reads from the CDB's address, and compares with `expected`, which is repeated if it is a single block. */
async function readBack(
  task: Task,
  unit: LogicalUnit,
  lengthBytes: number,
  expected: Buffer | undefined,
  source: Pick<LogicalUnit, 'read'> = unit,
): Promise<void> {
  const offsetBytes = lbaOf(task.cdb) * unit.blockBytes;
  const buffer = task.allocate(Math.min(lengthBytes, PIECE_BYTES));
  for (let done = 0; done < lengthBytes; done += buffer.length) {
    const piece = buffer.subarray(0, lengthBytes - done);
    if (done > 0) await task.yieldTurn();
    await source.read(offsetBytes + done, piece, { cancellation: task.cancellation });
    if (expected === undefined) continue;
    const stepBytes = Math.min(expected.length, piece.length);
    for (let at = 0; at < piece.length; at += stepBytes) {
      const found = piece.subarray(at, at + stepBytes);
      const wanted = expected.subarray((done + at) % expected.length).subarray(0, stepBytes);
      if (found.equals(wanted)) continue;
      const information = done + at + found.findIndex((byte, index) => byte !== wanted[index]);
      throw new CheckCondition(Sense.miscompare, { information });
    }
  }
}

/** The whole cache is committed whatever the range, and IMMED is not taken up: a failure must reach the host. */
export function synchronizeCache(task: Task, unit: LogicalUnit): Completion {
  checkedLength(task.cdb, unit, Infinity);
  return unit.device.flush(task);
}

/** Ends with GOOD, never CONDITION MET: the policy may not keep all the blocks. */
export function prefetch(task: Task, unit: LogicalUnit): Completion {
  const lengthBytes = Math.min(lengthOrRest(task.cdb, unit), MAX_TRANSFER_BYTES);
  // IMMED is not taken up either, so that the command window bounds the work that a host can start.
  return unit.device.prefetch(lbaOf(task.cdb) * unit.blockBytes, lengthBytes, task);
}
