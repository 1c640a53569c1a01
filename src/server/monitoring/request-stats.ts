import type { Export } from '../../block/export.js';
import { OPERATIONS, type Operation, type RequestObserver, type VolumeWatcher } from './observed-exports.js';

/** From a hit in DRAM to the 30 s at which hosts give up. */
export const LATENCY_BOUNDS_SECONDS = [
  5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10,
  30,
] as const;

const BOUNDS_MS = Float64Array.from(LATENCY_BOUNDS_SECONDS, (seconds) => seconds * 1000);

export class OperationStats {
  /** Not cumulative. The last one has no upper bound. */
  readonly buckets = new Float64Array(BOUNDS_MS.length + 1);
  totalMs = 0;
  bytes = 0;
  errors = 0;
}

class VolumeStats implements RequestObserver {
  readonly operations = OPERATIONS.map(() => new OperationStats());

  finished(operation: Operation, lengthBytes: number, tookMs: number, failed: boolean): void {
    const stats = this.operations[operation];
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && tookMs > BOUNDS_MS[bucket]) bucket++;
    stats.buckets[bucket]++;
    stats.totalMs += tookMs;
    if (failed) stats.errors++;
    else stats.bytes += lengthBytes;
  }
}

/** Latency histograms in plain arrays: prom-client's own hash their labels at every observation. */
export class RequestStats implements VolumeWatcher {
  private readonly volumes = new Map<string, VolumeStats>();

  watch(volume: Export): RequestObserver {
    return this.of(volume.name);
  }

  /** One for each of `OPERATIONS`. */
  operationsOf(volume: string): readonly OperationStats[] {
    return this.of(volume).operations;
  }

  /** Forgets volumes that were detached. */
  keepOnly(volumes: readonly string[]): void {
    for (const name of this.volumes.keys()) if (!volumes.includes(name)) this.volumes.delete(name);
  }

  private of(volume: string): VolumeStats {
    if (!this.volumes.has(volume)) this.volumes.set(volume, new VolumeStats());
    return this.volumes.get(volume)!;
  }
}
