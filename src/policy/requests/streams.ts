/** Finds sequential runs among one volume's reads, or its writes. */
import { mix32 } from '../../base/random.js';

const TRACKED_RUNS = 32;
const RECENT_REQUESTS = 256;
/** Requests that were in flight together may arrive out of order by this much. */
const MAX_DISORDER_BYTES = 2 * 2 ** 20;
const MAX_DISORDER_REQUESTS = 32;
/** Past this many other requests, one that lands near a run has done so by chance. */
const MAX_REST_REQUESTS = 64;
const MAX_TRAIL_SCORE = 3;
/** Lengths of runs fall in bands that double. The first holds those below this, and the last has no end. */
const FIRST_BAND_BYTES = 2 ** 18;
const BANDS = 12;
/** A band's counts are halved when it has seen this many runs. */
const REMEMBERED_RUNS = 32;

function bandOf(bytes: number): number {
  return Math.min(BANDS - 1, 32 - Math.clz32(bytes / FIRST_BAND_BYTES));
}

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
  /** By band: the runs that have lately grown out of it, and those that ended in it. */
  private readonly outgrown = new Float64Array(BANDS);
  private readonly ended = new Float64Array(BANDS);
  private runs = 0;
  private heardRequests = 0;

  /** Notes a request, and returns how long its run is with it. */
  extend(offsetBytes: number, lengthBytes: number): number {
    const endByte = offsetBytes + lengthBytes;
    this.heardRequests++;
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
    this.lastUse[run] = this.heardRequests;
    let band = bandOf(this.bytes[run]);
    this.runBytes = this.bytes[run] += lengthBytes;
    for (; band < bandOf(this.runBytes); band++) this.count(this.outgrown, band);
    this.runRequests = ++this.requests[run];
    return this.runBytes;
  }

  /**
   * The chance that the last request's run grows to this length, going by earlier runs. With none, it is 1. Where the
   * run `isAlone` at work, the others that are still followed are taken to have ended.
   */
  chanceToReach(bytes: number, isAlone: boolean): number {
    let chance = 1;
    for (let band = bandOf(this.runBytes); band < bandOf(bytes); band++) {
      let ended = this.ended[band];
      for (let run = 0; isAlone && run < this.runs; run++) {
        if (run !== this.run && bandOf(this.bytes[run]) === band) ended++;
      }
      chance *= (this.outgrown[band] + 1) / (this.outgrown[band] + 1 + ended);
    }
    return chance;
  }

  get isRepeat(): boolean {
    return this.run >= 0 && this.trailScore[this.run] > 0;
  }

  /** The last request's run has come to a place where an earlier one was, or was not. */
  noteTrail(wasHere: boolean): void {
    const score = this.trailScore[this.run] + (wasHere ? 1 : -1);
    this.trailScore[this.run] = Math.max(0, Math.min(MAX_TRAIL_SCORE, score));
  }

  private count(counts: Float64Array, band: number): void {
    counts[band]++;
    if (this.outgrown[band] + this.ended[band] < REMEMBERED_RUNS) return;
    this.outgrown[band] /= 2;
    this.ended[band] /= 2;
  }

  private runAt(offsetBytes: number, lengthBytes: number): number {
    let near = -1;
    for (let run = 0; run < this.runs; run++) {
      const gap = offsetBytes - this.nextByte[run];
      if (gap === 0) return run;
      if (gap > MAX_DISORDER_BYTES || gap < -MAX_DISORDER_BYTES) continue;
      if (this.heardRequests - this.lastUse[run] > MAX_REST_REQUESTS) continue;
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
      this.count(this.ended, bandOf(this.bytes[run]));
    }
    this.loneEnd[slotOf(offsetBytes)] = -1;
    this.nextByte[run] = offsetBytes;
    this.bytes[run] = this.loneBytes[slotOf(offsetBytes)];
    this.requests[run] = 1;
    this.skippedBytes[run] = this.trailScore[run] = 0;
    return run;
  }
}
