import { Worker } from 'node:worker_threads';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { runJob, type Job, type JobResult } from './job.js';
import type { WorkerMessage } from './worker.js';

type Runner = typeof runJob;

/** Runs the jobs on up to `threads` threads, and gives their results in order. The first failure ends them all. */
export async function runJobs(
  jobs: readonly Job[],
  threads: number,
  onProgress?: (fraction: number) => void,
): Promise<JobResult[]> {
  const count = Math.min(threads, jobs.length);
  const workers = Array.from(
    { length: count > 1 ? count : 0 },
    () => new Worker(new URL('worker.js', import.meta.url)),
  );
  const results: JobResult[] = [];
  let next = 0;
  let progress = 0;
  const work = async (run: Runner): Promise<void> => {
    while (next < jobs.length) {
      const index = next++;
      let reported = 0;
      const report = (fraction: number): void => {
        progress += fraction - reported;
        reported = fraction;
        onProgress?.(progress / jobs.length);
      };
      results[index] = await run(jobs[index], report);
      report(1);
    }
  };
  try {
    await Promise.all((count > 1 ? workers.map(runnerOn) : [runJob]).map(work));
    return results;
  } finally {
    next = jobs.length;
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
}

function runnerOn(worker: Worker): Runner {
  return (job, onProgress) =>
    new Promise((resolve, reject) => {
      for (const event of ['message', 'error', 'exit']) worker.removeAllListeners(event);
      worker.on('error', reject);
      worker.on('exit', (code) => reject(new HibachiError(`a simulation ended early, with code ${code}`)));
      worker.on('message', (message: WorkerMessage) => {
        if ('progress' in message) onProgress(message.progress);
        else if ('result' in message) resolve(message.result);
        else reject(message.usage ? new UsageError(message.error) : new HibachiError(message.error));
      });
      worker.postMessage(job);
    });
}
