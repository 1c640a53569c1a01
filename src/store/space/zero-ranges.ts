import type { ZeroKind, ZeroRange } from '../contract/store.js';

/** One volume's ranges of zeroes. They ascend and never overlap, and neighbours of one kind are joined. */
export class ZeroRanges {
  readonly list: ZeroRange[] = [];
  pages = 0;

  has(key: number): boolean {
    return this.list.length > 0 && (this.firstEndingAfter(key)?.firstKey ?? Infinity) <= key;
  }

  /** The range that has this key, or else the next one. */
  firstEndingAfter(key: number): ZeroRange | undefined {
    return this.list[this.indexOf(key)];
  }

  /** It adds two ranges at most. */
  add(range: ZeroRange): void {
    this.remove(range.firstKey, range.endKey, undefined);
    let { firstKey, endKey } = range;
    let at = this.indexOf(firstKey);
    const [before, after] = [this.list[at - 1], this.list[at]];
    if (after?.firstKey === endKey && after.kind === range.kind) endKey = this.list.splice(at, 1)[0].endKey;
    if (before?.endKey === firstKey && before.kind === range.kind) firstKey = this.list.splice(--at, 1)[0].firstKey;
    this.list.splice(at, 0, { firstKey, endKey, kind: range.kind });
    this.pages += range.endKey - range.firstKey;
  }

  /** Takes out the zeroes of one kind, or of any. It adds one range at most. */
  remove(firstKey: number, endKey: number, kind: ZeroKind | undefined): void {
    const { list } = this;
    for (let at = this.indexOf(firstKey); at < list.length && list[at].firstKey < endKey;) {
      const range = list[at];
      const parts = [
        { ...range, endKey: firstKey },
        { ...range, firstKey: endKey },
      ];
      const left = kind === undefined || kind === range.kind ? parts.filter((part) => pagesOf(part) > 0) : [range];
      this.pages += left.reduce((sum, part) => sum + pagesOf(part), -pagesOf(range));
      list.splice(at, 1, ...left);
      at += left.length;
    }
  }

  private indexOf(key: number): number {
    let [low, high] = [0, this.list.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.list[middle].endKey <= key) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

function pagesOf({ firstKey, endKey }: ZeroRange): number {
  return endKey - firstKey;
}
