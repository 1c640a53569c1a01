/** A block trace as a stream of batches. No request is an object, and a pass needs the same memory at any length. */

export const READ = 0;
export const WRITE = 1;
export const TRIM = 2;
export const FLUSH = 3;
export type RequestKind = typeof READ | typeof WRITE | typeof TRIM | typeof FLUSH;

export const KIND_NAMES = ['read', 'write', 'trim', 'flush'] as const;

export const BATCH_REQUESTS = 8192;

/** Requests 0 to `count` - 1, an array for each field. The next batch overwrites them. */
export class RequestBatch {
  count = 0;
  readonly kinds = new Uint8Array(BATCH_REQUESTS);
  /** An index into `Trace.devices`, fit for `pageKey`. */
  readonly devices = new Uint16Array(BATCH_REQUESTS);
  /** Any byte: real traces are not aligned. */
  readonly offsetsBytes = new Float64Array(BATCH_REQUESTS);
  /** 0 for a flush, else above 0. */
  readonly lengthsBytes = new Float64Array(BATCH_REQUESTS);
  /** Since the start of the trace. Never negative, but some traces are slightly out of order. */
  readonly timesUs = new Float64Array(BATCH_REQUESTS);

  /** True when a line, which may hold a request between two flushes, might not fit. */
  get full(): boolean {
    return this.count > BATCH_REQUESTS - 3;
  }

  push(kind: RequestKind, device: number, offsetBytes: number, lengthBytes: number, timeUs: number): void {
    const index = this.count++;
    this.kinds[index] = kind;
    this.devices[index] = device;
    this.offsetsBytes[index] = offsetBytes;
    this.lengthsBytes[index] = lengthBytes;
    this.timesUs[index] = timeUs;
  }
}

/** What a pass has found so far. It is complete when the pass ends. */
export interface TraceFindings {
  /** Names, in order of first use. */
  readonly devices: readonly string[];
  /** Bad lines that `skipBadLines` passed over. */
  readonly skippedLines: number;
  /** What the user should hear of, such as an assumption. Each is a sentence without the trace's name. */
  readonly notes: readonly string[];
  /** Why the times cannot be trusted, if so. */
  readonly timeProblem: string | undefined;
  /** From 0 to 1; it stays 0 on a pipe. */
  readonly progress: number;
}

export interface Trace {
  readonly name: string;
  readonly format: string;
  /** Of the latest pass. */
  readonly findings: TraceFindings;
  /** One pass from the start. A pipe allows only one: see `withRereadableTrace`. */
  batches(): AsyncIterable<RequestBatch>;
}

/** How to read a trace. Plain data, so that it can go to a worker. */
export interface TraceOptions {
  /** In messages and results, in place of the path. */
  readonly name?: string;
  /** Which file of a tar archive, if it holds several traces. */
  readonly member?: string;
  /** Detected by default. */
  readonly format?: string;
  /** For a delimited file: each column's role in order, or pairs such as `offset=5` and `op=IOType`. */
  readonly columns?: readonly string[];
  /** Bytes in one unit of an offset, and of a size. */
  readonly unitBytes?: readonly [offset: number, size: number];
  readonly timeUnitUs?: number;
  /** Words of the operation column, in lower case, that are not the usual ones. */
  readonly operations?: readonly (readonly [word: string, kind: RequestKind])[];
  /** Which of the block layer's events are requests: dispatches, arrivals or completions. */
  readonly event?: 'D' | 'Q' | 'C';
  /** Keeps this device alone. */
  readonly device?: string;
  /** Keeps requests from this time up to, but not at, that one. */
  readonly fromUs?: number;
  readonly untilUs?: number;
  /** Of the reads and writes that are left, passes over `skip` and keeps `limit`. */
  readonly skip?: number;
  readonly limit?: number;
  readonly skipBadLines?: boolean;
}
