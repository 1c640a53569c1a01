/**
 * The real server, in a process of its own, on a new cache in a new folder. Its backing is a loan of the target over
 * NBD, so it never learns the target's name, and its claims stay in the folder: nothing of it outlasts the work.
 */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { HibachiError } from '../../src/base/errors.js';
import type { SettingTexts } from '../../src/base/setting.js';
import type { BlockDevice } from '../../src/block/block-device.js';
import { lendOverNbd } from '../emulate/lend.js';

/** What the server's process is asked, and what it answers. */
export interface ServerOrder {
  readonly folder: string;
  readonly cachePath: string;
  readonly sizeBytes: number;
  readonly backing: string;
  /** Keys and values of `serve`. */
  readonly settings: SettingTexts;
}
export type ServerAnswer = { readonly uri: string; readonly isDurable: boolean } | { readonly error: string };

export interface ScratchServer {
  readonly uri: string;
  readonly cachePath: string;
  /** False for a cache that lies in memory. */
  readonly isDurable: boolean;
  /** Tells how its process ended, once it has. */
  readonly ended: Promise<string>;
}

export interface ScratchOptions extends Pick<ServerOrder, 'sizeBytes' | 'settings'> {
  /** Where the folder is made. */
  readonly parent: string;
  /** Kills the server, which fails whatever waits for it. */
  readonly signal?: AbortSignal;
}

export async function withScratchServer<T>(
  backing: BlockDevice,
  { parent, sizeBytes, settings, signal }: ScratchOptions,
  work: (server: ScratchServer) => Promise<T>,
): Promise<T> {
  const undo: (() => Promise<unknown>)[] = [];
  try {
    const folder = await mkdtemp(join(parent, 'hibachi-live-'));
    undo.push(() => rm(folder, { recursive: true, force: true }));
    // A socket's path has at most 107 bytes, so the folder gets a short second name.
    const handle = await open(folder);
    undo.push(() => handle.close());
    const socket = (name: string): string => `/proc/${process.pid}/fd/${handle.fd}/${name}`;
    const loan = await lendOverNbd(backing, { path: socket('array.sock') });
    undo.push(() => loan.close());

    signal?.throwIfAborted();
    const child = fork(new URL('server-process.js', import.meta.url), {
      // Ctrl-C is for this process, which stops the server in its turn.
      detached: true,
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
      env: { ...process.env, HIBACHI_STATE_DIR: join(folder, 'state') },
    });
    const ended = once(child, 'exit').then(([code, killer]) => `it ended with ${killer ?? `code ${code}`}`);
    const kill = (): boolean => child.kill('SIGKILL');
    signal?.addEventListener('abort', kill);
    undo.push(() => {
      signal?.removeEventListener('abort', kill);
      child.kill('SIGTERM');
      return ended;
    });

    const cachePath = join(folder, 'cache');
    const served = { nbd: `unix:${socket('cache.sock')}`, ...settings };
    child.send({ folder, cachePath, sizeBytes, backing: loan.uri, settings: served } satisfies ServerOrder);
    const answered = once(child, 'message').then(([message]) => message as ServerAnswer);
    const answer = await Promise.race([answered, ended.then((error) => ({ error }))]);
    if ('error' in answer) throw new HibachiError(`the server did not start on its scratch cache: ${answer.error}`);
    return await work({ ...answer, cachePath, ended });
  } finally {
    for (const step of undo.reverse()) await step();
  }
}
