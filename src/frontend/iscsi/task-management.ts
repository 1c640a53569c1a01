/** Task management functions (RFC 7143, 11.5 and 11.6). None waits for the device, so each is answered at once. */
import { readLun } from '../scsi/fields.js';
import type { CommandQueue } from './command-queue.js';
import type { CommandWindow } from './command-window.js';
import { At, type Header, serialDistance } from './pdu.js';

export const TaskFunction = {
  abortTask: 1,
  abortTaskSet: 2,
  clearTaskSet: 4,
  logicalUnitReset: 5,
  targetWarmReset: 6,
  targetColdReset: 7,
  taskReassign: 8,
} as const;

const Response = { complete: 0, noSuchTask: 1, noSuchLun: 2, noReassignment: 4, notSupported: 5 } as const;

export function functionOf(request: Header): number {
  return request.flags & 0x7f;
}

/** Carries out a request, and returns the response code. */
export function manageTasks(request: Header, commands: CommandQueue, window: CommandWindow): number {
  const { nexus } = commands;
  const lun = readLun(request.bytes, At.lun);
  const unit = nexus.unit(lun);
  switch (functionOf(request)) {
    case TaskFunction.abortTask:
      return abortTask(request, commands, window);
    // Each nexus has its own task set, so clearing it is aborting it.
    case TaskFunction.abortTaskSet:
    case TaskFunction.clearTaskSet:
      if (unit) nexus.abortTasks([lun], false);
      return unit ? Response.complete : Response.noSuchLun;
    case TaskFunction.logicalUnitReset:
      if (unit) nexus.target.reset([unit], nexus);
      return unit ? Response.complete : Response.noSuchLun;
    // An initiator resets only what it may use.
    case TaskFunction.targetWarmReset:
    case TaskFunction.targetColdReset:
      nexus.target.reset(nexus.visibleUnits(), nexus);
      return Response.complete;
    case TaskFunction.taskReassign:
      return Response.noReassignment;
    default:
      return Response.notSupported;
  }
}

function abortTask(request: Header, commands: CommandQueue, window: CommandWindow): number {
  const task = commands.find(request.word(At.referencedTag));
  if (task !== undefined) {
    commands.nexus.abort(task);
    return Response.complete;
  }
  // A command that was numbered but never sent counts as received and aborted.
  const cmdSn = request.word(At.referencedCmdSn);
  const unsent = serialDistance(cmdSn, request.word(At.cmdSn)) < 0 && window.take(cmdSn);
  return unsent ? Response.complete : Response.noSuchTask;
}
