/**
 * Writes the journal. A record is appended in DRAM at once, and then becomes, in this order:
 *
 *   written   one ring has it, and every put up to it has its data: it outlives the process
 *   durable   the device was flushed since: it outlives a power cut
 *   safe      both rings have it, and durable anchors say so: it outlives the loss of any one page too
 *
 * The rules are those under "Ordering" in docs/format.md.
 */
import { assert } from '../../base/assert.js';
import { type Clock, sleep } from '../../base/clock.js';
import { Line } from '../../base/line.js';
import { RangeLock } from '../../base/range-lock.js';
import { allDone, type Completion, ignore, SharedRun } from '../../base/steps.js';
import type { Anchor } from '../format/anchor.js';
import type { Rings } from '../format/layout.js';
import type { Media } from '../format/media.js';
import { Checkpoint, isLapBefore, type Milestones, type Restatable } from './checkpoint.js';
import { blockEnd, blockStart, RecordWriter } from './records.js';
import { eachPiece, limitOf, seedOf } from './rings.js';

const STEPS_PER_TURN = 8;
/** A journal that is this much longer than a lap is worth a lap of its own. */
const NEEDLESS_BYTES = 2 ** 20;

/** Where a recovery left the journal: all of it is safe. */
export interface JournalEnd {
  readonly lastBlock: Uint8Array;
  readonly milestones: Milestones;
}

interface Waiter {
  readonly position: number;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

export class Journal {
  readonly records: RecordWriter;
  readonly checkpoint: Checkpoint;
  /** The last one that is durable. */
  anchor: Anchor;
  private limit: number;
  /** What the next anchor changes, once its mark has reached `position`. */
  private change: { readonly position: number; readonly fields: Partial<Anchor> } | undefined;

  private readonly rings: { written: number; busy: boolean }[];
  private turn = 0;
  /** Positions that one ring is to reach, and that both are. */
  private wanted: number;
  private wantedTwice: number;
  /** The furthest that a write to either ring reaches. */
  private sent = 0;
  private pumpPlanned = false;
  /** Where the records of the puts begin whose data is on its way, in ascending order. */
  private readonly dataInFlight = new Line<number>();
  private readonly waiters: Waiter[] = [];
  private twiceWaiter: Waiter | undefined;

  private readonly commits = new SharedRun(() => this.commitWritten());
  private readonly roundLock = new RangeLock();
  private readonly rounds = new SharedRun(() => this.roundLock.run(0, 1, () => this.round()));
  private roundPlanned = false;
  private shortening = false;

  /** `onSafe` is called when `safe` has moved, and the next round waits for it. */
  constructor(
    private readonly media: Media,
    { lastBlock, milestones }: JournalEnd,
    index: Restatable,
    private readonly clock: Clock,
    private readonly onSafe: () => Promise<void>,
  ) {
    const anchor = (this.anchor = media.anchors.current);
    this.limit = limitOf(anchor);
    this.records = new RecordWriter(seedOf(media), anchor.mark, lastBlock);
    this.records.durable = this.wanted = this.wantedTwice = anchor.mark;
    this.rings = [0, 1].map(() => ({ written: anchor.mark, busy: false }));
    this.checkpoint = new Checkpoint(this.records, milestones, index, anchor.rings.lengthBytes);
    void media.driver.failed.then((failure) => this.failWaiters(failure));
  }

  get head(): number {
    return this.records.head;
  }

  get safe(): number {
    return this.anchor.mark;
  }

  /** True if the journal is far longer than what is cached needs, as after a conversion or a release. */
  get isOvergrown(): boolean {
    return this.head - this.anchor.tail > 2 * this.checkpoint.lapBytes + NEEDLESS_BYTES;
  }

  /** Call it after each change of the index, once both the change and its record are complete. */
  appended(): void {
    this.checkpoint.keepPace();
    if (2 * this.head > this.safe + this.limit) this.secureSoon();
  }

