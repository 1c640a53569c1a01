const REGION_PAGES = 256;
const CHUNK_REGIONS = 2 ** 15;

/**
 * Remembers in which MiBs pages may be cached, so that work on a long range can skip the rest. It takes one bit for
 * each MiB, in chunks that exist only where something was marked.
 */
export class Footprint {
  private readonly chunks = new Map<number, Int32Array>();
  private lastMarked = -1;

  mark(key: number): void {
    const region = Math.floor(key / REGION_PAGES);
    if (region === this.lastMarked) return;
    this.lastMarked = region;
    const [number, bit] = [Math.floor(region / CHUNK_REGIONS), region % CHUNK_REGIONS];
    let chunk = this.chunks.get(number);
    if (!chunk) this.chunks.set(number, (chunk = new Int32Array(CHUNK_REGIONS / 32)));
    chunk[bit >>> 5] |= 1 << (bit & 31);
  }

  /**
   * Calls `isCached` for each page of the marked regions in a range, and unmarks the whole regions that have no such
   * page. It stops once it has looked at `limit` pages, and returns the key at which it stopped.
   */
  sweep(firstKey: number, endKey: number, limit: number, isCached: (key: number) => boolean): number {
    let key = firstKey;
    for (let looked = 0; key < endKey && looked < limit;) {
      const region = Math.floor(key / REGION_PAGES);
      const [chunk, bit] = [this.chunks.get(Math.floor(region / CHUNK_REGIONS)), region % CHUNK_REGIONS];
      const ahead = chunk ? chunk[bit >>> 5] >>> (bit & 31) : 0;
      if (!chunk || (ahead & 1) === 0) {
        const skipped = !chunk ? CHUNK_REGIONS - bit : ahead === 0 ? 32 - (bit & 31) : 1;
        key = (region + skipped) * REGION_PAGES;
        looked++;
        continue;
      }
      const regionEnd = Math.min(endKey, (region + 1) * REGION_PAGES);
      let stays = regionEnd - key < REGION_PAGES;
      for (looked += regionEnd - key; key < regionEnd; key++) stays = isCached(key) || stays;
      if (stays) continue;
      chunk[bit >>> 5] &= ~(1 << (bit & 31));
      this.lastMarked = -1;
    }
    return Math.min(key, endKey);
  }
}
