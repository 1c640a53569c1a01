/** The checks that come before every command, and the step from a failure to a status. */
import type { Completion } from '../../base/steps.js';
import { BlockError, messageOf } from '../../base/errors.js';
import { changesUnit, type Command, findCommand, hasServiceActions } from './commands.js';
import { cdbBytes } from './fields.js';
import type { LogicalUnit } from './logical-unit.js';
import {
  CheckCondition,
  encodeSense,
  invalidCdbField,
  ReservationConflict,
  Sense,
  senseOfFailure,
  Status,
} from './sense.js';
import { NO_BYTES, type Task } from './task.js';

/** NACA and the obsolete LINK, in the last byte of a CDB. */
const UNSUPPORTED_CONTROL_BITS = 0x05;

/** Runs a command and leaves its outcome in the task. It neither throws nor rejects. */
export function execute(task: Task): Completion {
  const unit = task.nexus.unit(task.lun);
  const command = findCommand(task.cdb[0], task.cdb[1] & 0x1f);
  try {
    return dispatch(task, unit, command)?.catch((error: unknown) => fail(task, unit, command, error));
  } catch (error) {
    return fail(task, unit, command, error);
  }
}

function dispatch(task: Task, unit: LogicalUnit | undefined, command: Command | undefined): Completion {
  if (command?.access === 'target') {
    checkControl(task.cdb);
    return command.run(task, unit);
  }
  if (unit === undefined) throw new CheckCondition(Sense.logicalUnitNotSupported);
  const attention = task.nexus.takeAttention(task.lun);
  if (attention !== undefined) throw new CheckCondition(attention);
  if (command === undefined) {
    throw hasServiceActions(task.cdb[0]) ? invalidCdbField(1) : new CheckCondition(Sense.invalidOperationCode);
  }
  checkControl(task.cdb);
  if (unit.reservations.conflicts(task.nexus.port.name, command.access)) throw new ReservationConflict();
  if (task.nexus.isReadOnly(unit) && changesUnit(command)) throw new CheckCondition(Sense.writeProtected);
  if (command.access === 'write') {
    // Sent as a read, a write would bring no data and yet seem to have moved it all.
    if (task.inLimitBytes > 0) throw new CheckCondition(Sense.invalidFieldInInformationUnit);
    if (unit.device.info.readOnly) throw new CheckCondition(Sense.writeProtected);
    if (unit.modes.current.writeProtect) throw new CheckCondition(Sense.softwareWriteProtected);
    task.writes = true;
    task.fua = !unit.modes.current.writeCache || task.nexus.port.durableWrites === true;
  }
  return command.run(task, unit);
}

function checkControl(cdb: Buffer): void {
  const last = cdbBytes(cdb[0]) - 1;
  if (cdb[last] & UNSUPPORTED_CONTROL_BITS) throw invalidCdbField(last);
}

function fail(task: Task, unit: LogicalUnit | undefined, command: Command | undefined, error: unknown): undefined {
  task.dataIn = NO_BYTES;
  if (error instanceof ReservationConflict) {
    task.status = Status.reservationConflict;
    return;
  }
  const condition = error instanceof CheckCondition ? error : conditionOf(task, command, error);
  task.status = Status.checkCondition;
  task.sense = encodeSense(condition.sense, unit?.modes.current.descriptorSense ?? false, condition.detail);
}

function conditionOf(task: Task, command: Command | undefined, error: unknown): CheckCondition {
  const { log } = task.nexus.target;
  const fields = { lun: task.lun, cdb: task.cdb.toString('hex'), error: messageOf(error) };
  if (error instanceof BlockError) {
    log.debug(fields, 'a SCSI command failed');
    return new CheckCondition(senseOfFailure(error, command?.access !== 'read'));
  }
  log.error(fields, 'a SCSI command met an unexpected error');
  return new CheckCondition(Sense.internalTargetFailure);
}
