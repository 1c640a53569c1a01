/** NVCache's figure 2 on the user's own device: the read rate of some threads, beside more and more that write. */
import { availableParallelism } from 'node:os';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { HibachiError, messageOf } from '../../base/errors.js';
import { PAGE_BYTES } from '../../block/page.js';
import type { LoadOrder, LoadSetup } from './load-thread.js';
import { adviseObp, type CalibrationStep, type ObpAdvice } from './obp-advice.js';
import { type TestArea, withTestArea } from './test-area.js';

/** The paper's number of readers, and its most writers. */
const USUAL_THREADS = 8;
const CPU_BOUND_SHARE = 0.85;
const NOISY_RATIO = 1.5;

export interface CalibrationOptions {
  readonly sizeBytes: number;
  /** Both default to 8. On memory, where a thread needs a core, they default to what the cores allow. */
  readonly readers?: number;
  readonly writers?: number;
  /** Of one step in one round. */
  readonly durationMs: number;
  readonly rounds: number;
  readonly onProgress?: (fraction: number) => void;
}

export interface Calibration extends ObpAdvice {
  readonly access: 'memory' | 'direct';
  readonly areaBytes: number;
  readonly readers: number;
  readonly steps: readonly CalibrationStep[];
  /** Some step kept every core busy, so readers may have lost to writers for want of a core. */
  readonly cpuBound: boolean;
  /** The rounds of some step disagree too much for the advice to be trusted. */
  readonly noisy: boolean;
}

interface Sample {
  readonly read: number;
  readonly write: number;
  readonly cpuShare: number;
}

export function calibrate(cache: string, options: CalibrationOptions): Promise<Calibration> {
  return withTestArea(cache, options.sizeBytes, async (area) => {
    const access = area.mapMode === undefined ? 'direct' : 'memory';
    const halfOfCores = Math.max(1, Math.floor(availableParallelism() / 2));
    const usual = access === 'direct' ? USUAL_THREADS : Math.min(USUAL_THREADS, halfOfCores);
    const { readers = usual, writers = usual } = options;
    const steps = await withThreads(area, readers + writers, (threads) => measure(threads, readers, options));
    const cpuBound = steps.some((step) => step.cpuShare > CPU_BOUND_SHARE);
    const noisy = steps.some(({ readRangeBytesPerSecond: [least, most] }) => most > NOISY_RATIO * least);
    return {
      access,
      areaBytes: area.offsetsBytes.length * PAGE_BYTES,
      readers,
      steps,
      cpuBound,
      noisy,
      ...adviseObp(steps),
    };
  });
}

type Thread = (order: LoadOrder) => Promise<number>;

async function withThreads<T>(area: TestArea, count: number, work: (threads: Thread[]) => Promise<T>): Promise<T> {
  const script = new URL('./load-thread.js', import.meta.url);
  const workers = Array.from(
    { length: count },
    (_, seed) => new Worker(script, { workerData: { area, seed } satisfies LoadSetup }),
  );
  const answer = async (worker: Worker): Promise<number> => ((await once(worker, 'message')) as number[])[0];
  try {
    await Promise.all(workers.map(answer));
    return await work(workers.map((worker) => (order) => (worker.postMessage(order), answer(worker))));
  } catch (error) {
    throw new HibachiError(`the measurement failed: ${messageOf(error)}. Check the device`, { cause: error });
  } finally {
    // No thread may still write when the descriptor is closed.
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
}

/** Each round goes through all the steps, so that a drifting device affects them alike. */
async function measure(threads: Thread[], readers: number, options: CalibrationOptions): Promise<CalibrationStep[]> {
  const maxWriters = threads.length - readers;
  const writerCounts = [0];
  for (let writers = 1; writers < maxWriters; writers *= 2) writerCounts.push(writers);
  writerCounts.push(maxWriters);

  await threads[0]({ task: 'fill', durationMs: 0 });
  await sample(threads, readers, options.durationMs / 2);
  const samples = writerCounts.map((): Sample[] => []);
  for (let done = 0, total = options.rounds * samples.length; done < total; done++) {
    const step = done % samples.length;
    samples[step].push(await sample(threads.slice(0, readers + writerCounts[step]), readers, options.durationMs));
    options.onProgress?.((done + 1) / total);
  }
  return samples.map((rounds, step) => {
    const sorted = (field: keyof Sample): number[] => rounds.map((round) => round[field]).sort((a, b) => a - b);
    const median = (field: keyof Sample): number => sorted(field)[Math.floor(rounds.length / 2)];
    return {
      writers: writerCounts[step],
      readBytesPerSecond: median('read'),
      writeBytesPerSecond: median('write'),
      readRangeBytesPerSecond: [sorted('read')[0], sorted('read')[rounds.length - 1]],
      cpuShare: median('cpuShare'),
    };
  });
}

async function sample(threads: Thread[], readers: number, durationMs: number): Promise<Sample> {
  const [startMs, startUsage] = [performance.now(), process.cpuUsage()];
  const rates = await Promise.all(
    threads.map((thread, index) => thread({ task: index < readers ? 'read' : 'write', durationMs })),
  );
  const { user, system } = process.cpuUsage(startUsage);
  const cpuShare = (user + system) / 1000 / (performance.now() - startMs) / availableParallelism();
  const bytesPerSecond = (some: number[]): number => Math.round(some.reduce((sum, rate) => sum + rate, 0) * PAGE_BYTES);
  return { read: bytesPerSecond(rates.slice(0, readers)), write: bytesPerSecond(rates.slice(readers)), cpuShare };
}
