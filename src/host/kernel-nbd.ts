/** Linux's NBD client: its commands over netlink, and its devices in sysfs. */
import { execFile } from 'node:child_process';
import { existsSync, realpathSync, writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { HibachiError, UsageError } from '../base/errors.js';
import { reasonOf } from '../linux/errno.js';
import { attribute, type Attributes, NetlinkSocket, uint32Of } from '../linux/netlink.js';
import { listFolder, readKernelFile } from '../linux/sysfs.js';
import { ExportFlag } from '../net/nbd/wire.js';
import type { Volume } from './link.js';

const Command = { CONNECT: 1, DISCONNECT: 2, RECONFIGURE: 3 } as const;
const Attribute = {
  INDEX: 1,
  SIZE_BYTES: 2,
  BLOCK_SIZE_BYTES: 3,
  SERVER_FLAGS: 5,
  SOCKETS: 7,
  DEAD_CONN_TIMEOUT: 8,
  BACKEND_IDENTIFIER: 10,
} as const;
const ADVICE = new Map([
  [`${Command.CONNECT} EBUSY`, 'A program still has it open: end that, or name another device'],
  [`${Command.RECONFIGURE} EINVAL`, 'If it was disconnected by force, unmount it first'],
]);
const [SOCKET_ITEM, SOCKET_FD] = [1, 1];

/** How long requests wait for a connection. The kernel has no word for "without end". */
const PATIENCE_SECONDS = 10 * 365 * 86_400;
/**
 * The kernel sends a request of a lost connection again only when that request's timer runs out. A timeout given over
 * netlink would also drop a server that is merely slow. Without one, the timer only checks whether the socket was
 * replaced, so it can be short, and the block layer lets us set it.
 */
const RESEND_AFTER_MS = 2000;
const KERNEL_DEFAULT_TIMER_MS = 30_000;
const MAX_INDEX = 32_767;

export class NbdDevice {
  readonly name: string;
  readonly path: string;

  constructor(readonly index: number) {
    this.name = `nbd${index}`;
    this.path = `/dev/${this.name}`;
  }

  /** From `/dev/nbd0`, `nbd0` or a link to one. The device need not exist yet. */
  static parse(text: string): NbdDevice {
    const path = text.includes('/') && existsSync(text) ? realpathSync(text) : text;
    const index = Number(/^(?:\/dev\/)?nbd(0|[1-9]\d*)$/.exec(path)?.[1]);
    if (index <= MAX_INDEX) return new NbdDevice(index);
    throw new UsageError(`${JSON.stringify(text)} is not an NBD device: name a whole one, such as /dev/nbd0`);
  }

  static all(): NbdDevice[] {
    const names = listFolder('/sys/block').filter((name) => /^nbd\d+$/.test(name));
    return names.map((name) => new NbdDevice(Number(name.slice('nbd'.length))));
  }

  get isConnected(): boolean {
    return this.read('pid') !== undefined;
  }

  /** The identity that it was connected with. */
  get identity(): string | undefined {
    return this.read('backend');
  }

  /** What its users have been told of it. */
  describe(): Volume {
    return {
      identity: this.identity ?? '',
      sizeBytes: 512 * Number(this.read('size')),
      sectorBytes: Number(this.read('queue/logical_block_size')),
      flags: this.read('ro') === '1' ? ExportFlag.READ_ONLY : 0,
    };
  }

  setRequestTimer(periodMs: number): void {
    writeFileSync(`/sys/block/${this.name}/queue/io_timeout`, String(periodMs));
  }

  private read(name: string): string | undefined {
    return readKernelFile(`/sys/block/${this.name}/${name}`);
  }
}

export class KernelNbd {
  private constructor(
    private readonly family: number,
    private readonly commands: NetlinkSocket,
    private readonly deadLinks: NetlinkSocket,
  ) {}

  static async open(): Promise<KernelNbd> {
    if (process.geteuid!() !== 0) throw new HibachiError('only root can set up an NBD device: use sudo');
    const [commands, deadLinks] = [new NetlinkSocket(), new NetlinkSocket()];
    const { id, groups } = await commands
      .findFamily('nbd')
      .catch(() => loadModule().then(() => commands.findFamily('nbd')))
      .catch((cause: unknown) => {
        [commands, deadLinks].forEach((socket) => socket.close());
        throw new HibachiError('this kernel has no NBD client: install its module, and run "modprobe nbd"', { cause });
      });
    deadLinks.join(groups[0]);
    return new KernelNbd(id, commands, deadLinks);
  }

  /** The kernel tells only its first network namespace of dead links, and only that one has this setting. */
  static requireNotices(): void {
    if (existsSync('/proc/sys/net/core/netdev_max_backlog')) return;
    throw new HibachiError("a lost connection would go unnoticed here: run this in the host's own network namespace");
  }

  /** Without a `wanted` device, the kernel picks a free one. */
  async connect(wanted: NbdDevice | undefined, fd: number, volume: Volume): Promise<NbdDevice> {
    const reply = await this.ask(Command.CONNECT, `connect ${wanted?.path ?? 'an NBD device'}`, wanted, [
      attribute.uint64(Attribute.SIZE_BYTES, volume.sizeBytes),
      attribute.uint64(Attribute.BLOCK_SIZE_BYTES, volume.sectorBytes),
      attribute.uint64(Attribute.SERVER_FLAGS, volume.flags),
      attribute.uint64(Attribute.DEAD_CONN_TIMEOUT, PATIENCE_SECONDS),
      attribute.text(Attribute.BACKEND_IDENTIFIER, volume.identity),
      sockets(fd),
    ]);
    const device = new NbdDevice(uint32Of(reply, Attribute.INDEX));
    if (device.identity !== volume.identity) {
      await this.disconnect(device);
      throw new HibachiError("this kernel cannot record a device's volume: it takes Linux 5.14 or later");
    }
    device.setRequestTimer(RESEND_AFTER_MS);
    return device;
  }

  /** The kernel takes the socket only if its own is dead, and does not say whether it did. */
  async reconnect(device: NbdDevice, fd: number, { identity, sizeBytes }: Volume): Promise<void> {
    const reconfigure = (change: Buffer): Promise<unknown> =>
      this.ask(Command.RECONFIGURE, `reconnect ${device.path}`, device, [
        attribute.text(Attribute.BACKEND_IDENTIFIER, identity),
        change,
      ]);
    await reconfigure(sockets(fd));
    // Apart, because a change of size may wait for the requests that wait for the socket.
    if (sizeBytes > device.describe().sizeBytes) await reconfigure(attribute.uint64(Attribute.SIZE_BYTES, sizeBytes));
  }

  /** Requests that still wait fail. */
  async disconnect(device: NbdDevice): Promise<void> {
    await this.ask(Command.DISCONNECT, `disconnect ${device.path}`, device, []);
    device.setRequestTimer(KERNEL_DEFAULT_TIMER_MS);
  }

  /** Whether the device's connection may have died since the last call. */
  takeDeadLink(device: NbdDevice): boolean {
    try {
      return this.deadLinks.notices().some((notice) => uint32Of(notice, Attribute.INDEX) === device.index);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOBUFS') return true;
      throw error;
    }
  }

  private async ask(
    command: number,
    doing: string,
    device: NbdDevice | undefined,
    rest: Buffer[],
  ): Promise<Attributes> {
    const index = device ? [attribute.uint32(Attribute.INDEX, device.index)] : [];
    try {
      return await this.commands.request(this.family, command, [...index, ...rest]);
    } catch (cause) {
      const advice = ADVICE.get(`${command} ${(cause as NodeJS.ErrnoException).code}`) ?? 'See dmesg';
      throw new HibachiError(`cannot ${doing}: ${reasonOf(cause)}. ${advice}`, { cause });
    }
  }
}

function loadModule(): Promise<unknown> {
  return promisify(execFile)('modprobe', ['nbd'], { env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` } });
}

function sockets(fd: number): Buffer {
  return attribute.nest(Attribute.SOCKETS, attribute.nest(SOCKET_ITEM, attribute.uint32(SOCKET_FD, fd)));
}
