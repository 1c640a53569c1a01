import type { BufferPool } from '../../base/buffer-pool.js';
import { type Borrower, type MemoryBudget, MemoryShare, REQUEST_BYTES } from '../../net/memory-budget.js';
import type { Nexus } from '../scsi/nexus.js';
import { Sense } from '../scsi/sense.js';
import { type CommandWindow, WINDOW_COMMANDS } from './command-window.js';
import { IscsiTask, type TaskOwner } from './iscsi-task.js';
import type { Parameters } from './negotiation.js';
import type { PduWriter } from './pdu-writer.js';
import { type Header, NO_TAG, RejectReason } from './pdu.js';

/** What a session may hold for commands in progress and replies not yet sent. */
const SESSION_BYTES = 64 * 2 ** 20;

/** The unsolicited data of commands that wait for memory, over all sessions: four full windows. */
export const BACKLOG_BYTES = 32 * 2 ** 20;

/** Immediate commands do not pass through the window, so they have this bound. */
const MAX_TASKS = WINDOW_COMMANDS + 8;

/** Nor do aborted commands that a hung device still has. Past this many in all, hosts are told to try later. */
const MAX_UNRELEASED = 8 * WINDOW_COMMANDS;

/** Far less than any host waits before it gives a path up. */
const RECENT_MS = 1000;

/** What a connection lends to its commands. */
export interface CommandResources {
  readonly writer: PduWriter;
  readonly window: CommandWindow;
  readonly budget: MemoryBudget;
  /** What the sessions have left of `BACKLOG_BYTES`. */
  readonly backlog: { freeBytes: number };
  /** True if replies have waited ever since the last call, and the initiator has taken none. */
  outputIsStuck(): boolean;
  /** Closes the connection at once. */
  drop(reason: string): void;
}

/**
 * Takes a session's SCSI commands from arrival to execution. One that would pass a memory limit waits here,
 * unsolicited data and all, while the socket goes on being read: an abort must get through to a stalled session.
 */
export class CommandQueue implements TaskOwner, Borrower {
  /** Resolves once the queue is closed, and the device has let go of every task. */
  readonly finished: Promise<void>;
  private resolveFinished!: () => void;
  readonly writer: PduWriter;
  readonly pool: BufferPool;
  private readonly window: CommandWindow;
  private readonly share: MemoryShare;
  /** By task tag. A command that completes inline is never here. */
  private readonly tasks = new Map<number, IscsiTask>();
  /** Those not yet admitted, oldest first, with what each takes of the backlog. */
  private readonly waiting = new Map<IscsiTask, number>();
  /**
   * Admitted writes that wait for a sign of life. A host whose cable was pulled sends its writes again on another
   * path, and then newer ones, so one that has waited here must not start on a session that may be dead.
   */
  private readonly inDoubt = new Set<IscsiTask>();
  private unreleased = 0;
  private admittedBytes = 0;
  private admitting = false;
  private closed = false;
  private lastTransferTag = 0;
  private heardMs = performance.now();
  /** Since `isStalled` last looked. */
  private gaveData = true;

  constructor(
    readonly nexus: Nexus,
    readonly parameters: Parameters,
    private readonly resources: CommandResources,
  ) {
    const { writer, window, budget } = resources;
    this.finished = new Promise((resolve) => (this.resolveFinished = resolve));
    this.writer = writer;
    this.window = window;
    this.pool = budget.pool;
    this.share = new MemoryShare(budget, this);
  }

  /** The memory that the session may hold now, unsent replies included. */
  get grantedBytes(): number {
    return this.share.grantedBytes;
  }

  find(taskTag: number): IscsiTask | undefined {
    return this.tasks.get(taskTag);
  }

  onCommand(header: Header, immediate: Buffer): void {
    const { tasks, nexus, writer } = this;
    if (header.taskTag === NO_TAG) return writer.reject(header, RejectReason.invalidField);
    if (tasks.size > 0 && tasks.has(header.taskTag)) return writer.reject(header, RejectReason.taskInProgress);
    if (header.immediate && tasks.size >= MAX_TASKS) return writer.reject(header, RejectReason.tooManyImmediate);

    const task = new IscsiTask(this, header, immediate);
    if (++this.unreleased > MAX_UNRELEASED) task.fault = Sense.becomingReady;
    if (task.costBytes === 0 || (this.waiting.size === 0 && this.makeRoomFor(task))) this.admit(task);
    else this.startWaiting(task);
    const ready = task.admitted && task.hasAllData && task.fault === undefined;
    if (ready && nexus.start(task)) return;
    tasks.set(task.tag, task);
    this.window.outstanding = tasks.size;
    if (ready) return;
    nexus.enter(task);
    this.advance(task);
  }

