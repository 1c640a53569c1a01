import type { CallOptions, SharedDevice } from '../../block/block-device.js';
import type { Completion } from '../../base/steps.js';
import type { Export } from '../../block/export.js';
import { Modes } from './modes.js';
import { Reservations } from './reservations.js';
import { CheckCondition, Sense } from './sense.js';
import type { Task } from './task.js';

/** A volume, with the state that SCSI adds to it and that all initiators share. */
export class LogicalUnit {
  readonly lun: number;
  readonly device: SharedDevice;
  readonly blockBytes: number;
  readonly modes: Modes;
  readonly reservations: Reservations;
  /** Aborted writes that the device still has. They may yet land, and they outlast their sessions. */
  private readonly strayWrites = new Set<Task>();
  private notedBytes: number;
  private lastChange: Promise<unknown> = Promise.resolve();

  constructor(readonly volume: Export) {
    this.lun = volume.scsi.lun;
    this.device = volume.device;
    this.blockBytes = volume.device.info.sectorBytes;
    this.notedBytes = volume.device.info.sizeBytes;
    this.modes = new Modes(volume.state);
    this.reservations = new Reservations(volume.state);
  }

  get blocks(): number {
    return Math.floor(this.device.info.sizeBytes / this.blockBytes);
  }

  /** True if the size differs from that at the last call. */
  noteSize(): boolean {
    const before = this.notedBytes;
    this.notedBytes = this.device.info.sizeBytes;
    return this.notedBytes !== before;
  }

  /** The byte offset of a range of blocks, which must lie on the unit. */
  offsetOf(lba: number, count: number): number {
    if (lba + count > this.blocks) throw new CheckCondition(Sense.lbaOutOfRange);
    return lba * this.blockBytes;
  }

  /** A host that was told that a write is aborted must not see its blocks change, so a read waits for a stray one. */
  read(offsetBytes: number, into: Uint8Array, options: CallOptions): Completion {
    const { device } = this;
    if (this.strayWrites.size === 0) return device.read(offsetBytes, into, options);
    // Getting hold of the range is the wait. Reading under the hold would keep writes out for as long as a miss takes.
    const quiet = device.hold(offsetBytes, into.length, () => Promise.resolve(), options);
    return quiet.then(() => device.read(offsetBytes, into, options));
  }

  noteStrayWrite(task: Task): void {
    this.strayWrites.add(task);
    void task.settled?.then(() => this.strayWrites.delete(task));
  }

  /** Resolves when the device is done with the writes of these initiator ports that have been aborted so far. */
  async outwaitStrayWrites(portNames: readonly string[]): Promise<void> {
    const theirs = [...this.strayWrites].filter(({ nexus }) => portNames.includes(nexus.port.name));
    for (const { settled } of theirs) await settled;
  }

  /** Runs changes to the shared state one at a time, since each may wait for its record to be stored. */
  change<T>(task: Task, work: () => T | Promise<T>): Promise<T> {
    const result = this.lastChange.then(() => {
      task.stopIfAborted();
      return work();
    });
    this.lastChange = result.catch(() => undefined);
    return result;
  }
}
