const TRACKED_STREAMS = 32;

/** Follows the most recent sequential streams. */
export class Streams {
  private readonly nextByte = new Float64Array(TRACKED_STREAMS).fill(-1);
  private readonly lengthBytes = new Float64Array(TRACKED_STREAMS);
  private readonly lastUse = new Float64Array(TRACKED_STREAMS);
  private uses = 0;

  /** Notes a request, and returns how long its stream is with it. */
  extend(offsetBytes: number, lengthBytes: number): number {
    let stream = this.nextByte.indexOf(offsetBytes);
    if (stream < 0) {
      stream = 0;
      for (let other = 1; other < TRACKED_STREAMS; other++) {
        if (this.lastUse[other] < this.lastUse[stream]) stream = other;
      }
      this.lengthBytes[stream] = 0;
    }
    this.nextByte[stream] = offsetBytes + lengthBytes;
    this.lastUse[stream] = ++this.uses;
    return (this.lengthBytes[stream] += lengthBytes);
  }
}
