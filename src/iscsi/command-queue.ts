import type { BufferPool } from '../block/socket/buffer-pool.js';
import type { Nexus } from '../scsi/nexus.js';
import { type CommandWindow, WINDOW_COMMANDS } from './command-window.js';
import { IscsiTask, type TaskOwner } from './iscsi-task.js';
import type { Parameters } from './negotiation.js';
import type { PduWriter } from './pdu-writer.js';
import { type Header, NO_TAG, RejectReason } from './pdu.js';

/** What a session may hold for commands in progress and replies not yet sent. */
export const SESSION_BYTES = 64 * 2 ** 20;

/** Immediate commands do not pass through the window, so they have this bound. */
const MAX_TASKS = WINDOW_COMMANDS + 8;

/**
 * Takes a session's SCSI commands from arrival to execution. One that would pass the session's memory limit waits
 * here, unsolicited data and all, while the socket goes on being read: an abort must get through to a stalled session.
 */
export class CommandQueue implements TaskOwner {
  /** By task tag. A command that completes inline is never here. */
  private readonly tasks = new Map<number, IscsiTask>();
  /** Those not yet admitted, oldest first. */
  private readonly waiting = new Set<IscsiTask>();
  private admittedBytes = 0;
  private admitting = false;
  private lastTransferTag = 0;

  constructor(
    readonly nexus: Nexus,
    readonly writer: PduWriter,
    readonly pool: BufferPool,
    readonly parameters: Parameters,
    private readonly window: CommandWindow,
  ) {}

  find(taskTag: number): IscsiTask | undefined {
    return this.tasks.get(taskTag);
  }

  onCommand(header: Header, immediate: Buffer): void {
    const { tasks, nexus, writer } = this;
    if (header.taskTag === NO_TAG) return writer.reject(header, RejectReason.invalidField);
    if (tasks.size > 0 && tasks.has(header.taskTag)) return writer.reject(header, RejectReason.taskInProgress);
    if (header.immediate && tasks.size >= MAX_TASKS) return writer.reject(header, RejectReason.tooManyImmediate);

    const task = new IscsiTask(this, header, immediate);
    if (task.costBytes === 0 || (this.waiting.size === 0 && this.hasRoomFor(task))) this.admit(task);
    else this.waiting.add(task);
    const ready = task.admitted && task.hasAllData && task.fault === undefined;
    if (ready && nexus.start(task)) return;
    tasks.set(task.tag, task);
    this.window.outstanding = tasks.size;
    if (ready) return;
    nexus.enter(task);
    this.advance(task);
  }

  /** Data for a task that is gone was on its way when the task was aborted, and is dropped. */
  onDataOut(header: Header, intact: boolean): void {
    const task = this.tasks.get(header.taskTag);
    if (task === undefined) return;
    if (!task.inBurst) return this.writer.reject(header, RejectReason.protocolError);
    task.receive(header, intact);
    this.advance(task);
  }

  /** Call when memory may have come free. */
  admitWaiting(): void {
    if (this.admitting || this.waiting.size === 0) return;
    this.admitting = true;
    for (const task of this.waiting) {
      if (!this.hasRoomFor(task)) break;
      this.waiting.delete(task);
      this.admit(task);
      this.advance(task);
    }
    this.admitting = false;
  }

  onEnded(task: IscsiTask): void {
    if (this.tasks.size === 0) return;
    this.tasks.delete(task.tag);
    this.waiting.delete(task);
    this.window.outstanding = this.tasks.size;
  }

  onReleased(task: IscsiTask): void {
    if (task.admitted) this.admittedBytes -= task.costBytes;
    this.admitWaiting();
  }

  private hasRoomFor(task: IscsiTask): boolean {
    return this.admittedBytes + this.writer.outbox.unsentBytes + task.costBytes <= SESSION_BYTES;
  }

  private admit(task: IscsiTask): void {
    task.admitted = true;
    this.admittedBytes += task.costBytes;
  }

  private advance(task: IscsiTask): void {
    if (task.inBurst) return;
    if (task.fault !== undefined) return this.nexus.refuse(task, task.fault);
    if (!task.admitted) return;
    if (task.hasAllData) this.nexus.start(task);
    else task.solicit((this.lastTransferTag = (this.lastTransferTag + 1) % NO_TAG));
  }
}
