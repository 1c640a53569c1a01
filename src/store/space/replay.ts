/** Builds the index from the journal's records, in their order. */
import { Footprint } from '../../block/footprint.js';
import { pageKey } from '../../block/page.js';
import type { ZeroKind } from '../contract/store.js';
import { slotAt } from '../format/layout.js';
import type { Media } from '../format/media.js';
import { malformedRecords } from '../format/records.js';
import { Milestones } from '../journal/checkpoint.js';
import { type PageEntry, type RecordReader, Type } from '../journal/records.js';
import { NO_SLOT, SlotState, SlotTable } from './slot-table.js';
import { ZeroRanges } from './zero-ranges.js';

/** What a volume has beside its slots. */
export class VolumeContents {
  readonly zeroes = new ZeroRanges();
  /** Where it may have pages in the index. */
  readonly footprint = new Footprint();
}

export class Replay {
  /** Dirty pages are `Filling`, and clean ones `Listed`. A volume's index is its place in the catalog. */
  readonly slots: SlotTable;
  readonly contents: readonly VolumeContents[];
  readonly milestones: Milestones;
  /** Records of other ids are those of volumes that are gone. */
  private readonly indexOf: Map<number, number>;

  constructor({ layout, catalog, anchors }: Media) {
    const { sizeBytes, tail, tailSlot } = anchors.current;
    this.slots = new SlotTable(slotAt(layout, sizeBytes));
    this.contents = catalog.volumes.map(() => new VolumeContents());
    this.milestones = new Milestones(tail, tailSlot);
    this.indexOf = new Map(catalog.volumes.map((volume, index) => [volume.id, index]));
  }

  apply(records: RecordReader, position: number): void {
    const type = records.typeOf(position);
    if (type === Type.Put || type === Type.Clean || type === Type.RestatedPages) {
      records.eachPage(position, this.place);
    } else if (type === Type.Step) {
      this.milestones.add(position + records.lengthOf(position), records.nextSlotOf(position));
    } else if (type !== Type.Padding) {
      this.applyRange(type, records, position);
    }
  }

  readonly place = ({ slot, volumeId, page, valid, lost, dirty, crc }: PageEntry): void => {
    const { slots } = this;
    const index = this.indexOf.get(volumeId);
    if (index === undefined) return;
    if (slot >= slots.count) throw malformedRecords(`one names slot ${slot} of ${slots.count}`);
    const key = pageKey(index, page);
    const isUsed = slots.stateOf(slot) !== SlotState.Free;
    if (!isUsed || slots.keyOf(slot) !== key) {
      if (isUsed) this.free(slot);
      this.free(slots.find(key));
      slots.setKey(slot, key);
      slots.index(slot);
      this.contents[index].footprint.mark(key);
    }
    slots.restore(slot, dirty ? SlotState.Filling : SlotState.Listed);
    slots.valid[slot] = valid;
    slots.setLost(slot, lost);
    slots.crc[slot] = crc;
  };

  free(slot: number): void {
    if (slot === NO_SLOT) return;
    this.slots.unindex(slot);
    this.slots.restore(slot, SlotState.Free);
  }

  private applyRange(type: Type, records: RecordReader, position: number): void {
    const { volumeId, firstPage, endPage, kind } = records.rangeOf(position);
    const index = this.indexOf.get(volumeId);
    if (index === undefined) return;
    const { zeroes, footprint } = this.contents[index];
    const range = { firstKey: pageKey(index, firstPage), endKey: pageKey(index, endPage), kind: kind as ZeroKind };
    const drop = (key: number): boolean => (this.free(this.slots.find(key)), false);
    switch (type) {
      case Type.Gone:
        for (let key = range.firstKey; key < range.endKey; key++) drop(key);
        return;
      case Type.Zeroes:
        footprint.sweep(range.firstKey, range.endKey, Infinity, drop);
        return zeroes.add(range);
      case Type.RestatedZeroes:
        return zeroes.add(range);
      case Type.ZeroesWritten:
        return zeroes.remove(range.firstKey, range.endKey, range.kind);
      default:
        throw malformedRecords(`one in the journal has the type ${type}`);
    }
  }
}