  /** Data for a task that is gone was on its way when the task was aborted, and is dropped. */
  onDataOut(header: Header, data: Buffer, intact: boolean): void {
    const task = this.tasks.get(header.taskTag);
    if (task === undefined) return;
    if (!task.inBurst) return this.writer.reject(header, RejectReason.protocolError);
    this.gaveData = true;
    task.receive(header, data, intact);
    this.advance(task);
  }

  /** Call after each read from the socket. */
  onHeard(): void {
    this.heardMs = performance.now();
    if (this.inDoubt.size === 0) return;
    this.gaveData = true;
    for (const task of this.inDoubt) {
      this.inDoubt.delete(task);
      this.advance(task);
    }
  }

  onSent(): void {
    this.giveBackMemory();
  }

  /** For a task that has waited for memory or for its turn. If not, it starts when the initiator is next heard. */
  mayStartLate(task: IscsiTask): boolean {
    if (this.inDoubt.has(task)) return false;
    const mayWrite = task.inLimitBytes === 0 && task.hasAllData;
    if (!mayWrite || performance.now() - this.heardMs < RECENT_MS) return true;
    if (this.inDoubt.add(task).size === 1) this.writer.ping();
    return false;
  }

  onEnded(task: IscsiTask): void {
    if (this.tasks.size === 0) return;
    this.tasks.delete(task.tag);
    this.inDoubt.delete(task);
    if (this.stopWaiting(task) && this.waiting.size === 0) this.share.stopWaiting();
    this.window.outstanding = this.tasks.size;
  }

  onReleased(task: IscsiTask): void {
    this.unreleased--;
    if (task.admitted) this.admittedBytes -= task.costBytes;
    this.giveBackMemory();
  }

  onMemoryFreed(): void {
    process.nextTick(() => this.admitWaiting());
  }

  isStalled(): boolean {
    const owesData = this.inDoubt.size > 0 || [...this.tasks.values()].some((task) => task.inBurst);
    const withholdsData = owesData && !this.gaveData;
    this.gaveData = !owesData;
    return this.resources.outputIsStuck() || withholdsData;
  }

  evict(): void {
    this.resources.drop('the initiator stalled while it held memory that others need');
  }

  /** Aborts every task. What the device still has stays on the budget until it lets go. */
  close(): void {
    this.closed = true;
    this.nexus.target.disconnect(this.nexus);
    this.share.close();
    this.giveBackMemory();
  }

  private get heldBytes(): number {
    return this.admittedBytes + this.writer.outbox.unsentBytes;
  }

  private giveBackMemory(): void {
    this.share.shrinkTo(this.heldBytes);
    this.admitWaiting();
    if (this.closed && this.unreleased === 0) this.resolveFinished();
  }

  /** A session may always have one task waiting, so that it is never turned away with nothing to wait for. */
  private startWaiting(task: IscsiTask): void {
    const { backlog } = this.resources;
    const bytes = this.waiting.size === 0 ? 0 : task.unsolicitedBytes;
    if (bytes > backlog.freeBytes) return task.turnAway();
    backlog.freeBytes -= bytes;
    this.waiting.set(task, bytes);
  }

  private stopWaiting(task: IscsiTask): boolean {
    this.resources.backlog.freeBytes += this.waiting.get(task) ?? 0;
    return this.waiting.delete(task);
  }

  private admitWaiting(): void {
    if (this.admitting || this.waiting.size === 0) return;
    this.admitting = true;
    for (const task of this.waiting.keys()) {
      if (!this.makeRoomFor(task)) break;
      this.stopWaiting(task);
      this.admit(task);
      if (this.mayStartLate(task)) this.advance(task);
    }
    this.admitting = false;
  }

  private makeRoomFor(task: IscsiTask): boolean {
    const totalBytes = this.heldBytes + task.costBytes;
    if (totalBytes <= SESSION_BYTES + 2 * REQUEST_BYTES) return this.share.growTo(totalBytes);
    this.share.stopWaiting();
    return false;
  }

  private admit(task: IscsiTask): void {
    task.admitted = true;
    this.admittedBytes += task.costBytes;
  }

  private advance(task: IscsiTask): void {
    if (task.inBurst) return;
    if (task.fault === 'no room') return this.nexus.turnAway(task);
    if (task.fault !== undefined) return this.nexus.refuse(task, task.fault);
    if (!task.admitted) return;
    if (task.hasAllData) this.nexus.start(task);
    else task.solicit((this.lastTransferTag = (this.lastTransferTag + 1) % NO_TAG));
  }
}
