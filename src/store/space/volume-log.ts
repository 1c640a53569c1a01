/** One volume's records in the journal, and which of them the array has to wait for: the rule "revoked before changed". */
import type { Completion } from '../../base/steps.js';
import { pageOf } from '../../block/page.js';
import type { ZeroRange } from '../contract/store.js';
import type { Journal } from '../journal/journal.js';
import { blankEntry, type Type } from '../journal/records.js';
import { isDirty, type SlotTable } from './slot-table.js';

const REGION_PAGES = 256;
/** A longer range waits for every revocation, which is quicker than looking. */
const MAX_REGIONS_LOOKED_AT = 64;

export class VolumeLog {
  private readonly entry = blankEntry();
  /** By region, the position of the last record that ended a listed page there, while it is not safe. */
  private readonly revocations = new Map<number, number>();
  private lastRevocation = 0;
  private lastWholesale = 0;

  /** `volumeId` lags behind the catalog's while the pages of an earlier id are being given up. */
  constructor(
    public volumeId: number,
    private readonly journal: Journal,
    private readonly slots: SlotTable,
  ) {}

  /** Says what a slot holds now. */
  page(type: Type, slot: number): void {
    const { entry, slots } = this;
    const doubted = slots.doubted[slot];
    entry.slot = slot;
    entry.volumeId = this.volumeId;
    entry.page = pageOf(slots.keyOf(slot));
    entry.valid = slots.valid[slot] | doubted;
    entry.lost = slots.lost[slot] & ~doubted;
    entry.dirty = isDirty(slots.stateOf(slot));
    entry.crc = slots.crc[slot];
    this.journal.records.page(type, entry);
  }

  gone(key: number): void {
    this.journal.records.gone(this.volumeId, pageOf(key));
  }

  zeroes(type: Type, { firstKey, endKey, kind }: ZeroRange): void {
    const firstPage = pageOf(firstKey);
    this.journal.records.range(type, {
      volumeId: this.volumeId,
      firstPage,
      endPage: firstPage + endKey - firstKey,
      kind,
    });
  }

  /** The last record has ended a listed page. */
  noteRevoked(key: number): void {
    this.revocations.set(Math.floor(key / REGION_PAGES), (this.lastRevocation = this.journal.head));
  }

  /** No part of the array may change before the last record is safe. */
  noteWholesale(): void {
    this.lastRevocation = this.lastWholesale = this.journal.head;
  }

  /** Completes once no recovery can find anything that would hide a change of the array in this range. */
  awaitRevocations(firstKey: number, endKey: number): Completion {
    const { safe } = this.journal;
    if (this.lastRevocation <= safe) return;
    const [first, end] = [Math.floor(firstKey / REGION_PAGES), Math.ceil(endKey / REGION_PAGES)];
    let waits = this.lastWholesale > safe || end - first > MAX_REGIONS_LOOKED_AT;
    for (let region = first; region < end && !waits; region++) waits = (this.revocations.get(region) ?? 0) > safe;
    return waits ? this.journal.secure() : undefined;
  }

  forgetSafe(): void {
    const { revocations } = this;
    const { safe } = this.journal;
    if (this.lastRevocation <= safe) return revocations.clear();
    for (const [region, position] of revocations) if (position <= safe) revocations.delete(region);
  }
}
