/** RESERVE, RELEASE, and PERSISTENT RESERVE IN and OUT, as they are on the wire. */
import type { LogicalUnit } from './logical-unit.js';
import { RegistryChange } from './registry-change.js';
import { NO_KEY, type Registry } from './reservations.js';
import { CheckCondition, invalidCdbField, invalidParameter, ReservationConflict, Sense } from './sense.js';
import { RELATIVE_TARGET_PORT, type TargetPort } from './target.js';
import type { Task } from './task.js';

export const ReserveIn = { readKeys: 0, readReservation: 1, reportCapabilities: 2, readFullStatus: 3 } as const;

export const ReserveOut = {
  register: 0,
  reserve: 1,
  release: 2,
  clear: 3,
  preempt: 4,
  preemptAndAbort: 5,
  registerAndIgnoreKey: 6,
} as const;

const PARAMETER_BYTES = 24;
const [SPECIFY_PORTS, PERSIST] = [0x08, 0x01];

export function reserve(task: Task, unit: LogicalUnit): Promise<void> {
  return changeUnitHolder(task, unit, (port) => {
    if (unit.reservations.conflicts(port, 'control')) throw new ReservationConflict();
    unit.reservations.unitHolder = port;
  });
}

export function release(task: Task, unit: LogicalUnit): Promise<void> {
  return changeUnitHolder(task, unit, (port) => unit.reservations.releaseUnit(port));
}

function changeUnitHolder(task: Task, unit: LogicalUnit, work: (port: string) => void): Promise<void> {
  const thirdPartyOrExtent = task.cdb[1] & 0x13;
  if (thirdPartyOrExtent) throw invalidCdbField(1);
  const port = task.nexus.port.name;
  return unit.change(task, () => {
    const { registry } = unit.reservations;
    // Beside registrations, these commands do nothing for a port that has access, and conflict for the rest.
    if (registry.keys.size === 0) work(port);
    else if (!registry.admits(port)) throw new ReservationConflict();
  });
}

export function persistentReserveIn(task: Task, unit: LogicalUnit): undefined {
  const { registry, unitHolder } = unit.reservations;
  if (unitHolder !== undefined) throw new ReservationConflict();
  const action = task.cdb[1] & 0x1f;
  const allocationBytes = task.cdb.readUInt16BE(7);
  if (action === ReserveIn.reportCapabilities) {
    // CRH, ATP_C and PTPL_C; TMV, reads allowed under write exclusive, and PTPL_A; all six types.
    return task.reply(Buffer.of(0, 8, 0x15, 0xb0 | Number(registry.persistent), 0xea, 0x01, 0, 0), allocationBytes);
  }
  const data = Buffer.concat([Buffer.alloc(8), ...describe(action, registry, task.nexus.target.port)]);
  data.writeUInt32BE(registry.generation % 2 ** 32, 0);
  data.writeUInt32BE(data.length - 8, 4);
  task.reply(data, allocationBytes);
}

function describe(action: number, registry: Registry, targetPort: TargetPort): Buffer[] {
  const { reservation, keys } = registry;
  if (action === ReserveIn.readKeys) return [...keys.values()].map((key) => Buffer.from(key, 'hex'));
  if (action === ReserveIn.readReservation) {
    if (reservation === undefined) return [];
    const data = Buffer.alloc(16);
    if (registry.type?.registrants !== 'all') data.write(keys.get(reservation.port) ?? NO_KEY, 'hex');
    data[13] = reservation.type;
    return [data];
  }
  return [...keys].flatMap(([port, key]) => {
    const transportId = targetPort.transportId(port);
    const data = Buffer.alloc(24);
    data.write(key, 'hex');
    if (reservation && registry.holds(port)) data.set([0x01, reservation.type], 12);
    data.writeUInt16BE(RELATIVE_TARGET_PORT, 18);
    data.writeUInt32BE(transportId.length, 20);
    return [data, transportId];
  });
}

export async function persistentReserveOut(task: Task, unit: LogicalUnit): Promise<void> {
  const { target, port } = task.nexus;
  const action = task.cdb[1] & 0x1f;
  const lengthBytes = task.cdb.readUInt32BE(5);
  if (lengthBytes < PARAMETER_BYTES) throw new CheckCondition(Sense.parameterListLengthError);
  const list = task.parameters(PARAMETER_BYTES);
  if (list[20] & SPECIFY_PORTS) throw invalidParameter(20);
  if (lengthBytes > PARAMETER_BYTES) throw new CheckCondition(Sense.parameterListLengthError);

  const fenced = await unit.change(task, async () => {
    if (unit.reservations.unitHolder !== undefined) throw new ReservationConflict();
    const change = new RegistryChange(unit.reservations.registry.copy(), port.name);
    apply(change, action, task.cdb[2], list);
    await unit.reservations.commit(change.registry);
    for (const { sense, ports } of change.attentions) target.raise(unit, sense, (name) => ports.includes(name));
    if (action !== ReserveOut.preemptAndAbort) return [];
    const victims = [...target.nexuses].filter((nexus) => change.preempted.includes(nexus.port.name));
    for (const nexus of victims) nexus.abortTasks([unit.lun], true, task);
    return change.preempted;
  });
  // The host goes on to read what the fenced one left, so none of that one's writes may still be under way.
  await unit.outwaitStrayWrites(fenced);
}

function apply(change: RegistryChange, action: number, scopeAndType: number, list: Buffer): void {
  const [key, actionKey] = [list.toString('hex', 0, 8), list.toString('hex', 8, 16)];
  if (action === ReserveOut.register || action === ReserveOut.registerAndIgnoreKey) {
    return change.register(action === ReserveOut.register ? key : undefined, actionKey, (list[20] & PERSIST) !== 0);
  }
  change.checkKey(key);
  if (action === ReserveOut.reserve) change.reserve(scopeAndType);
  else if (action === ReserveOut.release) change.release(scopeAndType);
  else if (action === ReserveOut.clear) change.clear();
  else change.preempt(actionKey, scopeAndType);
}
