/** Which process keeps a device: the one that holds the lock on a file. The file has its number and the link's id. */
import { closeSync, ftruncateSync, mkdirSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { HibachiError } from '../base/errors.js';
import { native } from '../linux/native.js';
import type { NbdDevice } from './kernel-nbd.js';

const FOLDER = '/run/hibachi-connect';
const LOOK_EVERY_MS = 50;
/** A keeper whose device another program has disconnected takes a moment to notice. */
const LEAVING_MS = 1000;
const STOP_LIMIT_MS = 30_000;

/** Has a keeper end its connection as it exits. */
export const CUT_SIGNAL = 'SIGUSR2';

const pathOf = ({ name }: NbdDevice): string => join(FOLDER, `${name}.pid`);

function openLock(device: NbdDevice): number {
  mkdirSync(FOLDER, { recursive: true, mode: 0o700 });
  return openSync(pathOf(device), 'a', 0o600);
}

async function lockWithin(fd: number, limitMs: number): Promise<boolean> {
  const deadlineMs = performance.now() + limitMs;
  while (native().lockFile(fd, true) < 0) {
    if (performance.now() >= deadlineMs) return false;
    await sleep(LOOK_EVERY_MS);
  }
  return true;
}

function readLock(device: NbdDevice): { pid: number; linkId: Buffer | undefined } {
  const [pid, linkId] = readFileSync(pathOf(device), 'utf8').trim().split(' ');
  return { pid: Number(pid), linkId: linkId ? Buffer.from(linkId, 'hex') : undefined };
}

/** For the rest of this process's life. Gives the link id to use: to take a device over, that of its last keeper. */
export async function becomeKeeper(device: NbdDevice, freshId: Buffer, takesOver: boolean): Promise<Buffer> {
  const fd = openLock(device);
  if (!(await lockWithin(fd, LEAVING_MS))) {
    closeSync(fd);
    const { pid } = readLock(device);
    throw new HibachiError(`this volume is ${device.path} already, and process ${pid} keeps it connected`);
  }
  const linkId = (takesOver && readLock(device).linkId) || freshId;
  ftruncateSync(fd);
  writeSync(fd, `${process.pid} ${linkId.toString('hex')}\n`);
  return linkId;
}

/** Ends the device's keeper, if it has one, and lets no other start while `work` runs. */
export async function withoutKeeper(
  device: NbdDevice,
  signal: NodeJS.Signals,
  work: () => Promise<void>,
): Promise<void> {
  const fd = openLock(device);
  try {
    const pid = (await lockWithin(fd, 0)) ? 0 : readLock(device).pid;
    if (pid > 0) process.kill(pid, signal);
    if (!(await lockWithin(fd, STOP_LIMIT_MS)))
      throw new HibachiError(
        `process ${pid}, which keeps ${device.path} connected, does not end: kill it, and try again`,
      );
    ftruncateSync(fd);
    await work();
  } finally {
    closeSync(fd);
  }
}
