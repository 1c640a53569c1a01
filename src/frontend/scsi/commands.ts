/** Every command that a unit knows. The one table feeds both dispatch and REPORT SUPPORTED OPERATION CODES. */
import type { Completion } from '../../base/steps.js';
import { PAGE_BYTES } from '../../block/page.js';
import { blockCountOf } from './fields.js';
import { inquiry } from './inquiry.js';
import { PIECE_BYTES } from './limits.js';
import type { LogicalUnit } from './logical-unit.js';
import { modeSelect, modeSense } from './mode-pages.js';
import { getLbaStatus, unmap, writeSame } from './provisioning.js';
import { compareAndWrite, prefetch, read, synchronizeCache, verify, write, writeAndVerify } from './read-write.js';
import type { Access } from './reservations.js';
import {
  persistentReserveIn,
  persistentReserveOut,
  release,
  reserve,
  ReserveIn,
  ReserveOut,
} from './reserve-commands.js';
import { invalidCdbField } from './sense.js';
import type { Task } from './task.js';
import {
  readCapacity10,
  readCapacity16,
  reportLuns,
  requestSense,
  startStopUnit,
  testUnitReady,
} from './unit-commands.js';

type Handling =
  | { readonly access: Access; readonly run: (task: Task, unit: LogicalUnit) => Completion }
  /** Answered on any LUN, whatever unit attention or reservation there is. */
  | { readonly access: 'target'; readonly run: (task: Task, unit: LogicalUnit | undefined) => Completion };

export type Command = Handling & {
  readonly opcode: number;
  readonly serviceAction: number | undefined;
  /** The CDB, with ones in the bits that mean something here. */
  readonly usage: Buffer;
};

const OPCODES_WITH_ACTIONS = [0x5e, 0x5f, 0x9e, 0xa3];

export function hasServiceActions(opcode: number): boolean {
  return OPCODES_WITH_ACTIONS.includes(opcode);
}

function command(usageHex: string, handling: Handling): Command {
  const usage = Buffer.from(usageHex.replaceAll(' ', ''), 'hex');
  return { ...handling, opcode: usage[0], serviceAction: hasServiceActions(usage[0]) ? usage[1] : undefined, usage };
}

const RANGE_10 = 'ffffffff 00 ffff 00';
const RANGE_12 = 'ffffffff ffffffff 00 00';
const RANGE_16 = 'ffffffffffffffff ffffffff 00 00';

const COMMANDS: readonly Command[] = [
  command('00 00 000000 00', { access: 'status', run: testUnitReady }),
  command('03 01 0000 ff 00', { access: 'target', run: requestSense }),
  command('08 1fffff ff 00', { access: 'read', run: read }),
  command('0a 1fffff ff 00', { access: 'write', run: write }),
  command('12 01 ff ffff 00', { access: 'target', run: inquiry }),
  command('15 11 0000 ff 00', { access: 'control', run: modeSelect }),
  command('16 00 000000 00', { access: 'any', run: reserve }),
  command('17 00 000000 00', { access: 'any', run: release }),
  command('1a 08 ff ff ff 00', { access: 'read', run: modeSense }),
  command('1b 01 0000 f7 00', { access: 'any', run: startStopUnit }),
  command('25 00 00000000 000000 00', { access: 'any', run: readCapacity10 }),
  command(`28 18 ${RANGE_10}`, { access: 'read', run: read }),
  command(`2a 18 ${RANGE_10}`, { access: 'write', run: write }),
  command(`2e 16 ${RANGE_10}`, { access: 'write', run: writeAndVerify }),
  command(`2f 16 ${RANGE_10}`, { access: 'read', run: verify }),
  command(`34 02 ${RANGE_10}`, { access: 'read', run: prefetch }),
  command(`35 02 ${RANGE_10}`, { access: 'control', run: synchronizeCache }),
  command(`41 08 ${RANGE_10}`, { access: 'write', run: writeSame }),
  command('42 00 00000000 00 ffff 00', { access: 'write', run: unmap }),
  command('55 11 0000000000 ffff 00', { access: 'control', run: modeSelect }),
  command('56 00 00000000000000 00', { access: 'any', run: reserve }),
  command('57 00 00000000000000 00', { access: 'any', run: release }),
  command('5a 18 ff ff 000000 ffff 00', { access: 'read', run: modeSense }),
  ...Object.values(ReserveIn).map((action) =>
    command(`5e 0${action} 0000000000 ffff 00`, { access: 'any', run: persistentReserveIn }),
  ),
  ...Object.values(ReserveOut).map((action) =>
    command(`5f 0${action} ff 0000 ffffffff 00`, { access: 'any', run: persistentReserveOut }),
  ),
  command(`88 18 ${RANGE_16}`, { access: 'read', run: read }),
  command('89 18 ffffffffffffffff 000000 ff 00 00', { access: 'write', run: compareAndWrite }),
  command(`8a 18 ${RANGE_16}`, { access: 'write', run: write }),
  command(`8e 16 ${RANGE_16}`, { access: 'write', run: writeAndVerify }),
  command(`8f 16 ${RANGE_16}`, { access: 'read', run: verify }),
  command(`90 02 ${RANGE_16}`, { access: 'read', run: prefetch }),
  command(`91 02 ${RANGE_16}`, { access: 'control', run: synchronizeCache }),
  command(`93 09 ${RANGE_16}`, { access: 'write', run: writeSame }),
  command('9e 10 0000000000000000 ffffffff 00 00', { access: 'any', run: readCapacity16 }),
  command(`9e 12 ${RANGE_16}`, { access: 'read', run: getLbaStatus }),
  command('a0 00 ff 000000 ffffffff 00 00', { access: 'target', run: reportLuns }),
  command('a3 0c 87 ff ffff ffffffff 00 00', { access: 'read', run: reportSupportedOperationCodes }),
  command(`a8 18 ${RANGE_12}`, { access: 'read', run: read }),
  command(`aa 18 ${RANGE_12}`, { access: 'write', run: write }),
  command(`ae 16 ${RANGE_12}`, { access: 'write', run: writeAndVerify }),
  command(`af 16 ${RANGE_12}`, { access: 'read', run: verify }),
];

