/** Reads ranges of an array into the cache. A fetch is one array read, and whoever misses a page of it shares it. */
import { type Completion, ignore } from '../../base/steps.js';
import { PAGE_BYTES, pageAfter } from '../../block/page.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import type { Store } from '../../store/store.js';
import type { ArrayPort } from '../array/array-port.js';
import type { CleanPages } from '../memory/clean-pages.js';
import type { Placement } from '../memory/placement.js';

/** Fetches of one volume wait while this many pages are being read. A longer one goes alone. */
const MAX_PAGES_IN_FLIGHT = 8192;

export interface Fetch {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly ticket: number;
  readonly clean: CleanPages;
  /** Resolves to the array's bytes. Those of pages that the cache has may be older than the cache's. */
  readonly bytes: Promise<Uint8Array>;
  /** The buffer is given back when the last user is done. */
  users: number;
}

export interface FetcherOptions {
  readonly firstKey: number;
  readonly store: Pick<Store, 'sectorsOf' | 'isRecorded'>;
  readonly placement: Placement;
  readonly array: ArrayPort;
  readonly scratch: Scratch;
}

export class Fetcher {
  private readonly byTicket = new Map<number, Fetch>();
  private pagesInFlight = 0;
  private readonly waiting: { readonly pages: number; readonly go: () => void }[] = [];

  constructor(private readonly options: FetcherOptions) {}

  /** Whether this many pages could be read at once. What nobody waits for is read only then. */
  hasRoomFor(pages: number): boolean {
    return this.waiting.length === 0 && this.fits(pages);
  }

  /** The fetch that will bring this entry's page. Its bytes are current, or a write would have wiped the ticket. */
  underWay(entry: number): Fetch | undefined {
    if (this.byTicket.size === 0) return undefined;
    const { clean } = this.options.placement;
    const fetch = this.byTicket.get(clean.ticketOf(entry));
    return fetch?.clean === clean ? fetch : undefined;
  }

  /** True for a page that the policy wants, and of which the cache neither has nor awaits any bytes. */
  lacks(key: number, entry: number): boolean {
    const { placement, store } = this.options;
    if (entry === NO_ENTRY || placement.clean.isInDram(entry) || this.underWay(entry)) return false;
    return store.sectorsOf(key) === 0 && !store.isRecorded(key);
  }

  /** Reads the range, and keeps those of its pages that the cache lacks. */
  start(firstKey: number, endKey: number): Fetch {
    const { placement, array } = this.options;
    const { clean, policy } = placement;
    const ticket = clean.newTicket();
    for (let key = firstKey; key < endKey; key++) {
      const entry = policy.find(key);
      if (this.lacks(key, entry)) placement.expect(key, entry, ticket);
    }
    const offsetBytes = (firstKey - this.options.firstKey) * PAGE_BYTES;
    const lengthBytes = Math.max(0, Math.min((endKey - firstKey) * PAGE_BYTES, array.info.sizeBytes - offsetBytes));
    const bytes = this.read(offsetBytes, lengthBytes)
      .then((buffer) => {
        // A last page that the volume only partly covers is never kept: the volume may grow.
        for (let at = 0; at + PAGE_BYTES <= lengthBytes; at += PAGE_BYTES) {
          clean.deliver(firstKey + at / PAGE_BYTES, ticket, slice(buffer, at, at + PAGE_BYTES));
        }
        return buffer;
      })
      .finally(() => this.byTicket.get(ticket) === fetch && this.byTicket.delete(ticket));
    const fetch: Fetch = { offsetBytes, lengthBytes, ticket, clean, bytes, users: 1 };
    this.byTicket.set(ticket, fetch);
    bytes.then(() => this.leave(fetch), ignore);
    return fetch;
  }

  /**
   * Copies a host's part out of a fetch. If the fetch fails, just that part is read again, so that a bad sector which
   * no host asked for fails no request. The array never writes into a host's buffer, so a host need not outwait it.
   */
  async copy(fetch: Fetch, offsetBytes: number, into: Uint8Array): Promise<void> {
    const { array } = this.options;
    const from = offsetBytes - fetch.offsetBytes;
    const isCovered = from + into.length <= fetch.lengthBytes;
    fetch.users++;
    try {
      const bytes = await array.inTime(fetch.bytes.catch((error: unknown) => ({ error })));
      if (isCovered && bytes instanceof Uint8Array) return into.set(slice(bytes, from, from + into.length));
      if ('error' in bytes && isCovered && fetch.lengthBytes === into.length) this.fail(offsetBytes, into, bytes.error);
    } finally {
      this.leave(fetch);
    }
    await array
      .inTime(this.read(offsetBytes, into.length).catch((error) => this.fail(offsetBytes, into, error)))
      .then((bytes) => {
        into.set(slice(bytes, 0, into.length));
        this.options.scratch.give(bytes);
      });
  }

  /** Fetches what the cache lacks of a range that no host waits for. */
  load(firstKey: number, endKey: number): Completion {
    const { placement, array } = this.options;
    const lacks = (key: number): boolean => this.lacks(key, placement.policy.find(key));
    let [first, end] = [firstKey, endKey];
    while (first < end && !lacks(first)) first++;
    while (first < end && !lacks(end - 1)) end--;
    if (first === end) return;
    const refusal = array.refusal();
    return refusal ? Promise.reject(refusal) : array.inTime(this.start(first, end).bytes).then(ignore);
  }

  private fail(offsetBytes: number, into: Uint8Array, error: unknown): never {
    this.options.array.noteUnreadable(offsetBytes, into.length, error);
    throw error;
  }

  private leave(fetch: Fetch): void {
    if (--fetch.users === 0) fetch.bytes.then((buffer) => this.options.scratch.give(buffer), ignore);
  }

  private fits(pages: number): boolean {
    return this.pagesInFlight === 0 || this.pagesInFlight + pages <= MAX_PAGES_IN_FLIGHT;
  }

  private async read(offsetBytes: number, lengthBytes: number): Promise<Uint8Array> {
    const { array, scratch } = this.options;
    const pages = Math.max(1, pageAfter(lengthBytes));
    if (this.hasRoomFor(pages)) this.pagesInFlight += pages;
    else await new Promise<void>((go) => this.waiting.push({ pages, go }));
    const buffer = scratch.take(pages);
    try {
      await array.read(offsetBytes, slice(buffer, 0, lengthBytes));
      return buffer;
    } catch (error) {
      scratch.give(buffer);
      throw error;
    } finally {
      this.pagesInFlight -= pages;
      while (this.waiting.length > 0 && this.fits(this.waiting[0].pages)) {
        const next = this.waiting.shift()!;
        this.pagesInFlight += next.pages;
        next.go();
      }
    }
  }
}
