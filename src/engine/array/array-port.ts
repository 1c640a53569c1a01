/**
 * The engine's only way to a volume's array. It counts requests, keeps the witnesses true, orders changes that overlap,
 * and knows how the array is doing.
 *
 * It also knows which writes a flush really covers. A failed flush may have dropped anything written before it ended,
 * and a later one proves nothing about those: the rule "a failed flush stays failed".
 */
import { assert } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { asBlockError, BlockError } from '../../base/errors.js';
import { InFlight } from '../../base/in-flight.js';
import { RangeLock } from '../../base/range-lock.js';
import { allDone, type Completion, ignore, SharedRun } from '../../base/steps.js';
import { formatTime } from '../../base/units.js';
import { type Backing, BackingGoneError } from '../../block/backing.js';
import type { DeviceInfo, Extent } from '../../block/block-device.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import type { Ownership, WitnessSource } from '../ownership/ownership.js';
import { runsOf } from '../ownership/places.js';
import { Kind } from '../ownership/witnesses.js';

const STALL_MS = 5000;
/** Requests that timed out keep their buffers. With this many outstanding, no more are sent for hosts. */
const MAX_ABANDONED = 16;
/** With no later write to tell, a host's write that failed counts against the array for this long. */
const WRITE_FAULT_MS = 60_000;
const RETRY_STEP_BYTES = 2 ** 20;

export interface ArrayCounters {
  arrayReads: number;
  arrayWrites: number;
  arrayBytesRead: number;
  arrayBytesWritten: number;
  arrayFlushes: number;
  arrayErrors: number;
}

export interface ArrayPortOptions {
  readonly ownership: Ownership;
  readonly counters: ArrayCounters;
  readonly clock: Clock;
  readonly scratch: Scratch;
  readonly timeoutMs: () => number;
}

export class ArrayPort implements WitnessSource {
  /** Rises whenever unflushed writes may have been dropped. Note it before writing, and give it to `flushSince`. */
  epoch = 0;
  /** An answered write may have been dropped, and there is no copy to write again. */
  lostWrites: BlockError | undefined;
  /** The backing has left, and every request fails until `replace`. */
  gone: BlockError | undefined;
  /** Someone is copying the array. Nothing may ask for a change. */
  frozen = false;
  private closed = false;
  private lastDoubt: BlockError | undefined;
  /** Hosts' writes that were answered without a flush: all, and those that a flush has covered since. */
  private answered = 0;
  private covered = 0;
  /** Hosts' changes that have ended there, answered or not: all, and those that a flush has covered since. */
  private hostChanges = 0;
  private flushedHostChanges = 0;
  private epochOfCleanPages = 0;
  private changesBegun = 0;
  private changesAtLastLook = 0;
  private unreachable: BlockError | undefined;
  private readFault:
    { readonly error: BlockError; readonly offsetBytes: number; readonly lengthBytes: number } | undefined;
  private writeFault: { readonly error: BlockError; readonly atMs: number } | undefined;
  /** In pages. A range with an unanswered change takes no other until that one ends, timed out or not. */
  private readonly changes = new RangeLock();
  private readonly inFlight: InFlight;
  /** Apart, since the system may answer these for an array that hangs. */
  private readonly probes: InFlight;
  private readonly flushes = new SharedRun(() => this.flushOnce());
  private readonly ownership: Ownership;
  private readonly counters: ArrayCounters;

  constructor(
    private backing: Backing,
    private readonly options: ArrayPortOptions,
  ) {
    this.ownership = options.ownership;
    this.counters = options.counters;
    this.inFlight = new InFlight(options.clock);
    this.probes = new InFlight(options.clock);
  }

  get info(): DeviceInfo {
    return this.backing.info;
  }

  /** Why the array is failing, apart from write-back's own failures. */
  get problem(): BlockError | undefined {
    const { writeFault } = this;
    const isRecent = writeFault && this.options.clock.nowMs() - writeFault.atMs < WRITE_FAULT_MS;
    return (
      this.gone ??
      this.lostWrites ??
      this.unreachable ??
      this.readFault?.error ??
      (isRecent ? writeFault.error : undefined)
    );
  }

  get isStalled(): boolean {
    return Math.max(this.inFlight.stuckMs, this.probes.stuckMs) > STALL_MS;
  }

