/** Who has reserved a unit, and whom that keeps out (SPC-4, 5.13; SPC-2 for RESERVE and RELEASE). */
import { z } from 'zod';
import type { ExportState } from '../../block/export.js';
import { CheckCondition, Sense } from './sense.js';
import { loadRecord, saveRecord } from './stored.js';

/** How a command stands to reservations that others hold. */
export type Access =
  /** Always allowed, or decides for itself. */
  | 'any'
  /** Only RESERVE keeps it out. */
  | 'status'
  /** Allowed under the write exclusive types. */
  | 'read'
  /** Kept out like a write, though it changes no block. */
  | 'control'
  | 'write';

export interface ReservationType {
  /** Those without access cannot read either. */
  readonly exclusive: boolean;
  /** Who has access besides the holder; with `all`, every registrant is a holder. */
  readonly registrants: 'none' | 'only' | 'all';
}

export const RESERVATION_TYPES: Readonly<Record<number, ReservationType | undefined>> = {
  1: { exclusive: false, registrants: 'none' },
  3: { exclusive: true, registrants: 'none' },
  5: { exclusive: false, registrants: 'only' },
  6: { exclusive: true, registrants: 'only' },
  7: { exclusive: false, registrants: 'all' },
  8: { exclusive: true, registrants: 'all' },
};

/** Keys are 16 hexadecimal digits. */
export const NO_KEY = '0'.repeat(16);

export interface Reservation {
  readonly type: number;
  /** The port that made it. It counts for nothing where all registrants hold it. */
  readonly port: string;
}

/** A unit's persistent reservation state. A command changes a copy, which counts once it is stored. */
export class Registry {
  generation = 0;
  /** APTPL: the state outlasts a restart. */
  persistent = false;
  /** By initiator port. */
  keys = new Map<string, string>();
  reservation: Reservation | undefined = undefined;

  get type(): ReservationType | undefined {
    return this.reservation && RESERVATION_TYPES[this.reservation.type];
  }

  holds(port: string): boolean {
    return this.type?.registrants === 'all' ? this.keys.has(port) : this.reservation?.port === port;
  }

  /** True if there is a reservation, and it gives this port full access. */
  admits(port: string): boolean {
    return this.holds(port) || (this.type?.registrants === 'only' && this.keys.has(port));
  }

  copy(): Registry {
    return Object.assign(new Registry(), this, { keys: new Map(this.keys) });
  }
}

const STORED = z.object({
  /** Each port with its key. */
  keys: z.array(z.tuple([z.string(), z.hex().length(NO_KEY.length)])),
  reservation: z.object({ type: z.int().refine((type) => type in RESERVATION_TYPES), port: z.string() }).optional(),
});

const RECORD = 'scsi-reservations';

/** A volume keeps little state. Only dozens of ports with names near the longest come to this much. */
const MAX_STORED_KEYS_BYTES = 15 * 1024;

export class Reservations {
  /** The port that has the whole unit by RESERVE. */
  unitHolder: string | undefined = undefined;
  registry = new Registry();

  constructor(private readonly state: ExportState) {
    const stored = loadRecord(state, RECORD, STORED);
    if (stored === undefined) return;
    this.registry.persistent = true;
    this.registry.keys = new Map(stored.keys);
    this.registry.reservation = stored.reservation;
  }

  conflicts(port: string, access: Access): boolean {
    if (this.unitHolder !== undefined) return access !== 'any' && port !== this.unitHolder;
    const { type } = this.registry;
    if (type === undefined || access === 'any' || access === 'status' || this.registry.admits(port)) return false;
    return access !== 'read' || type.exclusive;
  }

  releaseUnit(port: string): void {
    if (this.unitHolder === port) this.unitHolder = undefined;
  }

  /** If storing fails, nothing has changed. */
  async commit(next: Registry): Promise<void> {
    if (next.persistent || this.registry.persistent) {
      const stored: z.infer<typeof STORED> = { keys: [...next.keys], reservation: next.reservation };
      const tooLarge = next.persistent && Buffer.byteLength(JSON.stringify(stored.keys)) > MAX_STORED_KEYS_BYTES;
      if (tooLarge) throw new CheckCondition(Sense.insufficientRegistrationResources);
      await saveRecord(this.state, RECORD, next.persistent ? stored : undefined);
    }
    this.registry = next;
  }
}
