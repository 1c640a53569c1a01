import type { Access } from '../../net/allow-list.js';
import { execute } from './execute.js';
import type { LogicalUnit } from './logical-unit.js';
import { encodeSense, Sense, Status } from './sense.js';
import type { ScsiTarget } from './target.js';
import { NO_BYTES, type Task } from './task.js';

export interface InitiatorPort {
  /** The same at each login, since registrations belong to it. */
  readonly name: string;
  accessTo(volumeName: string): Access;
  /** Each of its changes is treated as FUA, whatever WCE says. */
  readonly durableWrites?: boolean;
}

/** One initiator port's tie to the target: the units that it sees, its unit attentions and its task set. */
export class Nexus {
  /** Tasks that have not ended, oldest first. One that completes inline is never here. */
  private readonly tasks = new Set<Task>();
  /** How many of them are not simple, and so hold back those that came later. */
  private barriers = 0;
  private readonly units = new Map<number, LogicalUnit>();
  private readOnlyUnits = new Set<LogicalUnit>();
  /** By LUN, oldest first. A condition is there at most once. */
  private readonly attentions = new Map<number, number[]>();

  constructor(
    readonly target: ScsiTarget,
    readonly port: InitiatorPort,
  ) {}

  unit(lun: number): LogicalUnit | undefined {
    return this.units.get(lun);
  }

  /** In order of LUN. */
  visibleUnits(): LogicalUnit[] {
    return [...this.units.values()].sort((a, b) => a.lun - b.lun);
  }

  /** True if this port, unlike others, may change nothing about the unit. */
  isReadOnly(unit: LogicalUnit): boolean {
    return this.readOnlyUnits.has(unit);
  }

  /** Takes the units that this port may use from all that there are now. */
  setUnits(all: readonly LogicalUnit[]): void {
    const allowed = all.filter((unit) => this.port.accessTo(unit.volume.name) !== 'none');
    const readOnly = new Set(allowed.filter((unit) => this.port.accessTo(unit.volume.name) === 'read-only'));
    for (const unit of this.units.values()) {
      if (readOnly.has(unit) !== this.isReadOnly(unit)) this.raise(unit.lun, Sense.modeParametersChanged);
      if (readOnly.has(unit) || !allowed.includes(unit)) unit.reservations.releaseUnit(this.port.name);
    }
    this.readOnlyUnits = readOnly;

    const gone = [...this.units.values()].filter((unit) => !allowed.includes(unit));
    const added = allowed.filter((unit) => this.units.get(unit.lun) !== unit);
    if (gone.length + added.length === 0) return;
    // A write that still waits for its data must not reach the next volume to get its number.
    this.abortTasks(
      [...gone, ...added].map(({ lun }) => lun),
      true,
    );
    for (const { lun } of gone) {
      this.units.delete(lun);
      this.attentions.delete(lun);
    }
    for (const lun of this.units.keys()) this.raise(lun, Sense.reportedLunsChanged);
    for (const unit of added) {
      this.units.set(unit.lun, unit);
      this.raise(unit.lun, Sense.powerOnOrReset);
    }
  }

  raise(lun: number, sense: number): void {
    if (!this.units.has(lun)) return;
    const pending = this.attentions.get(lun) ?? [];
    if (!pending.includes(sense)) this.attentions.set(lun, [...pending, sense]);
  }

  /** Removes and returns the unit's oldest unit attention. */
  takeAttention(lun: number): number | undefined {
    if (this.attentions.size === 0) return undefined;
    const pending = this.attentions.get(lun);
    const sense = pending?.shift();
    if (pending?.length === 0) this.attentions.delete(lun);
    if (sense === Sense.reportedLunsChanged) this.clearAttention(sense);
    return sense;
  }

  /** For a condition of the whole target, which is reported only once. */
  clearAttention(sense: number): void {
    for (const [lun, pending] of this.attentions) {
      const rest = pending.filter((other) => other !== sense);
      if (rest.length > 0) this.attentions.set(lun, rest);
      else this.attentions.delete(lun);
    }
  }

  runningWrites(lun: number): Task[] {
    return [...this.tasks].filter((task) => task.writes && task.lun === lun);
  }

  /** Gives a place in the task set to a task that the transport cannot start yet. */
  enter(task: Task): void {
    task.stage = 'awaitingData';
    this.track(task);
  }

  /** Runs a task that has its data, now or in its turn. Returns true if it is over and released. */
  start(task: Task): boolean {
    if ((this.barriers > 0 || task.attribute === 'ordered') && !this.hasTurn(task)) {
      task.stage = 'awaitingTurn';
      this.track(task);
      return false;
    }
    task.stage = 'running';
    const pending = execute(task);
    if (pending === undefined) {
      this.finish(task);
      return true;
    }
    this.track(task);
    task.settled = pending.then(() => this.finish(task));
    return false;
  }

  /** Ends a task that has not started, for a fault that the transport found. */
  refuse(task: Task, sense: number): void {
    task.status = Status.checkCondition;
    task.sense = encodeSense(sense, this.unit(task.lun)?.modes.current.descriptorSense ?? false);
    this.finish(task);
  }

  /** Ends a task that has not started, for lack of room. Its initiator sends it again, and fewer at a time. */
  turnAway(task: Task): void {
    task.status = Status.taskSetFull;
    this.finish(task);
  }

  /** Ends a task at once. The device keeps what it has begun from landing over a later write. */
  abort(task: Task): void {
    this.abortEach([task], false);
  }

  /** Aborts the tasks for some units, or all. With `tell`, they end with TASK ABORTED: their initiator did not ask for it. */
  abortTasks(luns: readonly number[] | undefined, tell: boolean, except?: Task): void {
    const chosen = [...this.tasks].filter((task) => task !== except && (luns?.includes(task.lun) ?? true));
    this.abortEach(chosen, tell);
  }

  private abortEach(tasks: readonly Task[], tell: boolean): void {
    // All end before any is released, or the room that one leaves would let the next one start.
    const idle = tasks.filter((task) => task.stage !== 'running');
    for (const task of tasks) {
      if (task.writes) this.unit(task.lun)?.noteStrayWrite(task);
      task.cancellation.cancel();
      this.end(task);
      if (!tell) continue;
      task.status = Status.taskAborted;
      task.dataIn = NO_BYTES;
      task.respond();
    }
    for (const task of idle) task.onReleased();
    this.startWaiting();
  }

  private track(task: Task): void {
    if (this.tasks.has(task)) return;
    this.tasks.add(task);
    if (task.attribute !== 'simple') this.barriers++;
  }

  private finish(task: Task): void {
    const ordering = this.barriers > 0;
    if (task.stage !== 'ended') {
      this.end(task);
      task.respond();
    }
    task.onReleased();
    if (ordering) this.startWaiting();
  }

  private end(task: Task): void {
    task.stage = 'ended';
    if (this.tasks.size > 0 && this.tasks.delete(task) && task.attribute !== 'simple') this.barriers--;
    task.onEnded();
  }

  private startWaiting(): void {
    for (const task of this.tasks) {
      if (task.stage === 'awaitingTurn' && this.hasTurn(task) && task.mayStartLate()) this.start(task);
    }
  }

  private hasTurn(task: Task): boolean {
    if (task.attribute === 'headOfQueue') return true;
    for (const older of this.tasks) {
      if (older === task) break;
      if (older.lun === task.lun && (task.attribute === 'ordered' || older.attribute !== 'simple')) return false;
    }
    return true;
  }
}
