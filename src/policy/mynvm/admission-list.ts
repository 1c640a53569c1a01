/**
 * The paper's simulated cache (section 4.3): an LRU list of keys with no data. To cost 2 bytes a key it keeps
 * fingerprints, in many short lists that a hash chooses among. One new page in 4,000 is taken for a known one.
 */
import { mix32 } from '../../base/random.js';
import { highHalf } from '../structures/page-table.js';

const WAYS = 16;

export class AdmissionList {
  /** Each set is most recent first. */
  private readonly fingerprints: Uint16Array;
  private readonly sets: number;
  private readonly ways: number;

  constructor(keys: number) {
    this.sets = Math.max(1, Math.round(keys / WAYS));
    this.ways = this.sets === 1 ? Math.max(1, Math.round(keys)) : WAYS;
    this.fingerprints = new Uint16Array(this.sets * this.ways);
  }

  /** Makes the key the most recent. True if it was in the list. */
  touch(key: number): boolean {
    const { fingerprints, ways } = this;
    const high = highHalf(key);
    const hash = mix32((key | 0) ^ Math.imul(high, 0x9e3779b1)) >>> 0;
    const fingerprint = mix32(hash + high + 1) >>> 16 || 1;
    const first = Math.floor((hash / 2 ** 32) * this.sets) * ways;
    let carried = fingerprint;
    for (let cell = first; cell < first + ways; cell++) {
      const displaced = fingerprints[cell];
      fingerprints[cell] = carried;
      if (displaced === fingerprint) return true;
      carried = displaced;
    }
    return false;
  }
}
