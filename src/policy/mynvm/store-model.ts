import type { SegmentStore, StorePlan } from '../contract/policy.js';
import { NO_ADDRESS, SignatureIndex } from './signature-index.js';

/** The segment store with no bytes, for the simulator. A trace has no data, so nothing is compressed. */
export class StoreModel implements SegmentStore {
  private readonly index: SignatureIndex;
  private nextAddress = 0;

  constructor({ segments, segmentPages }: StorePlan) {
    this.index = new SignatureIndex(segments, segmentPages, segments * segmentPages);
  }

  get pages(): number {
    return this.index.pages;
  }

  has(key: number): boolean {
    return this.index.find(key) !== NO_ADDRESS;
  }

  admit(key: number): boolean {
    if (this.nextAddress % this.index.segmentUnits === 0) this.index.openSegment();
    this.index.add(key, this.nextAddress++);
    return true;
  }

  forget(key: number): boolean {
    return this.index.remove(key);
  }
}
