import type { Completion } from '../../base/steps.js';

export interface DriverInfo {
  readonly driver: 'mapped' | 'direct';
  /** How a commit persists, for `status`: `msync`, `MAP_SYNC and libpmem`, `O_DIRECT and io_uring`. */
  readonly persistence: string;
  /** False on tmpfs and RAM disks. */
  readonly durable: boolean;
  readonly sizeBytes: number;
}

/**
 * The only way to NVRAM. Each call completes inline or later, and fails by rejecting with a `BlockError`.
 *
 * Offsets and lengths are multiples of 8, and buffers need no alignment. Writes that are in flight together never
 * overlap, but may share a sector. A completed write survives the death of the process. Until it is committed, a
 * power cut keeps or drops each aligned 8 bytes of it, and harms nothing beside it.
 */
export interface NvramDriver {
  readonly info: DriverInfo;
  read(offsetBytes: number, into: Uint8Array): Completion;
  /** The driver is done with `data` when the call returns, even if the write completes later. */
  write(offsetBytes: number, data: Uint8Array): Completion;
  /** Makes durable every write that completed before this call. The first commit covers an earlier process's too. */
  commit(): Completion;
  /** The device's size now, which may be more than `info` says. A driver without these two cannot grow. */
  measure?(): number;
  /** Raises `info.sizeBytes` to at least this, and a file's size with it. The next commit makes that durable. */
  grow?(sizeBytes: number): Promise<void>;
  close(): Promise<void>;
}