const BY_OPCODE = Array.from({ length: 256 }, (_, opcode) => COMMANDS.filter((entry) => entry.opcode === opcode));

/** The service action counts only for an operation code that has them. */
export function findCommand(opcode: number, serviceAction: number): Command | undefined {
  for (const entry of BY_OPCODE[opcode]) if ((entry.serviceAction ?? serviceAction) === serviceAction) return entry;
  return undefined;
}

const CHANGE_SHARED_STATE = new Set<Command['run']>([modeSelect, reserve, persistentReserveOut]);

/** Modes and reservations count, since a host could keep others from writing with them. */
export function changesUnit({ access, run }: Command): boolean {
  return access === 'write' || CHANGE_SHARED_STATE.has(run);
}

const WORK_IN_PIECES = new Set<Command['run']>([verify, writeAndVerify, compareAndWrite, writeSame]);
const NEEDS_WORKSPACE = BY_OPCODE.map((entries) => entries.some(({ run }) => WORK_IN_PIECES.has(run)));

/** The most memory that a command takes besides the data that it transfers. No block is larger than a page. */
export function workspaceBytes(cdb: Buffer): number {
  return NEEDS_WORKSPACE[cdb[0]] ? Math.min(blockCountOf(cdb) * PAGE_BYTES || PIECE_BYTES, PIECE_BYTES) : 0;
}

/** A command timeouts descriptor that leaves both times unspecified. */
const NO_TIMEOUTS = Buffer.of(0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0);

function reportSupportedOperationCodes(task: Task): undefined {
  const { cdb } = task;
  const timeouts = cdb[2] & 0x80 ? [NO_TIMEOUTS] : [];
  const data = (cdb[2] & 0x07) === 0 ? describeAll(timeouts) : describeOne(cdb, timeouts);
  task.reply(data, cdb.readUInt32BE(6));
}

function describeAll(timeouts: Buffer[]): Buffer {
  const descriptors = COMMANDS.flatMap(({ opcode, serviceAction, usage }) => {
    const flags = (timeouts.length > 0 ? 0x02 : 0) | (serviceAction === undefined ? 0 : 0x01);
    return [Buffer.of(opcode, 0, 0, serviceAction ?? 0, 0, flags, 0, usage.length), ...timeouts];
  });
  const data = Buffer.concat([Buffer.alloc(4), ...descriptors]);
  data.writeUInt32BE(data.length - 4, 0);
  return data;
}

function describeOne(cdb: Buffer, timeouts: Buffer[]): Buffer {
  const [byOpcode, byAction, byEither] = [1, 2, 3];
  const [option, opcode] = [cdb[2] & 0x07, cdb[3]];
  const unfit = option === (hasServiceActions(opcode) ? byOpcode : byAction) && BY_OPCODE[opcode].length > 0;
  if (option > byEither || unfit) throw invalidCdbField(2);
  const found = findCommand(opcode, cdb.readUInt16BE(4));
  const [unsupported, supported] = [0x01, 0x03];
  if (found === undefined) return Buffer.of(0, unsupported, 0, 0);
  const header = Buffer.of(0, (timeouts.length > 0 ? 0x80 : 0) | supported, 0, found.usage.length);
  return Buffer.concat([header, found.usage, ...timeouts]);
}
