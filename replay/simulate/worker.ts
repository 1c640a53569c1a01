/** A thread of the pool: it takes jobs one at a time. */
import { parentPort } from 'node:worker_threads';
import { messageOf, UsageError } from '../../src/base/errors.js';
import { runJob, type Job, type JobResult } from './job.js';

export type WorkerMessage = { progress: number } | { result: JobResult } | { error: string; usage: boolean };

function send(message: WorkerMessage): void {
  parentPort?.postMessage(message);
}

parentPort?.on('message', (job: Job) => {
  runJob(job, (progress) => send({ progress })).then(
    (result) => send({ result }),
    (error: unknown) => send({ error: messageOf(error), usage: error instanceof UsageError }),
  );
});
