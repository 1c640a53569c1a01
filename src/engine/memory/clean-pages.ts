/**
 * Gives one policy's entries the bytes of their clean pages: in a DRAM frame, or in the store.
 *
 * Bytes that are kept are always the page's current content, and a recorded page has no frame. An entry may have no
 * bytes at all; a hit on it then reads the array. While bytes are on their way, the entry holds a ticket. Every write
 * and eviction wipes it, so bytes that were overtaken find their ticket gone: the rule "no overtaken read is kept".
 */
import { PAGE_BYTES } from '../../block/page.js';
import type { Scratch } from '../../linux/scratch.js';
import { DRAM, NO_ENTRY, type Policy, type Tier } from '../../policy/contract/policy.js';
import type { Store } from '../../store/store.js';
import { type Frames, framesAfter, NO_FRAME } from './frames.js';

/** Two pages that change places need a third frame for a moment. */
export const SPARE_FRAMES = 4;
export const NO_TICKET = 0;
/** On a device that completes later, pages beyond this many in transit are dropped instead of moved. */
const MAX_MOVES_IN_FLIGHT = 4096;

export class CleanPages {
  /** By entry: 0, a frame plus one, or a ticket, which is negative. */
  private readonly bindings: Int32Array;
  private lastTicket = 0;
  private movesInFlight = 0;
  private retired = false;

  constructor(
    private readonly policy: Pick<Policy, 'entryLimit' | 'find' | 'keyOf' | 'tierOf'>,
    private readonly frames: Frames,
    private readonly store: Pick<Store, 'sectorsOf' | 'isRecorded' | 'read' | 'putClean' | 'invalidate'>,
    private readonly scratch: Scratch,
  ) {
    this.bindings = new Int32Array(policy.entryLimit);
  }

  /** Its frames pass to the next policy, so nothing that is still on its way may be kept. */
  retire(): void {
    this.retired = true;
  }

  isInDram(entry: number): boolean {
    return entry !== NO_ENTRY && this.bindings[entry] > 0;
  }

  /** The page has no bytes anywhere in the cache, and none are on their way. */
  isEmpty(key: number, entry: number): boolean {
    return this.bindings[entry] === NO_TICKET && this.store.sectorsOf(key) === 0 && !this.store.isRecorded(key);
  }

  bytesOf(entry: number): Uint8Array | undefined {
    return this.isInDram(entry) ? this.frames.view(this.bindings[entry] - 1) : undefined;
  }

  /**
   * Copies from a page in DRAM, and from the next pages for as long as they lie whole in the next frames: one long copy
   * takes far less time than one for each page. Returns how many of those followers it took.
   */
  copyOut(key: number, entry: number, fromByte: number, into: Uint8Array, atByte: number): number {
    const frame = this.bindings[entry] - 1;
    const wantedBytes = fromByte + into.length - atByte;
    const limit = Math.min(framesAfter(frame), Math.floor(wantedBytes / PAGE_BYTES) - 1);
    let followers = 0;
    for (; followers < limit; followers++) {
      const next = this.policy.find(key + followers + 1);
      if (next === NO_ENTRY || this.bindings[next] !== frame + followers + 2) break;
    }
    into.set(this.frames.view(frame, fromByte, Math.min(wantedBytes, (followers + 1) * PAGE_BYTES)), atByte);
    return followers;
  }

  newTicket(): number {
    return (this.lastTicket = -((-this.lastTicket % 0x7fffffff) + 1));
  }

  ticketOf(entry: number): number {
    return entry === NO_ENTRY ? NO_TICKET : Math.min(NO_TICKET, this.bindings[entry]);
  }

  /** Notes that the holder of the ticket is fetching the bytes of this entry, which has none in DRAM. */
  expect(entry: number, ticket: number): void {
    this.bindings[entry] = ticket;
  }

  /** Keeps a page that was fetched, unless it was written or evicted in the meantime. */
  deliver(key: number, ticket: number, page: Uint8Array): void {
    const entry = this.retired ? NO_ENTRY : this.policy.find(key);
    if (entry !== NO_ENTRY && this.isAwaited(entry, ticket)) this.fill(entry, key, page);
  }

  /** Keeps a copy of `page` in the entry's tier, if there is room for it. */
  fill(entry: number, key: number, page: Uint8Array): void {
    if (this.policy.tierOf(entry) === DRAM) return this.fillFrame(entry, key, page);
    this.unbind(entry);
    this.store.putClean(key, page);
  }

  /** For a page that was written: its frame or ticket is out of date. */
  unbind(entry: number): void {
    const binding = this.bindings[entry];
    this.bindings[entry] = NO_TICKET;
    if (binding > 0) this.frames.give(binding - 1);
  }

  /** The policy has dropped the entry. */
  drop(entry: number): void {
    if (!this.isInDram(entry)) this.store.invalidate(this.policy.keyOf(entry));
    this.unbind(entry);
  }

  /** The policy has moved the entry. This runs inside its call. */
  move(entry: number, to: Tier): void {
    const key = this.policy.keyOf(entry);
    const bytes = this.bytesOf(entry);
    if (to === DRAM) return bytes ? undefined : this.promote(entry, key);
    if (!bytes) return;
    this.store.putClean(key, bytes);
    this.unbind(entry);
  }

  private fillFrame(entry: number, key: number, page: Uint8Array): void {
    this.unbind(entry);
    this.store.invalidate(key);
    const frame = this.frames.take();
    if (frame === NO_FRAME) return;
    this.frames.view(frame).set(page);
    this.bindings[entry] = frame + 1;
  }

  private isAwaited(entry: number, ticket: number): boolean {
    return this.bindings[entry] === ticket;
  }

  /** The store keeps the page, and serves it, until the frame has it. */
  private promote(entry: number, key: number): void {
    const { store, scratch } = this;
    if (store.sectorsOf(key) === 0 || store.isRecorded(key)) return;
    if (this.movesInFlight >= MAX_MOVES_IN_FLIGHT) return store.invalidate(key);
    const page = scratch.take();
    const reading = store.read(key, page);
    if (reading === undefined) {
      this.fillFrame(entry, key, page);
      return scratch.give(page);
    }
    const ticket = this.newTicket();
    const end = (succeeded: boolean): void => {
      this.movesInFlight--;
      const isWanted = succeeded && !this.retired && this.isAwaited(entry, ticket);
      if (isWanted && this.policy.tierOf(entry) === DRAM) this.fillFrame(entry, key, page);
      scratch.give(page);
    };
    this.expect(entry, ticket);
    this.movesInFlight++;
    reading.then(
      () => end(true),
      () => end(false),
    );
  }
}
