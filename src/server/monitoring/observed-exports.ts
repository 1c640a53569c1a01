/** Shows hosts' requests to the metrics and the recorder. With no observer, nothing is wrapped. */
import type { CallOptions, DeviceInfo, Extent, SharedDevice } from '../../block/block-device.js';
import type { Completion } from '../../base/steps.js';
import type { Export, ExportTable } from '../../block/export.js';

export const OPERATIONS = ['read', 'write', 'flush', 'zero', 'trim'] as const;
/** An index into `OPERATIONS`. */
export type Operation = 0 | 1 | 2 | 3 | 4;
export const READ = 0;
export const WRITE = 1;
const FLUSH = 2;
const ZERO = 3;
const TRIM = 4;

/** Called on the hot path: it must not allocate, wait or throw. */
export interface RequestObserver {
  arrived?(operation: Operation, offsetBytes: number, lengthBytes: number, atMs: number): void;
  finished?(operation: Operation, lengthBytes: number, tookMs: number, failed: boolean): void;
}

export interface VolumeWatcher {
  watch(volume: Export): RequestObserver;
}

export function observeExports(table: ExportTable, watchers: readonly VolumeWatcher[]): ExportTable {
  if (watchers.length === 0) return table;
  const wrapped = new WeakMap<Export, Export>();
  const wrap = (volume: Export): Export => {
    let result = wrapped.get(volume);
    if (result === undefined) {
      const device = watchers.reduce((inner, each) => new ObservedDevice(inner, each.watch(volume)), volume.device);
      result = { name: volume.name, scsi: volume.scsi, state: volume.state, device };
      wrapped.set(volume, result);
    }
    return result;
  };
  return {
    list: () => table.list().map(wrap),
    find(name) {
      const volume = table.find(name);
      return volume && wrap(volume);
    },
    onChange: (listener) => table.onChange(listener),
  };
}

/** Hands back the inner device's own completion, so a hit stays inline and the order of replies is kept. */
class ObservedDevice implements SharedDevice {
  constructor(
    private readonly inner: SharedDevice,
    private readonly observer: RequestObserver,
  ) {}

  get info(): DeviceInfo {
    return this.inner.info;
  }

  read(offsetBytes: number, into: Uint8Array, options?: CallOptions): Completion {
    const startMs = this.begin(READ, offsetBytes, into.length);
    return this.end(READ, into.length, startMs, this.inner.read(offsetBytes, into, options));
  }

  write(offsetBytes: number, data: Uint8Array, options?: CallOptions): Completion {
    const startMs = this.begin(WRITE, offsetBytes, data.length);
    return this.end(WRITE, data.length, startMs, this.inner.write(offsetBytes, data, options));
  }

  writeZeroes(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    const startMs = this.begin(ZERO, offsetBytes, lengthBytes);
    return this.end(ZERO, lengthBytes, startMs, this.inner.writeZeroes(offsetBytes, lengthBytes, options));
  }

  trim(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    const startMs = this.begin(TRIM, offsetBytes, lengthBytes);
    return this.end(TRIM, lengthBytes, startMs, this.inner.trim(offsetBytes, lengthBytes, options));
  }

  flush(options?: CallOptions): Completion {
    const startMs = this.begin(FLUSH, 0, 0);
    return this.end(FLUSH, 0, startMs, this.inner.flush(options));
  }

  extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return this.inner.extents(offsetBytes, lengthBytes);
  }

  prefetch(offsetBytes: number, lengthBytes: number, options?: CallOptions): Completion {
    return this.inner.prefetch(offsetBytes, lengthBytes, options);
  }

  hold<T>(
    offsetBytes: number,
    lengthBytes: number,
    work: (held: Pick<SharedDevice, 'read' | 'write'>) => Promise<T>,
    options?: CallOptions,
  ): Promise<T> {
    // `work` can reach only the two methods that the held device has.
    const observed: typeof work = (held) => work(new ObservedDevice(held as SharedDevice, this.observer));
    return this.inner.hold(offsetBytes, lengthBytes, observed, options);
  }

  private begin(operation: Operation, offsetBytes: number, lengthBytes: number): number {
    const startMs = performance.now();
    this.observer.arrived?.(operation, offsetBytes, lengthBytes, startMs);
    return startMs;
  }

  private end(operation: Operation, lengthBytes: number, startMs: number, completion: Completion): Completion {
    if (completion === undefined) this.observer.finished?.(operation, lengthBytes, performance.now() - startMs, false);
    else if (this.observer.finished) this.endLater(operation, lengthBytes, startMs, completion);
    return completion;
  }

  /** Apart from `end`, whose inline path would otherwise allocate a context for these closures. */
  private endLater(operation: Operation, lengthBytes: number, startMs: number, completion: Promise<void>): void {
    completion.then(
      () => this.observer.finished?.(operation, lengthBytes, performance.now() - startMs, false),
      () => this.observer.finished?.(operation, lengthBytes, performance.now() - startMs, true),
    );
  }
}
