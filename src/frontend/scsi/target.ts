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

  connect(port: InitiatorPort): Nexus {
    const nexus = new Nexus(this, port);
    nexus.setUnits(this.units.values());
    this.nexuses.add(nexus);
    return nexus;
  }

  /** A logout or a lost connection. Persistent reservations outlast it; those of RESERVE do not. */
  disconnect(nexus: Nexus): void {
    if (!this.nexuses.delete(nexus)) return;
    nexus.abortTasks(undefined, false);
    for (const unit of this.units.values()) unit.reservations.releaseUnit(nexus.port.name);
  }

  /** A logical unit reset of each. */
  reset(units: readonly LogicalUnit[], by: Nexus): void {
    for (const unit of units) {
      unit.reservations.unitHolder = undefined;
      unit.modes.reset();
      this.raise(unit, Sense.resetFunctionOccurred);
    }
    const luns = units.map(({ lun }) => lun);
    for (const nexus of this.nexuses) nexus.abortTasks(luns, nexus !== by);
  }

  /** Sets a unit attention for every initiator port that `chosen` accepts. */
  raise(unit: LogicalUnit, sense: number, chosen: (portName: string) => boolean = () => true): void {
    for (const nexus of this.nexuses) {
      if (nexus.unit(unit.lun) === unit && chosen(nexus.port.name)) nexus.raise(unit.lun, sense);
    }
  }

  private refresh(): void {
    const known = this.units;
    this.units = new Map(this.exports.list().map((volume) => [volume, known.get(volume) ?? new LogicalUnit(volume)]));
    for (const nexus of this.nexuses) nexus.setUnits(this.units.values());
    for (const unit of this.units.values()) if (unit.noteSize()) this.raise(unit, Sense.capacityChanged);
  }
}
