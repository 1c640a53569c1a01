/** The service actions of PERSISTENT RESERVE OUT (SPC-4, 5.13.7 to 5.13.11), free of I/O. */
import { NO_KEY, type Registry, RESERVATION_TYPES } from './reservations.js';
import { CheckCondition, invalidCdbField, invalidParameter, ReservationConflict, Sense } from './sense.js';

/** Eight hosts with eight paths each fit. */
const MAX_REGISTRATIONS = 64;

/** One port's change to a copy of the registry, and what the other ports must be told of it. */
export class RegistryChange {
  readonly attentions: { readonly sense: number; readonly ports: readonly string[] }[] = [];
  /** The ports whose registrations were preempted. */
  preempted: readonly string[] = [];

  constructor(
    readonly registry: Registry,
    private readonly port: string,
  ) {}

  /** Every action but REGISTER needs a registered port that knows its key. */
  checkKey(key: string): void {
    if (this.registry.keys.get(this.port) !== key) throw new ReservationConflict();
  }

  /** `key` is `undefined` for REGISTER AND IGNORE EXISTING KEY. */
  register(key: string | undefined, newKey: string, persistent: boolean): void {
    const { registry, port } = this;
    const registered = registry.keys.has(port);
    if (key !== undefined && key !== (registry.keys.get(port) ?? NO_KEY)) throw new ReservationConflict();
    registry.generation++;
    if (newKey === NO_KEY) {
      if (!registered) return;
      const last = registry.type?.registrants !== 'all' || registry.keys.size === 1;
      if (registry.holds(port) && last) this.endReservation();
      registry.keys.delete(port);
    } else {
      const full = !registered && registry.keys.size >= MAX_REGISTRATIONS;
      if (full) throw new CheckCondition(Sense.insufficientRegistrationResources);
      registry.keys.set(port, newKey);
    }
    registry.persistent = persistent;
  }

  reserve(scopeAndType: number): void {
    const { registry, port } = this;
    const type = checkType(scopeAndType);
    if (registry.reservation === undefined) registry.reservation = { type, port };
    else if (!registry.holds(port) || registry.reservation.type !== type) throw new ReservationConflict();
  }

  release(scopeAndType: number): void {
    if (!this.registry.holds(this.port)) return;
    if (this.registry.reservation?.type !== scopeAndType) throw new CheckCondition(Sense.invalidReleaseOfReservation);
    this.endReservation();
  }

  clear(): void {
    this.tell(Sense.reservationsPreempted);
    this.registry.keys.clear();
    this.registry.reservation = undefined;
    this.registry.generation++;
  }

  preempt(victimKey: string, scopeAndType: number): void {
    const { registry, port } = this;
    const { reservation, keys } = registry;
    const heldByAll = registry.type?.registrants === 'all';
    if (victimKey === NO_KEY && !heldByAll) throw invalidParameter(8);
    const takesOver = reservation !== undefined && victimKey === (heldByAll ? NO_KEY : keys.get(reservation.port));
    const named = [...keys.keys()].filter((other) => victimKey === NO_KEY || keys.get(other) === victimKey);
    if (named.length === 0) throw new ReservationConflict();

    // A port that takes the reservation over keeps its own registration, whatever key it named.
    this.preempted = takesOver ? named.filter((other) => other !== port) : named;
    this.tell(Sense.registrationsPreempted, this.preempted);
    for (const victim of this.preempted) keys.delete(victim);
    if (takesOver) {
      registry.reservation = { type: checkType(scopeAndType), port };
      if (registry.reservation.type !== reservation.type) this.tell(Sense.reservationsReleased);
    } else if (keys.size === 0) {
      registry.reservation = undefined;
    }
    registry.generation++;
  }

  private endReservation(): void {
    if (this.registry.type?.registrants !== 'none') this.tell(Sense.reservationsReleased);
    this.registry.reservation = undefined;
  }

  private tell(sense: number, ports: Iterable<string> = this.registry.keys.keys()): void {
    this.attentions.push({ sense, ports: [...ports].filter((other) => other !== this.port) });
  }
}

/** The only scope is the whole unit, which is 0, so the byte is the type. */
function checkType(scopeAndType: number): number {
  if (RESERVATION_TYPES[scopeAndType] === undefined) throw invalidCdbField(2);
  return scopeAndType;
}
