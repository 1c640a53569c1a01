/** Makes the logs that an evaluation plays: the trace's own writes, and the write-back of each simulated cache. */
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { geometryFrom } from '../model/array-model.js';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { formatSize } from '../../src/base/units.js';
import { countAsPaper } from '../simulate/paper.js';
import type { RunPlan } from '../simulate/plan.js';
import type { TraceSummary } from '../simulate/result.js';
import { SIMULATOR_SETTINGS, type Issue } from '../simulate/settings.js';
import { simulate } from '../simulate/simulate.js';
import { openTrace } from '../trace/read/open.js';
import type { TraceOptions } from '../trace/trace.js';
import type { WriteLog } from './fio.js';
import { forEachWrite, Placement, writeLog, type WriteListener } from './placement.js';
import { NO_CACHE, type EvaluatedRun, type TargetSummary } from './result.js';

/** fio keeps a buffer of the longest write's size for each one in flight. */
const LONGEST_WRITE_BYTES: Readonly<Record<Issue, number>> = { serial: 64 * 2 ** 20, batched: 8 * 2 ** 20 };

export interface Stream {
  readonly log: WriteLog;
  readonly run: Pick<
    EvaluatedRun,
    'policy' | 'variant' | 'dramBytes' | 'nvramBytes' | 'issue' | 'hostBytesWritten' | 'modelled' | 'settings'
  >;
}

export interface StreamRequest {
  /** Of a trace that can be read many times. */
  readonly path: string;
  readonly traceOptions: TraceOptions;
  readonly plans: readonly RunPlan[];
  readonly issues: readonly Issue[];
  readonly target: TargetSummary;
  /** Takes the logs. */
  readonly folder: string;
  readonly threads?: number;
  readonly signal?: AbortSignal;
  readonly onProgress?: (fraction: number, detail: string) => void;
}

export async function prepareStreams(
  request: StreamRequest,
): Promise<{ trace: TraceSummary; streams: Stream[]; notes: string[] }> {
  const { path, traceOptions, issues, target, folder, signal, onProgress } = request;
  const trace = await openTrace(path, traceOptions);
  const prepare = countsAsPaper(request.plans) ? countAsPaper : undefined;
  const hostWrites = (listener: WriteListener): Promise<void> => forEachWrite(trace, listener, { prepare, signal });

  const deviceEnds: number[] = [];
  await hostWrites((device, offsetBytes, lengthBytes) => {
    deviceEnds[device] = Math.max(deviceEnds[device] ?? 0, offsetBytes + lengthBytes);
  });
  if (deviceEnds.length === 0) throw new HibachiError(`${trace.name} has no writes, and only writes are played`);
  // Hardware RAID does not tell its stripes, so those of the simulation stand in.
  const stripes = target.geometry ?? (target.kind === 'device' ? geometryFrom(request.plans[0].settings) : undefined);
  const placement = new Placement(deviceEnds, target.sizeBytes, stripes);

  const plans = request.plans.flatMap((plan) =>
    issues.map((issue) => ({ ...plan, settings: { ...plan.settings, issue } })),
  );
  const simulatedLog = (index: number): string => join(folder, `simulated-${index}`);
  const simulation = await simulate([path], plans, {
    traceOptions,
    threads: request.threads,
    iologOf: (index) => ({ path: simulatedLog(index), fileName: 'device' }),
    onProgress(fraction) {
      signal?.throwIfAborted();
      onProgress?.(0, `simulating: ${Math.floor(fraction * 100)}%`);
    },
  });

  const streams: Stream[] = [];
  const add = async (run: Stream['run'], produce: typeof hostWrites): Promise<void> => {
    onProgress?.(0, `writing log ${streams.length + 1} of ${issues.length + plans.length}`);
    const log = await writeLog(
      join(folder, `log-${streams.length}`),
      placement,
      LONGEST_WRITE_BYTES[run.issue],
      produce,
    );
    streams.push({ run, log });
  };
  const { hostBytesWritten } = simulation.runs[0];
  for (const issue of issues) {
    const run = { policy: NO_CACHE, variant: {}, dramBytes: 0, nvramBytes: 0, issue, hostBytesWritten, settings: {} };
    await add(run, hostWrites);
  }
  for (const [index, result] of simulation.runs.entries()) {
    const { policy, variant, dramBytes, nvramBytes, issue, settings } = result;
    const run = { policy, variant, dramBytes, nvramBytes, issue, hostBytesWritten, modelled: result[issue], settings };
    await add(run, (listener) => readSimulatedLog(simulatedLog(index), listener, signal));
    await rm(simulatedLog(index));
  }
  return { trace: simulation.traces[0], streams, notes: notesOn(placement, deviceEnds) };
}

function countsAsPaper(plans: readonly RunPlan[]): boolean {
  const ways = new Set(plans.map(({ settings }) => SIMULATOR_SETTINGS.counting.type.parse(settings.counting)));
  if (ways.size > 1) throw new UsageError('every run must play the same writes: give "counting" one value');
  return ways.has('paper');
}

/** The log's files are `device`, `device.1` and so on, but its reader numbers them in the order of their first use. */
async function readSimulatedLog(path: string, listener: WriteListener, signal?: AbortSignal): Promise<void> {
  const log = await openTrace(path);
  const numbers: number[] = [];
  const renumbered: WriteListener = (file, offsetBytes, lengthBytes) => {
    numbers[file] ??= Number(log.findings.devices[file].split('.')[1] ?? 0);
    listener(numbers[file], offsetBytes, lengthBytes);
  };
  await forEachWrite(log, renumbered, { signal });
}

function notesOn({ spanBytes, roomBytes }: Placement, deviceEnds: readonly number[]): string[] {
  const notes: string[] = [];
  const devices = deviceEnds.filter(Boolean).length;
  if (devices > 1) notes.push(`The trace writes to ${devices} devices, which lie end to end on the target.`);
  if (spanBytes > roomBytes) {
    const sizes = `The trace spans ${formatSize(spanBytes)} and the target has room for ${formatSize(roomBytes)}`;
    notes.push(`${sizes}, so offsets wrap around, and seeks are shorter than the trace's own.`);
  }
  return notes;
}