  /** It holds every change that was sent, durably, and none can still land. */
  get isSettled(): boolean {
    const isQuiet = this.changes.isFree(0, Infinity) && !this.isStalled;
    return isQuiet && this.answered === this.covered && !this.gone && !this.lostWrites;
  }

  /** Resolves once every change that was sent has ended, timed out or not. */
  quiesce(): Promise<void> {
    return this.changes.run(0, Infinity, ignore);
  }

  /** As `quiesce`, and flushes them, trims too. */
  async settle(): Promise<void> {
    await this.quiesce();
    if (!this.info.readOnly) await this.flushSince(this.epoch);
  }

  /** Why a host's request should fail now, rather than wait its time behind others that have timed out. */
  refusal(changedPages?: readonly [firstPage: number, endPage: number]): BlockError | undefined {
    const { inFlight } = this;
    const limitMs = this.options.timeoutMs();
    if (inFlight.stuckMs < limitMs) return this.gone;
    const isBlocked = changedPages !== undefined && !this.changes.isFree(...changedPages);
    return isBlocked || inFlight.silentMs >= limitMs || inFlight.abandoned >= MAX_ABANDONED
      ? this.timedOut()
      : undefined;
  }

  /** Settles as `work` does, or fails once the array has been stuck for the time limit. The work itself goes on. */
  inTime<T>(work: Promise<T>): Promise<T> {
    return this.inFlight.within(this.options.timeoutMs, work, () => this.timedOut());
  }

