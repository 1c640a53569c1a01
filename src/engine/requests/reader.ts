/**
 * A host's read. One pass over its pages copies the hits and notes the gaps. All gaps then come from one read of the
 * array, across whatever is cached between them, and as much wider as the planner says.
 */
import { BlockError } from '../../base/errors.js';
import { allDone, type Completion, ignore, runSteps, type Steps } from '../../base/steps.js';
import { PAGE_BYTES, pageAfter, pageAt } from '../../block/page.js';
import { eachStretch, sectorMask } from '../../block/sectors.js';
import { type Scratch, slice } from '../../linux/scratch.js';
import { type Intent, READ_AHEAD } from '../../policy/contract/intent.js';
import { NO_ENTRY } from '../../policy/contract/policy.js';
import { DamagedPage, type Segments, type Store, type StoreVolume } from '../../store/store.js';
import type { ArrayPort } from '../array/array-port.js';
import type { Pace } from '../array/pace.js';
import type { Placement } from '../memory/placement.js';
import type { Fetch, Fetcher } from './fetcher.js';

/** Consecutive bytes that the array must supply: from a fetch that is under way, or else from this read's own. */
interface Gap {
  readonly fromByte: number;
  toByte: number;
  readonly fetch: Fetch | undefined;
  /** Dirty sectors to lay over the array's. They are read at once, since they may be written back and gone later. */
  readonly overlays: { page: number; sectors: number; bytes: Uint8Array; reading: Completion }[];
}

export interface ReaderOptions {
  readonly store: Pick<Store, 'wholePages' | 'sectorsOf' | 'lostSectorsOf' | 'isRecorded' | 'read'>;
  readonly pages: Pick<StoreVolume, 'index' | 'firstKey' | 'record'>;
  readonly placement: Placement;
  readonly fetcher: Fetcher;
  readonly array: Pick<ArrayPort, 'refusal'>;
  readonly pace: Pace;
  readonly scratch: Scratch;
  /** The error for any read, once the volume's keys may have gone to another. */
  readonly closedError: () => BlockError | undefined;
}

export class Reader {
  constructor(private readonly options: ReaderOptions) {}

  /** With no intent, the policy does not hear of the read, and takes in no new page. */
  read(offsetBytes: number, into: Uint8Array, intent: Intent | undefined): Completion {
    // A page that turns out to be damaged is gone from the store, or marked, so a second look finds what to do instead.
    return this.gather(offsetBytes, into, intent)?.catch((error) =>
      error instanceof DamagedPage ? this.read(offsetBytes, into, undefined) : Promise.reject(error),
    );
  }

  private gather(offsetBytes: number, into: Uint8Array, intent: Intent | undefined): Completion {
    const { store, placement, pages, fetcher } = this.options;
    const closed = this.options.closedError();
    if (closed) return Promise.reject(closed);
    const { planner, clean, segments } = placement;
    const endBytes = offsetBytes + into.length;
    let pending: Completion[] | undefined;
    let gaps: Gap[] | undefined;

    for (let page = pageAt(offsetBytes), position = offsetBytes; position < endBytes; page++) {
      const key = pages.firstKey + page;
      const from = position - page * PAGE_BYTES;
      const to = Math.min(PAGE_BYTES, endBytes - page * PAGE_BYTES);
      const at = position - offsetBytes;
      const entry = intent === undefined ? planner.policy.find(key) : planner.read(key, intent);
      let followers = 0;
      let completion: Completion;

      if (clean.isInDram(entry)) {
        followers = clean.copyOut(key, entry, from, into, at);
      } else if (from === 0 && (followers = store.wholePages(key, pageAt(endBytes - position)) - 1) >= 0) {
        completion = store.read(key, slice(into, at, at + (1 + followers) * PAGE_BYTES));
      } else {
        followers = 0;
        const [wanted, sectors] = [sectorMask(from, to), store.sectorsOf(key)];
        if ((sectors & wanted) === wanted) {
          completion = runSteps(this.readPartOfPage(key, from, slice(into, at, at + to - from)));
        } else if ((store.lostSectorsOf(key) & wanted) !== 0) {
          completion = Promise.reject(this.lostError(page));
        } else if (segments?.has(key) && !store.isRecorded(key)) {
          completion = runSteps(this.readFromSegments(segments, key, entry, from, slice(into, at, at + to - from)));
        } else {
          this.addGap((gaps ??= []), position, position + to - from, fetcher.underWay(entry), sectors & wanted);
        }
      }

      if (completion) (pending ??= []).push(completion);
      // Only now that their bytes are copied or pinned: the policy may move any page at each access.
      for (let next = 1; next <= followers && intent !== undefined; next++) planner.read(key + next, intent);
      page += followers;
      position += to - from + followers * PAGE_BYTES;
    }

    if (gaps) (pending ??= []).push(...this.fillGaps(gaps, offsetBytes, into, intent !== undefined));
    else if (intent !== undefined) this.fetch(offsetBytes, endBytes, endBytes, endBytes, true);
    return pending && (pending.length === 1 ? pending[0] : allDone(pending));
  }

