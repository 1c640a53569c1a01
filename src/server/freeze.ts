/** Runs an operator's command under a freeze, and ends it if the freeze ends first. */
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { Cancellation } from '../base/cancellation.js';
import { HibachiError, messageOf } from '../base/errors.js';
import type { FreezeReport } from '../engine/management.js';
import { reasonOf } from '../linux/errno.js';
import type { CacheService } from './control/service.js';

/** Between SIGTERM and SIGKILL. */
const GRACE_MS = 5000;

export interface FrozenRun {
  readonly volume: string | undefined;
  /** The program and its arguments. No shell reads them. */
  readonly command: readonly string[];
  readonly cancellation: Cancellation;
  /** Waits for the drain that comes first, and may show its progress. */
  readonly awaitInstant: (instant: Promise<unknown>) => Promise<unknown>;
}

/** Resolves only if the command succeeded, and the arrays were still from before its start until after its end. */
export async function runFrozen(service: CacheService, run: FrozenRun): Promise<FreezeReport> {
  const { volume, command, cancellation } = run;
  const thaw = new Cancellation();
  cancellation.onCancel(() => thaw.cancel());
  let onFrozen!: (report: FreezeReport) => void;
  const instant = new Promise<FreezeReport>((resolve) => (onFrozen = resolve));
  const freeze = service.freeze({ volume }, thaw, onFrozen);
  await run.awaitInstant(Promise.race([instant, freeze]));

  // In a process group of its own, so that all of a pipeline can be ended.
  const child = spawn(command[0], command.slice(1), { stdio: 'inherit', detached: true });
  const exit = once(child, 'exit').then(
    ([code, signal]) =>
      code === 0 ? undefined : `${command[0]} ${signal ? `was ended by ${signal}` : `failed with exit code ${code}`}`,
    (error: unknown) => `cannot run ${command[0]}: ${reasonOf(error)}`,
  );
  const cancelled = (): string | undefined => (thaw.cancelled ? 'the freeze was cancelled' : undefined);
  const first = await Promise.race([exit.then(cancelled), freeze.then(cancelled, messageOf)]);
  if (first !== undefined) {
    await endGroup(child, exit);
    throw new HibachiError(`${first}. The command was ended: do not trust what it made`);
  }
  thaw.cancel();
  const report = await freeze.catch((error: unknown) => {
    throw new HibachiError(`${messageOf(error)}. Do not trust what the command made`);
  });
  const failure = await exit;
  if (failure) throw new HibachiError(failure);
  return report;
}

async function endGroup({ pid }: ChildProcess, exit: Promise<unknown>): Promise<void> {
  const send = (signal: NodeJS.Signals): void => {
    try {
      if (pid !== undefined) process.kill(-pid, signal);
    } catch {
      // The whole group has ended already.
    }
  };
  send('SIGTERM');
  const timer = setTimeout(() => send('SIGKILL'), GRACE_MS);
  await exit;
  clearTimeout(timer);
}
