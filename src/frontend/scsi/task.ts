import { setImmediate } from 'node:timers/promises';
import type { CallOptions } from '../../block/block-device.js';
import { Cancellation } from '../../base/cancellation.js';
import { BlockError } from '../../base/errors.js';
import type { Nexus } from './nexus.js';
import { CheckCondition, Sense, Status } from './sense.js';

export const NO_BYTES: Buffer = Buffer.alloc(0);

export type TaskAttribute = 'simple' | 'ordered' | 'headOfQueue';

/** One command, from its arrival to its status. A transport extends it; the device takes it as a call's options. */
export abstract class Task implements CallOptions {
  readonly cancellation = new Cancellation();
  fua = false;
  /** It has passed the checks of a command that changes blocks. */
  writes = false;
  stage: 'new' | 'awaitingData' | 'awaitingTurn' | 'running' | 'ended' = 'new';
  /** Resolves when the device is done with a command that did not complete inline, aborted or not. */
  settled: Promise<void> | undefined = undefined;

  dataOut = NO_BYTES;
  dataIn = NO_BYTES;
  /** How many bytes the CDB asked to move, either way. The transport makes the residual count from it. */
  transferBytes = 0;
  status: number = Status.good;
  sense = NO_BYTES;

  constructor(
    readonly nexus: Nexus,
    readonly lun: number,
    /** Padded to 16 bytes. */
    readonly cdb: Buffer,
    readonly attribute: TaskAttribute,
    /** The size of the initiator's buffer for the data that it gets. */
    readonly inLimitBytes: number,
    /** The size of its buffer of data to send. */
    readonly outLimitBytes: number,
  ) {}

  /** Memory for data that goes to the initiator, or for `workspaceBytes`. Once for each task; its content is arbitrary. */
  abstract allocate(bytes: number): Buffer;

  /** Asked when a task that has waited gets its turn. A transport that says no calls `start` itself, later. */
  mayStartLate(): boolean {
    return true;
  }

  /** The task has left the task set. After an abort, the device may still be using its buffers. */
  abstract onEnded(): void;

  /** Sends the data and the status. It is not called for a task that its own initiator aborted. */
  abstract respond(): void;

  /** Nothing uses the task's buffers any more. This is the last call. */
  abstract onReleased(): void;

  /** Returns parameter data, cut to the CDB's allocation length. */
  reply(data: Buffer, allocationBytes: number): undefined {
    this.transferBytes = Math.min(data.length, allocationBytes);
    this.dataIn = data.subarray(0, Math.min(this.transferBytes, this.inLimitBytes));
  }

  /** The data that the CDB calls for, all of which must have come. */
  parameters(lengthBytes: number): Buffer {
    this.transferBytes = lengthBytes;
    if (this.dataOut.length < lengthBytes) throw new CheckCondition(Sense.invalidFieldInInformationUnit);
    return this.dataOut.subarray(0, lengthBytes);
  }

  /** Lets other hosts in between the pieces of a long command, which may all complete inline. */
  async yieldTurn(): Promise<void> {
    await setImmediate();
    this.stopIfAborted();
  }

  /** Call before each later step of a command: one taken after an abort could land over a newer write. */
  stopIfAborted(): void {
    if (this.cancellation.cancelled) throw new BlockError('ECANCELED', 'the command was aborted');
  }
}