  /** The records that follow are those of a put with this data. It does not reject before the store has failed. */
  awaitData(writing: Promise<void>): void {
    const data = this.dataInFlight.join(this.head);
    writing.then(() => {
      this.dataInFlight.leave(data);
      this.wake();
    }, ignore);
  }

  /** Completes once every record so far is written. On a drive, the puts of one tick share a request. */
  write(): Completion {
    const { driver } = this.media;
    if (driver.failure) return Promise.reject(driver.failure);
    this.records.seal();
    const position = (this.wanted = this.head);
    if (driver.info.driver === 'mapped') this.pump();
    else this.pumpSoon();
    if (this.written >= position) return;
    return new Promise((resolve, reject) => this.waiters.push({ position, resolve, reject }));
  }

  /** Makes durable what is written. */
  commit(): Completion {
    return this.records.durable >= this.written && !this.media.driver.failure ? undefined : this.commits.run();
  }

  /** Makes every record so far safe. */
  async secure(): Promise<void> {
    const { head } = this;
    do await this.rounds.run();
    while (this.safe < head);
  }

  /** As `secure`, when nobody waits for it. A failure stays with the driver, which reports it. */
  secureSoon(): void {
    if (this.roundPlanned || this.media.driver.failure) return;
    this.roundPlanned = true;
    this.rounds.run().catch(ignore);
  }

  /** Waits while a good part of the room for records is taken. For jobs that append many with no put. */
  async keepUp(): Promise<void> {
    await (2 * this.head > this.safe + this.limit ? this.secure() : sleep(this.clock, 0));
  }

  /** Restates everything, so that no record from before the call is needed. */
  async rewrite(): Promise<void> {
    const { checkpoint } = this;
    checkpoint.step();
    const start = checkpoint.milestones.last;
    for (let steps = 1; !isLapBefore(start, checkpoint.milestones.last); steps++) {
      checkpoint.step();
      if (steps % STEPS_PER_TURN === 0) await this.keepUp();
    }
    await this.secure();
  }

  /** So that the next start is quick. */
  shortenSoon(): void {
    if (this.shortening || !this.isOvergrown || this.media.driver.failure) return;
    this.shortening = true;
    this.rewrite().then(() => (this.shortening = false), ignore);
  }

  /** Goes on in larger rings. The tail must have left any earlier ones. */
  async move(rings: Omit<Rings, 'firstPosition'>, sizeBytes: number): Promise<void> {
    this.records.pad();
    await this.amend({ sizeBytes, rings: { ...rings, firstPosition: this.head }, earlierRings: this.anchor.rings });
  }

  /** Changes the anchor at the present position. No later block is written until the change is durable. */
  async amend(fields: Partial<Anchor>): Promise<void> {
    this.records.seal();
    this.change = { position: this.head, fields };
    this.limit = Math.min(this.limit, blockEnd(this.head));
    while (this.change) await this.rounds.run();
  }

  anchorsAreIntact(): Promise<boolean> {
    return this.roundLock.run(0, 1, () => this.media.anchors.areIntact());
  }

  private get written(): number {
    return Math.min(Math.max(this.rings[0].written, this.rings[1].written), this.firstWithoutData());
  }

  /** The rule "answers in order": a put whose data is torn ends the prefix, and would take all later ones along. */
  private firstWithoutData(): number {
    return this.dataInFlight.first?.item ?? Infinity;
  }

  private pumpSoon(): void {
    if (this.pumpPlanned) return;
    this.pumpPlanned = true;
    void Promise.resolve().then(() => {
      this.pumpPlanned = false;
      this.pump();
    });
  }

  /** The rule "rings take turns". */
  private pump(): void {
    const { rings, limit } = this;
    const isSent = this.sent >= Math.min(this.wanted, limit);
    if (!isSent && !rings[this.turn].busy) this.writeRing(this.turn);
    for (let ring = 0; ring < rings.length; ring++) {
      if (rings[ring].written < this.wantedTwice && !rings[ring].busy) this.writeRing(ring);
    }
    this.wake();
  }

