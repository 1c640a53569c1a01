import type { Export, ExportTable } from '../../block/export.js';
import type { Log } from '../../base/log.js';
import { LogicalUnit } from './logical-unit.js';
import { type InitiatorPort, Nexus } from './nexus.js';
import { Sense } from './sense.js';

/** What hosts are told about the transport. The target has one port. */
export interface TargetPort {
  readonly deviceName: string;
  readonly name: string;
  /** SPC's protocol identifier and version descriptor. */
  readonly protocol: number;
  readonly versionDescriptor: number;
  transportId(initiatorPortName: string): Buffer;
}

export const RELATIVE_TARGET_PORT = 1;

/** Shows each volume as a SCSI disk, on any transport, and follows volumes as they come, go and grow. */
export class ScsiTarget {
  readonly nexuses = new Set<Nexus>();
  readonly close: () => void;
  private units = new Map<Export, LogicalUnit>();

  constructor(
    private readonly exports: ExportTable,
    readonly port: TargetPort,
    readonly log: Log,
  ) {
    this.refresh();
    this.close = exports.onChange(() => this.refresh());
  }

  allUnits(): LogicalUnit[] {
    return [...this.units.values()];
  }

  connect(port: InitiatorPort): Nexus {
    const nexus = new Nexus(this, port);
    nexus.setUnits(this.allUnits());
    this.nexuses.add(nexus);
    return nexus;
  }

  /** A logout or a lost connection. Persistent reservations outlast it; those of RESERVE do not. */
  disconnect(nexus: Nexus): void {
    if (!this.nexuses.delete(nexus)) return;
    nexus.abortTasks(undefined, false);
    for (const unit of this.units.values()) unit.reservations.releaseUnit(nexus.port.name);
  }

  /** A logical unit reset of each. Where the port may only read, its own tasks end and no other host notices. */
  reset(units: readonly LogicalUnit[], by: Nexus): void {
    const shared = units.filter((unit) => !by.isReadOnly(unit));
    for (const { lun } of units) by.raise(lun, Sense.resetFunctionOccurred);
    for (const unit of shared) {
      unit.reservations.unitHolder = undefined;
      unit.modes.reset();
      this.raise(unit, Sense.resetFunctionOccurred);
    }
    for (const nexus of this.nexuses) {
      const luns = (nexus === by ? units : shared).map(({ lun }) => lun);
      nexus.abortTasks(luns, nexus !== by);
    }
  }

  /** Sets a unit attention for every initiator port that `chosen` accepts. */
  raise(unit: LogicalUnit, sense: number, chosen: (portName: string) => boolean = () => true): void {
    for (const nexus of this.nexuses) {
      if (nexus.unit(unit.lun) === unit && chosen(nexus.port.name)) nexus.raise(unit.lun, sense);
    }
  }

  /** Follows a change of the volumes, or of the ports' access to them. */
  refresh(): void {
    const known = this.units;
    this.units = new Map(this.exports.list().map((volume) => [volume, known.get(volume) ?? new LogicalUnit(volume)]));
    for (const nexus of this.nexuses) nexus.setUnits(this.allUnits());
    for (const unit of this.units.values()) if (unit.noteSize()) this.raise(unit, Sense.capacityChanged);
  }
}