  private addGap(gaps: Gap[], fromByte: number, toByte: number, fetch: Fetch | undefined, sectors: number): void {
    const { store, scratch, pages } = this.options;
    let gap = gaps.at(-1);
    if (gap?.toByte === fromByte && gap.fetch === fetch) gap.toByte = toByte;
    else gaps.push((gap = { fromByte, toByte, fetch, overlays: [] }));
    if (sectors === 0) return;
    const [page, bytes] = [pageAt(fromByte), scratch.take()];
    gap.overlays.push({ page, sectors, bytes, reading: store.read(pages.firstKey + page, bytes) });
  }

  private fillGaps(gaps: readonly Gap[], offsetBytes: number, into: Uint8Array, planned: boolean): Completion[] {
    const { array, pace, fetcher } = this.options;
    const endBytes = offsetBytes + into.length;
    const refusal = array.refusal();
    const own = gaps.filter((gap) => !gap.fetch);
    const [fromByte, toByte] = own.length > 0 ? [own[0].fromByte, own.at(-1)!.toByte] : [endBytes, endBytes];
    const fetch = refusal ? undefined : this.fetch(offsetBytes, endBytes, fromByte, toByte, planned);
    pace.noteArrayUse();
    return gaps.map((gap) => {
      const target = slice(into, gap.fromByte - offsetBytes, gap.toByte - offsetBytes);
      const copied = refusal ? Promise.reject(refusal) : fetcher.copy(gap.fetch ?? fetch!, gap.fromByte, target);
      return gap.overlays.length === 0 ? copied : this.overlay(gap, copied, target);
    });
  }

  /** Starts the array read for a request's missing span, which may be empty, with whatever is to be read beside it. */
  private fetch(
    offsetBytes: number,
    endBytes: number,
    fromByte: number,
    toByte: number,
    planned: boolean,
  ): Fetch | undefined {
    const { placement, pages, fetcher } = this.options;
    const { planner } = placement;
    const endKey = pages.firstKey + pageAfter(toByte);
    const firstKey = fromByte < toByte ? pages.firstKey + pageAt(fromByte) : endKey;
    const plan = planned ? planner.planFetch(firstKey, endKey) : undefined;
    if (!plan || !fetcher.hasRoomFor(plan.endKey - plan.firstKey) || this.options.array.refusal()) {
      return firstKey < endKey ? fetcher.start(firstKey, endKey) : undefined;
    }
    const [askedFirst, askedEnd] = [pages.firstKey + pageAt(offsetBytes), pages.firstKey + pageAfter(endBytes)];
    for (let key = plan.firstKey; key < plan.endKey; key++) {
      const isAsked = key >= askedFirst && key < askedEnd;
      if (!isAsked && planner.policy.find(key) === NO_ENTRY) planner.read(key, READ_AHEAD);
    }
    if (firstKey < endKey) return fetcher.start(plan.firstKey, plan.endKey);
    this.options.pace.noteArrayUse();
    fetcher.load(plan.firstKey, plan.endKey)?.catch(ignore);
  }

  private async overlay({ fromByte, overlays }: Gap, copied: Promise<void>, target: Uint8Array): Promise<void> {
    try {
      await allDone([copied, ...overlays.map(({ reading }) => reading)]);
      for (const { page, sectors, bytes } of overlays) {
        eachStretch(sectors, (from, to) => target.set(slice(bytes, from, to), page * PAGE_BYTES + from - fromByte));
      }
    } finally {
      for (const { bytes } of overlays) this.options.scratch.give(bytes);
    }
  }

  private *readPartOfPage(key: number, fromByte: number, into: Uint8Array): Steps {
    const { store, scratch } = this.options;
    const page = scratch.take();
    try {
      const reading = store.read(key, page);
      if (reading) yield reading;
      into.set(slice(page, fromByte, fromByte + into.length));
    } finally {
      scratch.give(page);
    }
  }

  private *readFromSegments(segments: Segments, key: number, entry: number, fromByte: number, into: Uint8Array): Steps {
    const { placement, scratch } = this.options;
    const { clean } = placement;
    const [page, ticket] = [scratch.take(), clean.newTicket()];
    if (entry !== NO_ENTRY) placement.expect(key, entry, ticket);
    try {
      if (!(yield* segments.read(key, page))) throw new DamagedPage();
      clean.deliver(key, ticket, page);
      into.set(slice(page, fromByte, fromByte + into.length));
    } finally {
      scratch.give(page);
    }
  }

  private lostError(page: number): BlockError {
    const { name } = this.options.pages.record.facts;
    const where = `volume ${name}, bytes ${page * PAGE_BYTES} to ${(page + 1) * PAGE_BYTES - 1}`;
    return new BlockError('EIO', `dirty data was damaged on the cache device (${where}); writing it anew ends this`);
  }
}
