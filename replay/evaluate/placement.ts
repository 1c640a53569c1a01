/** Puts a trace's writes on one target, so that the trace's stripes are the target's. */
import { HibachiError } from '../../src/base/errors.js';
import { stripeBytes, stripeEndAfter, type ArrayGeometry } from '../../src/block/geometry.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../src/block/page.js';
import { formatSize } from '../../src/base/units.js';
import { FioLogWriter } from '../trace/fio-log.js';
import { WRITE, type RequestBatch, type Trace } from '../trace/trace.js';
import { FIO_TARGET, type WriteLog } from './fio.js';

export type WriteListener = (device: number, offsetBytes: number, lengthBytes: number) => void;

/** Each write of a trace, widened to whole pages as the simulator takes it. `prepare` may change a batch first. */
export async function forEachWrite(
  trace: Trace,
  listener: WriteListener,
  { prepare, signal }: { prepare?: (batch: RequestBatch) => void; signal?: AbortSignal },
): Promise<void> {
  for await (const batch of trace.batches()) {
    signal?.throwIfAborted();
    prepare?.(batch);
    for (let index = 0; index < batch.count; index++) {
      if (batch.kinds[index] !== WRITE) continue;
      const first = pageAt(batch.offsetsBytes[index]);
      const end = pageAfter(batch.offsetsBytes[index] + batch.lengthsBytes[index]);
      listener(batch.devices[index], first * PAGE_BYTES, (end - first) * PAGE_BYTES);
    }
  }
}

/** The trace's devices lie end to end, each from a stripe boundary. What passes the target's end wraps around. */
export class Placement {
  /** The room that the trace would take without wrapping. */
  readonly spanBytes: number;
  readonly roomBytes: number;
  readonly unitBytes: number;
  private readonly firstBytes: number;
  private readonly deviceStarts: number[] = [];

  /** `deviceEnds` has the end of each device's last written page. */
  constructor(deviceEnds: readonly number[], targetBytes: number, geometry?: ArrayGeometry) {
    const unitBytes = (this.unitBytes = geometry ? stripeBytes(geometry) : PAGE_BYTES);
    this.firstBytes = geometry ? stripeEndAfter(geometry, 0) % unitBytes : 0;
    this.roomBytes = Math.floor((targetBytes - this.firstBytes) / unitBytes) * unitBytes;
    if (this.roomBytes <= 0) {
      const size = `the target has ${formatSize(targetBytes)}, less than one ${geometry ? 'whole stripe' : 'page'}`;
      throw new HibachiError(`${size}: use a larger one ("truncate -s 1G FILE" makes a sparse file)`);
    }
    this.spanBytes = 0;
    for (const endBytes of deviceEnds) {
      this.deviceStarts.push(this.spanBytes);
      this.spanBytes += Math.ceil((endBytes ?? 0) / unitBytes) * unitBytes;
    }
  }

  /** A write on the target, as offsets and lengths. One longer than `cutBytes` is cut at its multiples. */
  place(device: number, offsetBytes: number, lengthBytes: number, cutBytes: number): [number, number][] {
    const pieces: [number, number][] = [];
    for (let done = 0; done < lengthBytes;) {
      const at = (this.deviceStarts[device] + offsetBytes + done) % this.roomBytes;
      const left = lengthBytes - done;
      const piece = Math.min(left <= cutBytes ? left : cutBytes - (at % cutBytes), this.roomBytes - at);
      pieces.push([this.firstBytes + at, piece]);
      done += piece;
    }
    return pieces;
  }
}

/** Saves the writes that `produce` names as a log for the target, none longer than about `longestBytes`. */
export async function writeLog(
  path: string,
  placement: Placement,
  longestBytes: number,
  produce: (listener: WriteListener) => Promise<void>,
): Promise<WriteLog> {
  const { unitBytes } = placement;
  const cutBytes = unitBytes > longestBytes ? longestBytes : longestBytes - (longestBytes % unitBytes);
  const writer = new FioLogWriter(path, { fileName: FIO_TARGET });
  const log = { path, writes: 0, bytes: 0, longestBytes: 0 };
  try {
    await produce((device, offsetBytes, lengthBytes) => {
      for (const [at, bytes] of placement.place(device, offsetBytes, lengthBytes, cutBytes)) {
        writer.add(WRITE, 0, at, bytes);
        log.writes++;
        log.bytes += bytes;
        log.longestBytes = Math.max(log.longestBytes, bytes);
      }
    });
  } finally {
    writer.close();
  }
  return log;
}
