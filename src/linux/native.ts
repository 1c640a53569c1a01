/** The C++ addon in native/. A result below zero is a negated error number. */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { HibachiError, messageOf } from '../base/errors.js';
import { shellWord } from '../base/shell-word.js';
import { PACKAGE_ROOT } from '../base/version.js';

export enum MapMode {
  /** Pages come from a disk, and are read ahead. */
  PageCache,
  Memory,
  /** `MAP_SYNC`, with libpmem's stores. Fails with ELIBACC if only the library is missing. */
  Persistent,
}

export interface Mapping {
  readonly read: (offsetBytes: number, into: Uint8Array) => number | undefined;
  readonly write: (offsetBytes: number, data: Uint8Array) => number | undefined;
  /** Flushes a range from the processor's caches, and waits for that and for all earlier writes. */
  persist(offsetBytes: number, lengthBytes: number): number;
  close(): void;
}

export enum Operation {
  Read,
  Write,
  Sync,
  Allocate,
  Punch,
  Zero,
  Discard,
  DropCache,
  SeekData,
  SeekHole,
  Size,
}

export enum RingMode {
  Interrupt,
  /** The device interrupts, and the caller watches the ring. */
  PollRing,
  /** The kernel polls the device's queue, from the caller's thread. */
  PollDevice,
}

/** Holds at most its depth of jobs. The caller keeps their buffers alive until it has reaped them. */
export interface NativeQueue {
  add(tag: number, what: Operation, offsetBytes: number, lengthBytes: number, data?: Uint8Array | Uint8Array[]): void;
  /** Submits what was added. True if some job has ended already, and no signal will tell. */
  start(): boolean;
  /** Stores a tag and a result for each finished job, and gives their number. */
  reap(results: Float64Array): number;
  keepAlive(wanted: boolean): void;
  /** A polled ring signals only by this timer, and goes on signalling until it is set again. 0 turns it off. */
  wakeAfter(delayNs: number): void;
  /** Only when it has no jobs. */
  close(): void;
}

export interface SocketState {
  readonly unreadBytes: number;
  /** Sent, but not yet acknowledged by a TCP peer's host or read by a Unix socket's peer. */
  readonly unacknowledgedBytes: number;
  /** The peer has closed the connection or its sending side, or the connection is broken. */
  readonly peerEnded: boolean;
}

export interface Addon {
  /** Signed. */
  crc32c(data: Uint8Array, previous: number): number;
  crc32cPortable(data: Uint8Array, previous: number): number;
  crc32cOfPages(pages: Uint8Array, checksums: Uint32Array): void;
  crc32cMatchPages(pages: Uint8Array, checksums: Uint32Array): boolean;
  readonly crc32cInHardware: boolean;
  allocateAligned(lengthBytes: number): Buffer | undefined;
  /** Frees the pages now, where the garbage collector would take its time. Their content is lost. */
  releaseMemory(memory: Uint8Array): number;
  lockMemory(memory: Uint8Array): number;
  /** Writable if the descriptor is. */
  map(fd: number, sizeBytes: number, mode: MapMode): Mapping | number;
  openThreads(fd: number, depth: number, alignmentBytes: number, onSignal: () => void): NativeQueue | number;
  openRing(
    fd: number,
    depth: number,
    alignmentBytes: number,
    onSignal: () => void,
    mode: RingMode,
  ): NativeQueue | number;
  lockFile(fd: number, exclusive: boolean): number;
  setDirect(fd: number, on: boolean): number;
  describeDevice(fd: number): { sizeBytes: number; sectorBytes: number; readOnly: boolean } | number;
  /** An alignment of 0 means that the file has no direct I/O. */
  describeFile(path: string): { birthNs?: bigint; directAlignmentBytes?: number };
  becomeIoFlusher(threadIds: number[]): number;
  findUser(name: string): number;
  setSendBuffer(fd: number, sizeBytes: number): number;
  /** The first probe goes out after one interval of silence. */
  setKeepAlive(fd: number, intervalSeconds: number, probes: number): number;
  describeSocket(fd: number): SocketState | number;
  /** The user at the other end of a TCP connection within this machine. Fails if that end is closed. */
  peerUser(fd: number): number;
  sendDatagram(address: Uint8Array, message: Uint8Array): number;
  /** A generic netlink socket that never blocks. */
  openNetlink(): number;
  joinNetlinkGroup(fd: number, group: number): number;
  socketPair(): [number, number] | number;
  duplicate(fd: number): number;
  /** Ends the connection for everyone who holds the socket. */
  shutDownSocket(fd: number): number;
}

let addon: Addon | undefined;

/** Loads the addon at its first use, so that the trace lab works without it. */
export function native(): Addon {
  return (addon ??= load(process.env.HIBACHI_ADDON ?? join(PACKAGE_ROOT, 'build', 'Release', 'hibachi.node')));
}

function load(path: string): Addon {
  try {
    return createRequire(import.meta.url)(path) as Addon;
  } catch (error) {
    const cause = existsSync(path) ? `cannot be loaded (${messageOf(error).split('\n')[0]})` : 'is not built';
    const script = shellWord(join(PACKAGE_ROOT, 'scripts', 'build-addon.js'));
    const advice = `With g++, make and python3 installed, run: node ${script}${existsSync(path) ? ' --force' : ''}`;
    throw new HibachiError(`the native addon ${cause}. ${advice}`, { cause: error });
  }
}
