/**
 * Where a cache's control socket is.
 *
 * The socket lies in a folder that only its owner can enter. The folder's name starts with the cache's device and
 * inode numbers, so every path to the cache leads there, and ends at random, so nobody can take the name first. A client
 * lists the few places where such folders are made, and believes only those of a user who could write the cache anyway.
 * No environment variable takes part: a service, a cron job and `sudo` all look in the same places.
 */
import { lstatSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { connect, type Socket } from 'node:net';
import { dirname, join } from 'node:path';
import { HibachiError, messageOf } from '../../base/errors.js';

/** `/run/hibachi` is for root and the systemd unit; the others are for everybody else. */
const PLACES = ['/run/hibachi', '/tmp', '/dev/shm'];
const PREFIX = 'hibachi-control-';
const SOCKET_NAME = 'socket';
/** A younger folder may belong to a server that is just about to listen. */
const ABANDONED_AFTER_MS = 60_000;

interface CacheKey {
  readonly prefix: string;
  readonly ownerUid: number;
}

function keyOf(cachePath: string): CacheKey {
  const stats = statSync(cachePath, { bigint: true });
  const kind = stats.isBlockDevice() ? 'b' : stats.isCharacterDevice() ? 'c' : 'f';
  const numbers = kind === 'f' ? `${stats.dev}.${stats.ino}` : `${stats.rdev}`;
  return { prefix: `${PREFIX}${kind}${numbers}-`, ownerUid: Number(stats.uid) };
}

function* foldersOf(prefix: string, uids: readonly number[]): Generator<{ path: string; ageMs: number }> {
  for (const place of PLACES) {
    let names: string[];
    try {
      names = readdirSync(place);
    } catch {
      continue;
    }
    for (const name of names.filter((candidate) => candidate.startsWith(prefix))) {
      const path = join(place, name);
      const stats = lstatSync(path, { throwIfNoEntry: false });
      if (!stats?.isDirectory() || !uids.includes(stats.uid) || (stats.mode & 0o077) !== 0) continue;
      yield { path, ageMs: Date.now() - stats.mtimeMs };
    }
  }
}

function tryConnect(folder: string): Promise<Socket | NodeJS.ErrnoException> {
  return new Promise((resolve) => {
    const socket = connect(join(folder, SOCKET_NAME));
    socket.once('error', resolve).once('connect', () => resolve(socket));
  });
}

const isDead = (error: NodeJS.ErrnoException): boolean => error.code === 'ECONNREFUSED' || error.code === 'ENOENT';

/** A connection to the process that holds this cache, or `undefined` if none answers for it. */
export async function connectToHolder(cachePath: string): Promise<Socket | undefined> {
  let key: CacheKey;
  try {
    key = keyOf(cachePath);
  } catch {
    // Opening the cache gives the better message.
    return undefined;
  }
  for (const folder of foldersOf(key.prefix, [0, process.geteuid!(), key.ownerUid])) {
    const result = await tryConnect(folder.path);
    if (!(result instanceof Error)) return result;
  }
  return undefined;
}

/** Makes a private folder and gives the socket's path. Call it only while holding the cache. */
export async function makeSocketPath(cachePath: string): Promise<string> {
  const { prefix } = keyOf(cachePath);
  await removeAbandoned(prefix);
  const failures: string[] = [];
  for (const place of PLACES) {
    try {
      if (place === PLACES[0]) mkdirSync(place, { recursive: true, mode: 0o755 });
      return join(mkdtempSync(join(place, prefix)), SOCKET_NAME);
    } catch (error) {
      failures.push(messageOf(error));
    }
  }
  throw new HibachiError(
    `there is no place for the control socket (${failures.join('; ')}): make one of ${PLACES.join(', ')} writable`,
  );
}

export function removeSocketPath(socketPath: string): void {
  rmSync(dirname(socketPath), { recursive: true, force: true });
}

/** A server that was killed leaves its folder behind. */
async function removeAbandoned(ownPrefix: string): Promise<void> {
  for (const { path, ageMs } of foldersOf(PREFIX, [process.geteuid!()])) {
    if (ageMs < ABANDONED_AFTER_MS && !path.includes(ownPrefix)) continue;
    const result = await tryConnect(path);
    if (!(result instanceof Error)) result.destroy();
    else if (isDead(result)) await rm(path, { recursive: true, force: true }).catch(() => undefined);
  }
}