  private writeRing(ring: number): void {
    const { records, media } = this;
    const state = this.rings[ring];
    records.seal();
    const end = (this.sent = Math.min(records.head, this.limit));
    this.turn = 1 - ring;
    // A drive takes whole blocks. It writes a sector whole or not at all, so the records that it has come to no harm.
    const isMapped = media.driver.info.driver === 'mapped';
    const from = isMapped ? state.written : blockStart(state.written);
    let writings: Completion[] | undefined;
    eachPiece(this.anchor, ring, from, isMapped ? end : blockEnd(end), (offset, first, last) => {
      const writing = media.driver.write(offset, records.bytesOf(first, last));
      if (writing) (writings ??= []).push(writing);
    });
    if (!writings) return this.noteWritten(ring, end);
    state.busy = true;
    (writings.length === 1 ? writings[0]! : allDone(writings)).then(
      () => {
        state.busy = false;
        this.noteWritten(ring, end);
        this.wake();
        this.pumpSoon();
      },
      (error: unknown) => this.failWaiters(error),
    );
  }

  private noteWritten(ring: number, end: number): void {
    this.rings[ring].written = end;
    this.records.forgetBefore(Math.min(end, this.rings[1 - ring].written));
  }

  private wake(): void {
    const { waiters, twiceWaiter, rings } = this;
    while (waiters.length > 0 && waiters[0].position <= this.written) waiters.shift()!.resolve();
    if (twiceWaiter && twiceWaiter.position <= Math.min(rings[0].written, rings[1].written, this.written)) {
      this.twiceWaiter = undefined;
      twiceWaiter.resolve();
    }
  }

  private failWaiters(error: unknown): void {
    for (const waiter of this.waiters.splice(0)) waiter.reject(error);
    this.twiceWaiter?.reject(error);
  }

  private async commitWritten(): Promise<void> {
    const { written } = this;
    await this.commitDevice();
    this.records.durable = written;
  }

  private commitDevice(): Promise<void> {
    return this.media.driver.commit();
  }

  /** The rule "records before anchors". */
  private async round(): Promise<void> {
    const { driver, anchors } = this.media;
    const { milestones } = this.checkpoint;
    this.roundPlanned = false;
    if (driver.failure) throw driver.failure;
    this.records.seal();
    const { change, limit } = this;
    const goal = change?.position ?? this.head;
    const mark = goal <= limit ? goal : milestones.lastUpTo(limit).position;
    assert(mark === goal || mark > this.safe, 'a lap of the checkpoint fits the journal');
    await this.writeTwice(mark);
    await this.commitRecords();

    const { position: tail, nextSlot: tailSlot } = this.tailFor(mark);
    const changed = mark === change?.position ? change.fields : undefined;
    const next = { ...this.anchor, ...changed, mark, tail, tailSlot, bytesWritten: driver.bytesWritten };
    if (tail >= next.rings.firstPosition) next.earlierRings = undefined;
    await anchors.write(next);
    await this.commitAnchors();

    if (changed) this.change = undefined;
    this.anchor = next;
    this.limit = Math.min(limitOf(next), this.change ? blockEnd(this.change.position) : Infinity);
    this.pump();
    if (2 * this.head > this.safe + this.limit && this.head > mark) this.secureSoon();
    await this.onSafe();
  }

  private writeTwice(position: number): Promise<void> {
    this.wantedTwice = position;
    return new Promise((resolve, reject) => {
      this.twiceWaiter = { position, resolve, reject };
      this.pump();
    });
  }

  private tailFor(mark: number): ReturnType<Milestones['tailFor']> {
    return this.checkpoint.milestones.tailFor(mark);
  }

  private commitRecords(): Promise<void> {
    return this.commits.run();
  }

  private commitAnchors(): Promise<void> {
    return this.commits.run();
  }
}
