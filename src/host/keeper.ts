/**
 * The process that keeps a device connected.
 *
 * The kernel does the I/O, and holds requests back while it has no connection. The keeper hears of that, connects until
 * the same volume is there again, and hands the kernel the new socket. The device outlives its keeper, and a later one
 * takes it over.
 */
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { HibachiError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { NbdLocation } from '../net/nbd/uri.js';
import { STAY_ID_BYTES } from '../net/nbd/wire.js';
import { becomeKeeper } from './keeper-lock.js';
import { KernelNbd, NbdDevice } from './kernel-nbd.js';
import { type Link, mismatchOf, openLink, type Volume } from './link.js';

const LOOK_EVERY_MS = 100;
const RETRY_EVERY_MS = 250;

export interface KeeperOptions {
  readonly location: NbdLocation;
  readonly device?: NbdDevice;
  /** Whether to wait for a server that is not there at first. */
  readonly wait?: boolean;
  readonly log: Log;
}

/** Resolves once the device has a connection. */
export async function startKeeper({ location, device: wanted, wait, log }: KeeperOptions): Promise<Keeper> {
  const kernel = await KernelNbd.open();
  KernelNbd.requireNotices();
  const freshId = randomBytes(STAY_ID_BYTES);
  const open = (): Promise<Link> => openLink(location, freshId);
  const link = wait ? (await persist(open, () => true, log))! : await open();
  try {
    const existing = findExisting(link.volume, wanted, NbdDevice.all());
    const device = existing ?? (await kernel.connect(wanted, link.fd, link.volume));
    const linkId = await becomeKeeper(device, freshId, existing !== undefined);
    const keeper = new Keeper(device, link, () => openLink(location, linkId), kernel, log);
    // The kernel may still have the last keeper's socket, which only the server can end. The old id tells it to.
    if (existing) await keeper.reconnect();
    return keeper;
  } catch (error) {
    link.cut();
    throw error;
  }
}

export class Keeper {
  constructor(
    readonly device: NbdDevice,
    private link: Link,
    private readonly open: () => Promise<Link>,
    private readonly kernel: Pick<KernelNbd, 'reconnect' | 'takeDeadLink'>,
    private readonly log: Log,
  ) {}

  /** Resolves when the device has been disconnected. */
  async keep(): Promise<void> {
    const { device, kernel, log } = this;
    const { identity } = this.link.volume;
    const isOurs = (): boolean => device.identity === identity;
    while (isOurs()) {
      if (kernel.takeDeadLink(device)) {
        log.warn({ device: device.path }, 'the connection is lost; requests wait');
        const link = await persist(() => this.reconnect(), isOurs, log, device);
        if (link) log.info({ device: device.path }, 'connected again');
      }
      await sleep(LOOK_EVERY_MS);
    }
    this.cut();
  }

  cut(): void {
    this.link.cut();
  }

  async reconnect(): Promise<Link> {
    this.cut();
    const link = await this.open();
    try {
      const mismatch = mismatchOf(this.device.describe(), link.volume);
      if (mismatch) throw new HibachiError(`the export is refused: ${mismatch}`);
      // A notice that has come by now is of the old socket.
      this.kernel.takeDeadLink(this.device);
      await this.kernel.reconnect(this.device, link.fd, link.volume);
      return (this.link = link);
    } catch (error) {
      link.cut();
      throw error;
    }
  }
}

/** The device that has this volume already. A second one would have a page cache of its own, and disagree with the first. */
export function findExisting(
  volume: Volume,
  wanted: NbdDevice | undefined,
  devices: NbdDevice[],
): NbdDevice | undefined {
  const existing = devices.find(({ identity }) => identity === volume.identity);
  if (existing && wanted && existing.index !== wanted.index)
    throw new HibachiError(`this volume is ${existing.path} already: use that, or disconnect it first`);
  if (!existing && wanted?.isConnected)
    throw new HibachiError(`${wanted.path} is connected to something else: disconnect it, or name another device`);
  const mismatch = existing && mismatchOf(existing.describe(), volume);
  if (mismatch) throw new HibachiError(`this volume is ${existing.path} already, but ${mismatch}: disconnect it first`);
  return existing;
}

/** Tries for as long as it is wanted, and logs each new cause of failure once. */
async function persist(
  attempt: () => Promise<Link>,
  isWanted: () => boolean,
  log: Log,
  device?: NbdDevice,
): Promise<Link | undefined> {
  let lastCause: string | undefined;
  while (isWanted()) {
    try {
      return await attempt();
    } catch (error) {
      if (messageOf(error) !== lastCause) log.warn({ device: device?.path }, `${messageOf(error)}; trying again`);
      lastCause = messageOf(error);
    }
    await sleep(RETRY_EVERY_MS);
  }
}
