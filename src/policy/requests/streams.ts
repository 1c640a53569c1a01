/** Finds sequential runs among one volume's reads, or its writes. */
import { mix32 } from '../../base/random.js';

const TRACKED_RUNS = 32;
const RECENT_REQUESTS = 256;
/** Requests that were in flight together may arrive out of order by this much. */
const MAX_DISORDER_BYTES = 2 * 2 ** 20;
const MAX_DISORDER_REQUESTS = 32;
const MAX_TRAIL_SCORE = 3;

function slotOf(offsetBytes: number): number {
  return mix32((offsetBytes / 512) | 0) & (RECENT_REQUESTS - 1);
}

export class Streams {
  /** Of the run that the last request belongs to, with that request. */
  runBytes = 0;
  runRequests = 0;
  /** Its place among the runs that are followed, or -1 for a lone request. */
  run = -1;
  /** Lone requests, by where they end. They are kept apart, so that random ones cannot push a run out. */
  private readonly loneEnd = new Float64Array(RECENT_REQUESTS).fill(-1);
  private readonly loneBytes = new Float64Array(RECENT_REQUESTS);
  private readonly nextByte = new Float64Array(TRACKED_RUNS);
  private readonly bytes = new Float64Array(TRACKED_RUNS);
  private readonly requests = new Float64Array(TRACKED_RUNS);
  /** What the run has jumped over, and may still come back for. */
  private readonly skippedBytes = new Float64Array(TRACKED_RUNS);
  private readonly lastUse = new Float64Array(TRACKED_RUNS);
  /** Above 0 while the run follows the trail of an earlier one. A gap in the trail does not end that. */
  private readonly trailScore = new Int8Array(TRACKED_RUNS);
  private runs = 0;
  private uses = 0;

  /** Notes a request, and returns how long its run is with it. */
  extend(offsetBytes: number, lengthBytes: number): number {
    const endByte = offsetBytes + lengthBytes;
    let run = this.runAt(offsetBytes, lengthBytes);
    if (run < 0 && this.loneEnd[slotOf(offsetBytes)] === offsetBytes) run = this.open(offsetBytes);
    this.run = run;
    if (run < 0) {
      this.loneEnd[slotOf(endByte)] = endByte;
      this.runBytes = this.loneBytes[slotOf(endByte)] = lengthBytes;
      this.runRequests = 1;
      return lengthBytes;
    }
    const gap = offsetBytes - this.nextByte[run];
    this.skippedBytes[run] += gap < 0 ? -lengthBytes : gap;
    if (gap >= 0) this.nextByte[run] = endByte;
    this.lastUse[run] = ++this.uses;
    this.runBytes = this.bytes[run] += lengthBytes;
    this.runRequests = ++this.requests[run];
    return this.runBytes;
  }

  get isRepeat(): boolean {
    return this.run >= 0 && this.trailScore[this.run] > 0;
  }

  /** The last request's run has come to a place where an earlier one was, or was not. */
  noteTrail(wasHere: boolean): void {
    const score = this.trailScore[this.run] + (wasHere ? 1 : -1);
    this.trailScore[this.run] = Math.max(0, Math.min(MAX_TRAIL_SCORE, score));
  }

  private runAt(offsetBytes: number, lengthBytes: number): number {
    let near = -1;
    for (let run = 0; run < this.runs; run++) {
      const gap = offsetBytes - this.nextByte[run];
      if (gap === 0) return run;
      if (gap > MAX_DISORDER_BYTES || gap < -MAX_DISORDER_BYTES) continue;
      const skipped = this.skippedBytes[run];
      const fillsGap = -gap >= lengthBytes && skipped >= lengthBytes;
      const jumps = gap > 0 && gap <= MAX_DISORDER_REQUESTS * lengthBytes && skipped + gap <= this.bytes[run] / 2;
      if (fillsGap || jumps) near = run;
    }
    return near;
  }

  /** Makes a run of the lone request that ends here, in place of the run that has rested longest. */
  private open(offsetBytes: number): number {
    let run = this.runs;
    if (run < TRACKED_RUNS) {
      this.runs++;
    } else {
      run = 0;
      for (let other = 1; other < TRACKED_RUNS; other++) if (this.lastUse[other] < this.lastUse[run]) run = other;
    }
    this.loneEnd[slotOf(offsetBytes)] = -1;
    this.nextByte[run] = offsetBytes;
    this.bytes[run] = this.loneBytes[slotOf(offsetBytes)];
    this.requests[run] = 1;
    this.skippedBytes[run] = this.trailScore[run] = 0;
    return run;
  }
}
