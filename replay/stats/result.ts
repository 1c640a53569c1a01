/** What `trace stats` finds. Plain data: it is also the command's JSON. */

export interface ByKind {
  readonly reads: number;
  readonly writes: number;
}

export interface DeviceStats extends ByKind {
  readonly name: string;
  /** The end of the furthest read or write. */
  readonly spanBytes: number;
}

/** Requests larger than the bin before, and no larger than `upToBytes`. */
export interface SizeBin extends ByKind {
  readonly upToBytes: number;
}

/** Accesses with `fromPages` to `toPages` other pages used since the page's last access. Bins double in width. */
export interface DistanceBin {
  readonly fromPages: number;
  readonly toPages: number;
  readonly accesses: number;
}

/** The share of pages used at least so many times, and the share of accesses that go to them. From 0 to 1. */
export interface FrequencyPoint {
  readonly atLeast: number;
  readonly pageShare: number;
  readonly accessShare: number;
}

/** The exact miss ratios, from 0 to 1, of one LRU cache for reads and writes alike. Null with no such accesses. */
export interface MissRatioPoint {
  readonly cacheBytes: number;
  readonly all: number;
  readonly reads: number | null;
  readonly writes: number | null;
}

export interface TraceStats extends ByKind {
  readonly trace: string;
  readonly format: string;
  /** Reads plus writes. */
  readonly requests: number;
  readonly trims: number;
  readonly flushes: number;
  readonly readBytes: number;
  readonly writeBytes: number;
  readonly trimBytes: number;
  readonly pageReads: number;
  readonly pageWrites: number;
  /** Counted for each device apart. */
  readonly uniquePages: number;
  readonly uniquePagesRead: number;
  readonly uniquePagesWritten: number;
  /** Null if the trace has no usable times. */
  readonly durationSeconds: number | null;
  readonly devices: readonly DeviceStats[];
  readonly sizes: readonly SizeBin[];
  /** Requests that start and end on a page, or on a 512-byte sector. */
  readonly pageAligned: ByKind;
  readonly sectorAligned: ByKind;
  /** Requests that start where the device's previous one of their kind ended. */
  readonly sequential: ByKind;
  /** All four have the same bins. */
  readonly distances: {
    readonly readAfterRead: readonly DistanceBin[];
    readonly writeAfterWrite: readonly DistanceBin[];
    readonly readAfterWrite: readonly DistanceBin[];
    readonly writeAfterRead: readonly DistanceBin[];
  };
  readonly frequency: {
    readonly all: readonly FrequencyPoint[];
    readonly reads: readonly FrequencyPoint[];
    readonly writes: readonly FrequencyPoint[];
  };
  readonly missRatios: readonly MissRatioPoint[];
  readonly skippedLines: number;
  readonly notes: readonly string[];
  readonly version: string;
}