  /** Its first whole page may become a witness. */
  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    const page = pageAfter(offsetBytes);
    const hasPage = (page + 1) * PAGE_BYTES <= offsetBytes + into.length;
    await this.readNominating(offsetBytes, into, hasPage ? [[page, Kind.Read]] : []);
  }

  async readWitnesses(kinds: ReadonlyMap<number, Kind>): Promise<void> {
    const { scratch } = this.options;
    for (const [firstPage, endPage] of runsOf(kinds.keys())) {
      const bytes = scratch.take(endPage - firstPage);
      const [offsetBytes, lengthBytes] = [firstPage * PAGE_BYTES, (endPage - firstPage) * PAGE_BYTES];
      const pages = [...kinds].filter(([page]) => page >= firstPage && page < endPage);
      await this.readNominating(offsetBytes, slice(bytes, 0, lengthBytes), pages).catch((error) =>
        this.noteUnreadable(offsetBytes, lengthBytes, error),
      );
      scratch.give(bytes);
    }
  }

  /** The array counts as failing until this range can be read again. */
  noteUnreadable(offsetBytes: number, lengthBytes: number, cause: unknown): void {
    const { code, message } = asBlockError(cause);
    const error = new BlockError(code, `the array cannot be read at byte ${offsetBytes}: ${message}`, { cause });
    this.readFault = { error, offsetBytes, lengthBytes };
  }

  /** No data means zeroes. */
  write(offsetBytes: number, lengthBytes: number, data?: Uint8Array, keepAllocated?: boolean): Promise<void> {
    return this.change(offsetBytes, lengthBytes, data ?? 'zeroes', () => {
      this.counters.arrayWrites++;
      this.counters.arrayBytesWritten += data?.length ?? 0;
      if (data) return this.backing.write(offsetBytes, data);
      return this.backing.writeZeroes(offsetBytes, lengthBytes, { keepAllocated });
    });
  }

  /** Whole pages only. It goes around the witnesses that are kept through writes, and is owed no flush. */
  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    const endPage = pageAt(offsetBytes + lengthBytes);
    const trims: Promise<void>[] = [];
    let page = pageAt(offsetBytes);
    for (const stop of [...this.ownership.witnesses.fixedIn(page, endPage), endPage]) {
      const [from, length] = [page * PAGE_BYTES, (stop - page) * PAGE_BYTES];
      if (length > 0) trims.push(this.change(from, length, 'anything', () => this.backing.trim(from, length)));
      page = stop + 1;
    }
    await allDone(trims);
  }

  /** Notes how a host's own change ended. Write-back keeps its own account. */
  noteHostChange(error: BlockError | undefined): void {
    this.writeFault = error && { error, atMs: this.options.clock.nowMs() };
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    let extents: Extent[] = [];
    await this.send(async () => void (extents = await this.backing.extents(offsetBytes, lengthBytes)));
    return extents;
  }

  /** Resolves if all that was written since `epoch` is durable. */
  async flushSince(epoch: number): Promise<void> {
    await this.flushes.run();
    this.checkEpoch(epoch);
  }

  /** A write is about to be answered without a flush, so a host's next flush must reach the array. */
  noteUnflushedWrite(epoch: number): void {
    this.checkEpoch(epoch);
    this.answered++;
  }

  /** The array's part of a host's flush: nothing, unless a write went straight there. */
  flushHostWrites(): Completion {
    if (this.lostWrites) return Promise.reject(this.lostWrites);
    if (this.answered === this.covered) return;
    const refusal = this.refusal();
    return refusal ? Promise.reject(refusal) : this.inTime(this.flushSince(this.epoch));
  }

  noteUnflushedChange(): void {
    this.hostChanges++;
  }

  /** Resolves if the array will keep what was read from it, or written to it by hosts, since the last call. */
  async flushForCleanPages(): Promise<void> {
    const epoch = this.epochOfCleanPages;
    this.epochOfCleanPages = this.epoch;
    if (this.lostWrites) throw this.lostWrites;
    if (this.flushedHostChanges < this.hostChanges) await this.flushes.run();
    this.checkEpoch(epoch);
  }

  /** Has the backing's stamp stored, if nothing was changed since the last call. A stop does not wait for that. */
  async takeStamp(stopping: boolean): Promise<void> {
    const { changesBegun, backing } = this;
    const isResting = (stopping || changesBegun === this.changesAtLastLook) && this.changes.isFree(0, Infinity);
    this.changesAtLastLook = changesBegun;
    const stamp = isResting && this.ownership.lacksStamp && !this.gone ? await backing.changeStamp?.() : undefined;
    if (stamp !== undefined && changesBegun === this.changesBegun && backing === this.backing)
      this.ownership.noteStamp(stamp);
  }

  /** Lets the witnesses settle. Nothing depends on it, and a failure is remembered like any other. */
  flushForWitnesses(): Promise<void> {
    return this.flushes.run();
  }

  /** Asks for a sign of life and the present size, and tries a range that could not be read again. Never rejects. */
  async probe(): Promise<void> {
    const { backing } = this;
    if (this.gone) return;
    const request = this.probes.begin();
    const error = await backing.refresh().then(() => undefined, asBlockError);
    this.probes.end(request);
    if (backing !== this.backing) return;
    this.unreachable = error;
    if (error instanceof BackingGoneError) this.lose(error);
    if (error) return;
    // One request that hangs must not make the whole array look silent.
    const isSilent = this.inFlight.silentMs >= Math.min(STALL_MS, this.options.timeoutMs()) / 2;
    if (isSilent) await this.isReadable(0, this.info.sectorBytes);
    await this.retryUnreadable();
  }

  /** Goes on with the same storage, opened anew after it was gone. */
  replace(backing: Backing): void {
    this.backing = backing;
    this.gone = this.unreachable = this.readFault = this.writeFault = undefined;
  }

  close(): Promise<void> {
    this.closed = true;
    return this.backing.close();
  }

  private async retryUnreadable(): Promise<void> {
    for (let fault = this.readFault; fault; fault = this.readFault) {
      const { error, offsetBytes, lengthBytes } = fault;
      const stepBytes = Math.min(lengthBytes, RETRY_STEP_BYTES);
      if (!(await this.isReadable(offsetBytes, stepBytes)) || this.readFault !== fault) return;
      const rest = { error, offsetBytes: offsetBytes + stepBytes, lengthBytes: lengthBytes - stepBytes };
      this.readFault = rest.lengthBytes > 0 ? rest : undefined;
    }
  }

  private async isReadable(offsetBytes: number, lengthBytes: number): Promise<boolean> {
    const bytes = this.options.scratch.take(pageAfter(lengthBytes));
    const [outcome] = await Promise.allSettled([this.readNominating(offsetBytes, slice(bytes, 0, lengthBytes), [])]);
    this.options.scratch.give(bytes);
    return outcome.status === 'fulfilled';
  }

  private async readNominating(
    offsetBytes: number,
    into: Uint8Array,
    pages: readonly (readonly [number, Kind])[],
  ): Promise<void> {
    const { sizeBytes } = this.info;
    if (offsetBytes + into.length > sizeBytes)
      throw new BlockError('EIO', `the backing has shrunk to ${sizeBytes} bytes`);
    const { witnesses } = this.ownership;
    const ends = pages.map(([page, kind]) => (this.isAtRest(page) ? witnesses.beginRead(page, kind) : undefined));
    this.counters.arrayReads++;
    this.counters.arrayBytesRead += into.length;
    try {
      await this.send(() => this.backing.read(offsetBytes, into));
    } catch (error) {
      for (const end of ends) end?.(undefined);
      throw error;
    }
    ends.forEach((end, index) => {
      const at = pages[index][0] * PAGE_BYTES - offsetBytes;
      end?.(slice(into, at, at + PAGE_BYTES));
    });
  }

  /** A read beside a change may find either content, so it cannot vouch for the page. */
  private isAtRest(page: number): boolean {
    return this.changes.isFree(page, page + 1);
  }

  private change(
    offsetBytes: number,
    lengthBytes: number,
    content: Uint8Array | 'zeroes' | 'anything',
    call: () => Completion,
  ): Promise<void> {
    const { backing } = this;
    this.changesBegun++;
    return this.inOrder(pageAt(offsetBytes), pageAfter(offsetBytes + lengthBytes), async () => {
      this.checkOpen(backing);
      const { saved, end } = this.ownership.announce(offsetBytes, lengthBytes, content);
      let succeeded = false;
      try {
        if (saved) await saved;
        this.checkOpen(backing);
        await this.send(call);
        succeeded = true;
      } finally {
        end(succeeded);
      }
    });
  }

  private inOrder(firstPage: number, endPage: number, change: () => Promise<void>): Promise<void> {
    return this.changes.run(firstPage, endPage, change);
  }

  /** A change that waited must not go to a backing that came back meanwhile, whose witnesses never heard of it. */
  private checkOpen(backing: Backing): void {
    assert(!this.frozen, 'a frozen array is never changed');
    if (this.closed) throw new BlockError('ESHUTDOWN', 'the array is closed');
    if (this.gone || backing !== this.backing) throw this.gone ?? this.lastDoubt;
  }

  private async flushOnce(): Promise<void> {
    const { answered, hostChanges } = this;
    const flushed = this.ownership.witnesses.beginFlush();
    this.counters.arrayFlushes++;
    try {
      await this.send(() => this.flushBacking());
    } catch (error) {
      this.doubtUnflushed(asBlockError(error));
      throw error;
    }
    [this.covered, this.flushedHostChanges] = [answered, hostChanges];
    flushed();
  }

  private flushBacking(): Completion {
    return this.backing.flush();
  }

  private doubtUnflushed(error: BlockError): void {
    this.epoch++;
    this.lastDoubt = error;
    this.ownership.witnesses.doubtUnflushed();
    if (this.answered === this.covered) return;
    const message =
      `the array failed (${error.message}), and writes that had gone straight to it may be lost. ` +
      'Flushes fail until the server restarts: check the file system first';
    this.lostWrites ??= new BlockError('EIO', message);
  }

  private checkEpoch(epoch: number): void {
    if (epoch !== this.epoch) throw this.lastDoubt;
  }

  /** The old handle is let go at once: while it is open, a disk that returns gets another name. */
  private lose(error: BlockError): void {
    if (this.gone) return;
    this.gone = error;
    this.doubtUnflushed(error);
    this.backing.close().catch(ignore);
  }

  private async send(call: () => Completion): Promise<void> {
    const { backing, gone } = this;
    if (gone) throw gone;
    const request = this.inFlight.begin();
    try {
      await call();
    } catch (error) {
      this.counters.arrayErrors++;
      if (error instanceof BackingGoneError && backing === this.backing) this.lose(error);
      // Hosts must not take a backing that we closed for a volume that was detached.
      throw this.gone ?? asBlockError(error);
    } finally {
      this.inFlight.end(request);
    }
  }

  private timedOut(): BlockError {
    return new BlockError('EIO', `the array has not answered for ${formatTime(this.options.timeoutMs())}`);
  }
}
